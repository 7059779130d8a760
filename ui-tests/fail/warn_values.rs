#![deny(warnings)]

safepar_macros::safepar! {
    api request;
    api vet { path: "/{tool}" }
    api run { header: "x-tool" = "{tool}" }

    policy only_search = vet(tool: "search");
    policy once = request { vet(tool); par { run(tool) { .. } <= 1, .. } };
    policy twice = request { (vet(tool); run(tool))?; run(tool); vet(tool) };
    policy late = request { par first { vet { .. } >= 1, .. }; request; .. without run };
}

fn main() {}
