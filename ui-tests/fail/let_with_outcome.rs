safepar_macros::safepar! {
    api root, a, b;
    let step = a { b };
    policy p = root { step -> ok };
}

fn main() {}
