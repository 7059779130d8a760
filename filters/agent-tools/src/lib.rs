//! An agent checks each of its concurrent tool calls before it runs it.

safepar_macros::safepar! {
    api agent, safe, run, metrics;

    outcome allowed { status: 200, header: "x-decision" = "allow" }

    ignore metrics;

    /// Each check that allows pays for one run. Sidecars count calls: they do not see which action a check was about.
    policy checked_tools = agent {
        par { safe -> { allowed => run { .. }?, _ => () } <= 4 }
    };

    accept checked_tools: agent { par { (safe -> allowed; run), (safe -> allowed; metrics; run), safe } };
    reject checked_tools: agent { safe; run };
    reject checked_tools: agent { safe -> allowed; par { run, run } };
    reject checked_tools: agent { par { safe -> allowed, run } };
}
