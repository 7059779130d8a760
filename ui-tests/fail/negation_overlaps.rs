safepar_macros::safepar! {
    api root, a, b;
    policy p = root { !a | b };
}

fn main() {}
