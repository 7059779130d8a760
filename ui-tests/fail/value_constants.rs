safepar_macros::safepar! {
    api request;
    api run { header: "x-tool" = "{tool}" }

    policy empty = request { run(tool: "") };
    policy two = request { run(tool: "a,b") };
}

fn main() {}
