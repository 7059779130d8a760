//! Bounds on how deep a request's calls go, and on how often an application retries.

safepar_macros::safepar! {
    api search, checkout, charge;

    let depth1 = _;
    let depth2 = _ { par { depth1 >= 0 } };
    let depth3 = _ { par { depth2 >= 0 } };

    policy shallow = search { par { depth3 >= 0 } };

    let last_try = charge { .. };
    let second_try = charge { .. } -> { ok => (), err => last_try? };
    let first_try = charge { .. } -> { ok => (), err => second_try? };

    /// At most three tries, one at a time, and none after a success.
    policy few_retries = checkout { first_try };

    accept shallow: search { par { _ { _ { _ } }, _ } };
    reject shallow: search { _ { _ { _ { _ } } } };
    accept few_retries: checkout { charge -> err; charge -> err; charge };
    reject few_retries: checkout { charge -> err; charge -> err; charge -> err; charge };
    reject few_retries: checkout { charge; charge };
}
