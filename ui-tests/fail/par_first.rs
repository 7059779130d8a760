safepar_macros::safepar! {
    api root, a, b;
    policy bounded = root { par first { a <= 2, .. } };
    policy closed = root { par first { a >= 2 } };
    policy empty = root { par first { a >= 0, .. } };
    policy wildcard = root { par first { !b >= 1, .. } };
    policy named_again = root { par first { a >= 2, .. }; b; a };
    policy repeated = root { (par first { a >= 2, .. }; b)* };
}

fn main() {}
