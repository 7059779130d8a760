//! Istio's Bookinfo. It forwards `tracestate` and `x-request-id` but no `baggage`: set `context` to match.

safepar_macros::safepar! {
    api productpage { service: "productpage", path: "/productpage" }
    api details, reviews, ratings;

    /// Version 1 of `reviews` shows no ratings, and the page tries `reviews` a second time if the first fails.
    policy product_page = productpage {
        details;
        reviews { ratings? } -> { ok => (), err => reviews { ratings? }? }
    };

    accept product_page: productpage { details; reviews { ratings } };
    accept product_page: productpage { details; reviews -> err; reviews };
    reject product_page: productpage { details; ratings };
    reject product_page: productpage { details { ratings }; reviews };
}
