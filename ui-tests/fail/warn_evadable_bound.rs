#![deny(warnings)]

safepar_macros::safepar! {
    api save, write;
    policy p = save { par { write <= 3, .. } };
}

fn main() {}
