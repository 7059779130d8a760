#![deny(warnings)]

safepar_macros::safepar! {
    api db;
    api select { service: "db", span: "SELECT" }
    policy p = db { select };
}

fn main() {}
