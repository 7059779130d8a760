safepar_macros::safepar! {
    api root, a, b;
    policy p = root { a; b? };
    accept p: root { a; b? };
    accept p: (root; root);
}

fn main() {}
