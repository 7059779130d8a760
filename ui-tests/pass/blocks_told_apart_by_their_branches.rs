#![deny(warnings)]
#![forbid(unsafe_code)]

safepar_macros::safepar! {
    api root, a, b;
    policy p = root { par { a >= 1 } | par { b >= 1, .. } };
}

fn main() {}
