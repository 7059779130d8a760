safepar_macros::safepar! {
    api root, a, b;
    policy p = (a; b);
}

fn main() {}
