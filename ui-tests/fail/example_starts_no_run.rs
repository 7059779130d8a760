safepar_macros::safepar! {
    api root, a, b;
    policy p = root { a; b };
    accept p: a { b };
}

fn main() {}
