safepar_macros::safepar! {
    api root, a, b;
    let chain = a { chain };
    policy p = root { chain };
}

fn main() {}
