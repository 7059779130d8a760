#![deny(warnings)]

safepar_macros::safepar! {
    api root, v, w;
    policy p = root { .. without v; !w };
}

fn main() {}
