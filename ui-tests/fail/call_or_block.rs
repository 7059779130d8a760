safepar_macros::safepar! {
    api root, a, b;
    policy p = root { b; a | par { a >= 2 } };
}

fn main() {}
