safepar_macros::safepar! {
    api root, a;
    let any = par first { a >= 1, .. };
    let x2 = any | any;
    let x8 = x2 | x2 | x2 | x2;
    policy p = root { x8 | x8 | x8 | x8 | x2 };
}

fn main() {}
