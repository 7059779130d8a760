safepar_macros::safepar! {
    api root { path: "/{id}" }
    api get { query: "id" = "{id}", header: "x-officer" = "{officer}" }
    api admin { service: "root", path: "/admin" }
    policy p = (root | admin) { get* };
    accept p: root(id: "admin");
    accept p: root { par first { get, (get; get) } };
}

fn main() {}
