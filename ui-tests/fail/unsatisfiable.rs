safepar_macros::safepar! {
    api root, a, b;
    policy p = root { a; par { b { never } >= 1 } };
}

fn main() {}
