#![deny(warnings)]

safepar_macros::safepar! {
    api checkout, fraud, pay;
    api express { service: "checkout", path: "/express" }
    api refund { service: "pay", method: DELETE }
    policy p = checkout { fraud; pay };
    policy q = express { refund };
}

fn main() {}
