safepar_macros::safepar! {
    api root, a, b;
    ignore b;
    policy p = root { a; b };
}

fn main() {}
