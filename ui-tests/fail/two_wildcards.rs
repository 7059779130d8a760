safepar_macros::safepar! {
    api root, a, b;
    policy p = root { .. without a; .. without b };
}

fn main() {}
