safepar_macros::safepar! {
    api root, a, b;
    let a = b;
    outcome ok { status: 200 }
    policy p = root { a };
    policy p = root { b };
}

fn main() {}
