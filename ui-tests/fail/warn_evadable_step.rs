#![deny(warnings)]

safepar_macros::safepar! {
    api checkout, fraud, pay;
    policy p = checkout { fraud -> { ok => pay, err => () }; .. };
}

fn main() {}
