//! A candidate has at most three interview rounds, each with at least two evaluations.

safepar_macros::safepar! {
    api hire, round, eval;

    let fair_round = round { par { eval >= 2 } };

    /// With `..`, a round of one evaluation would be ignored and not rejected.
    policy nested = hire { par { fair_round <= 3 } };

    accept nested: hire { par { round { par { eval, eval } } == 3 } };
    reject nested: hire { par { round { par { eval, eval } } == 4 } };
    reject nested: hire { round { eval } };
}
