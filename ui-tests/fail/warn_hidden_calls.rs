#![deny(warnings)]

safepar_macros::safepar! {
    api report, vault;
    ignore _;
    policy p = report { .. without vault };
}

fn main() {}
