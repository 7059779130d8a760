safepar_macros::safepar! {
    api root { path: "/{id}" }
    api get { query: "id" = "{id}", header: "x-officer" = "{officer}" }
    api a { path: "/{x}" }
    api b { path: "/{x}" }
    api c { path: "/{x}" }
    policy variables = root(id: v1) { get(id: v2, officer: v3); get(id: v4, officer: v5); get(id: v6, officer: v7); get(id: v8, officer: v9) };
    policy kept = root { par { get <= 16 by id, a <= 16 by x, b <= 16 by x, c <= 16 by x } };
}

fn main() {}
