safepar_macros::safepar! {
    api reads { service: "db", method: GET }
    api users { service: "db", path: "/users" }
    policy p = reads { users };
}

fn main() {}
