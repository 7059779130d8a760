safepar_macros::safepar! {
    api root, a, b;
    policy p = root { par { .., a >= 1 } };
}

fn main() {}
