#![deny(warnings)]

safepar_macros::safepar! {
    api root { path: "/{id}" }
    api get { query: "id" = "{id}", header: "x-officer" = "{officer}" }
    api put { path: "/{id}" }
    policy p = root { get(id)?; put(id) };
}

fn main() {}
