safepar_macros::safepar! {
    api root, a, b;
    policy p = root { b; par { a >= 1 }* };
}

fn main() {}
