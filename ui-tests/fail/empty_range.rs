safepar_macros::safepar! {
    api root, a, b;
    policy p = root { par { a in 3..=2 } };
}

fn main() {}
