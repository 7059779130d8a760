safepar_macros::safepar! {
    api root { path: "/{id}" }
    api get { query: "id" = "{id}", header: "x-officer" = "{officer}" }
    api plain;
    api twice { path: "/{id}/{id}" }
    policy misspelt = root(id) { get(id, oficer: "a") };
    policy lacking = root(id) { (get | plain)(id) };
    policy two_of_one_name = twice(id: "7");
    policy of_a_wildcard = root(id) { _(id) };
    policy unnamed = root("7");
}

fn main() {}
