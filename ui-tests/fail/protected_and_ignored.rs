safepar_macros::safepar! {
    api root, a, b;
    ignore b;
    protect b;
    policy p = root { a };
}

fn main() {}
