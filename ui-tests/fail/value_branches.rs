safepar_macros::safepar! {
    api root { path: "/{id}" }
    api get { query: "id" = "{id}", header: "x-officer" = "{officer}" }
    api put { path: "/{id}" }
    api log;
    policy unbounded = root { par { (get(id); put(id)) >= 1 } };
    policy not_mentioned = root { par { (get(id); log; put(id)) <= 4 } };
    policy by_outcome = root { par { get(id, officer) -> { ok => put(id), err => root(id: officer) } <= 4 } };
}

fn main() {}
