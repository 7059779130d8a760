safepar_macros::safepar! {
    api root, a, b;
    policy p = root { b; par { a >= 2 }; a };
}

fn main() {}
