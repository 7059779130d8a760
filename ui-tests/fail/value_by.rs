safepar_macros::safepar! {
    api root { path: "/{id}" }
    api get { query: "id" = "{id}", header: "x-officer" = "{officer}" }
    api plain;
    policy misspelt = root { par { get >= 2 by oficer } };
    policy too_many = root { par { get >= 17 by officer } };
    policy not_at_the_end = root { par { (get; plain) >= 2 by officer, .. } };
}

fn main() {}
