safepar_macros::safepar! {
    api root, a, b;
    policy p = root { par { a <= 1000001 } };
}

fn main() {}
