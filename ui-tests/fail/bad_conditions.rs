safepar_macros::safepar! {
    api wild { service: "*.example.com" }
    api both { header: "x-a" = "1", header: "X-A" = "2" }
    api part { query: "q" = "id-{id}" }
    api bare { header: "x-a" }
    api host { header: "host" = "a" }
    api prefix { path: "/v{n}" }
    api none { service: [] }
    api one { service: "s", query: "a" = "1" }
    api other { service: "s", query: "b" = "1" }
}

fn main() {}
