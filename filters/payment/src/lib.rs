//! A failed payment is refunded and never shipped.

safepar_macros::safepar! {
    api checkout, pay, ship, refund;

    /// With `{ .. }`, a payment service that is down counts as a failed payment, so its refund goes through.
    #[may_abort]
    policy paid_or_refunded = checkout {
        pay { .. } -> { ok => ship { .. }, err => refund { .. } }
    };

    accept paid_or_refunded: checkout { pay; ship };
    accept paid_or_refunded: checkout { pay -> err; refund };
    // A checkout that fails says so, and is `aborted`.
    accept paid_or_refunded: checkout -> err;
    reject paid_or_refunded: checkout { pay -> err; ship } -> err;
    reject paid_or_refunded: checkout { pay -> err };
    reject paid_or_refunded: checkout { par { pay, ship } };
}
