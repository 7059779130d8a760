#![deny(warnings)]

safepar_macros::safepar! {
    api root, a, b;
    outcome slow { status: 504 }
    let spare = a;
    policy p = root { a };
}

fn main() {}
