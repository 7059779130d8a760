safepar_macros::safepar! {
    api a { path: "users" }
    api b { path: "/users/:id" }
    api c { path: "/{*rest}/x" }
    api d { path: "/users?all" }
    api e { path: "/a/../b" }
    policy p = a { b; c; d; e };
}

fn main() {}
