safepar_macros::safepar! {
    api root, a, b;
    policy p = root { a; b? };
    reject p: root { a };
}

fn main() {}
