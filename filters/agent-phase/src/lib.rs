//! An agent finishes planning before it executes, and checks each step before running it.

safepar_macros::safepar! {
    api agent, plan, execute, safe, run;

    let checked = execute { safe; run* };

    policy agent_phase = agent {
        par { plan <= 2 };
        par { checked <= 3 }
    };

    accept agent_phase: agent { par { plan, plan }; par { execute { safe; run; run }, execute { safe } } };
    reject agent_phase: agent { plan; execute { run } };
    reject agent_phase: agent { par { plan, execute { safe } } };
}
