safepar_macros::safepar! {
    api root, a, b;
    policy p = root { par { a -> ok >= 1, a { b } <= 1 } };
}

fn main() {}
