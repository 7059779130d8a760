safepar_macros::safepar! {
    api root, a, b;
    policy p = root { b; a*; a };
}

fn main() {}
