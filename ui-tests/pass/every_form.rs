#![deny(warnings)]
#![forbid(unsafe_code)]

safepar_macros::safepar! {
    api delete { service: "console", method: DELETE, path: "/databases/{name}/{*rest}" };
    api stripe { service: "api.stripe.com", external }
    api odd { service: "odd", span: "a \"quoted\" [name] \\" }
    api pay, ship, refund, vault, metrics, safe, run, r#type;
    outcome declined { status: 400..=499, header: "x-why" = "[funds]" }
    outcome denied { grpc: 7 }
    ignore metrics;
    protect vault;
    let clean = !(vault | stripe) { clean* };
    /// Documented.
    #[may_abort]
    #[allow(evadable_step)]
    policy first = delete {
        pay { vault; stripe } -> { ok => ship, declined => (), _ => refund };
        par { (safe -> ok; run) in 1..=4, odd -> denied == 0 };
        r#type { clean?; never? };
        .. without vault, stripe;
    };
    policy second = safe { _* } | run { .. };
    accept first: delete { metrics; pay { vault; stripe }; ship; par { (safe; run) == 2 }; r#type };
    reject first: vault;
}

fn main() {}
