#![deny(warnings)]

safepar_macros::safepar! {
    api job { service: ["jobs", "jobs.shop.svc"], method: POST | "PURGE", path: "/v1/{id}:cancel/{*rest}" }
    api vet { header: "x-do" = "[\"vet\"]", query: "tool" = "{tool}" }
    api run { service: "*.example.com", path: "/{tool}", external }
    api first, by;
    #[allow(evadable_step)]
    #[allow(root_constant)]
    policy p = job(id, rest: "a/b") {
        par { (vet(tool); run(tool)) <= 2 by tool };
        par first { (first | by) { vet(tool: id) } -> ok >= 1, .. }
    };
}

fn main() {}
