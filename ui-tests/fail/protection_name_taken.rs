safepar_macros::safepar! {
    api root, a, b;
    protect a;
    policy protect_a = root { a };
}

fn main() {}
