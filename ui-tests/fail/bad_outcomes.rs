safepar_macros::safepar! {
    api a;
    outcome big { status: 600 }
    outcome code { grpc: 17 }
    outcome flag { header: "x-flag" }
    outcome none {}
    policy p = a -> big;
}

fn main() {}
