safepar_macros::safepar! {
    api root, a, b;
    policy comma = root { a, b };
    policy count = root { a{2} };
}

fn main() {}
