#![deny(warnings)]

safepar_macros::safepar! {
    api billing, vault;
    protect vault;
    policy p = billing { .. };
}

fn main() {}
