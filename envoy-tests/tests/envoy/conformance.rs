use anyhow::Result;
use futures_util::future::try_join_all;
use safepar_envoy_tests::*;
use safepar_mesh::{Request, Script};
use safepar_runtime::tables::Rules;
use serde_json::json;

fn add(rules: &Rules, call: &safepar_conformance::Call, parent: Option<usize>, script: &mut Script) {
    let api = rules.alphabet().find(|&id| rules.api(id).is_none_or(|api| api.name == call.api)).unwrap();
    let request = Request::from(safepar_compiler::execution::Request::of(rules, api, &[]));
    let id = script.add(parent, request, call.status, call.start, call.end);
    call.calls.iter().for_each(|child| add(rules, child, Some(id), script));
}

/// Each policy runs as its crate in `filters/` has it, so that what users copy is what is tested.
#[tokio::test]
async fn the_case_studies_get_their_verdicts_in_both_modes_with_all_cases_in_flight() -> Result<()> {
    for suite in safepar_conformance::case_studies() {
        let (policy, folder) = (suite.policy_name(), suite.policy_name().replace('_', "-"));
        let (module, compilation) =
            match std::fs::read_to_string(repository().join("filters").join(&folder).join("src/lib.rs")) {
                Ok(source) => (filter(&folder)?, safepar_compiler::compile_rust(&source).unwrap()),
                Err(_) => {
                    assert!(policy.ends_with("_open"), "{policy} has no crate in filters/");
                    (
                        fixture(policy, &suite.policy.replace("policy", "#[allow(evadable_bound)] policy"))?,
                        safepar_compiler::compile_text(&suite.policy),
                    )
                }
            };
        let rules = compilation.program.unwrap().rules;
        let script = |case: &safepar_conformance::Case| {
            let mut script = Script::default();
            add(rules, &case.execution, None, &mut script);
            script
        };
        let scripts: Vec<_> = suite.cases.iter().map(script).collect();
        let names: std::collections::BTreeSet<_> = scripts.iter().flat_map(Script::services).collect();
        let names = Vec::from_iter(names).join(" ");
        // With no key in `audit`, as a first installation has it.
        for settings in [json!({ "verdict_header": true }), settings("enforce", json!({}))] {
            let mesh = mesh(&module, &names, &settings).await?;
            let all_played =
                try_join_all(scripts.iter().cycle().take(3 * scripts.len()).map(|script| mesh.play(script))).await?;
            for ((played, case), script) in
                all_played.iter().zip(suite.cases.iter().cycle()).zip(scripts.iter().cycle())
            {
                assert_eq!(
                    played[0].reply.as_ref().unwrap().verdict(policy),
                    Some(case.verdict.as_str()),
                    "{policy} {settings} {:?}",
                    case.execution
                );
                let untouched = script.calls.iter().zip(played).all(|(call, played)| {
                    played
                        .reply
                        .as_ref()
                        .is_some_and(|reply| (reply.status, &reply.body) == (call.reply.status, &call.reply.body))
                });
                if settings["mode"] != "enforce" {
                    assert!(untouched, "{policy} {:?}", case.execution);
                } else if case.verdict == "violated" {
                    assert!(played[0].reply.as_ref().unwrap().status >= 400, "{policy} {:?}", case.execution);
                } else {
                    // A root API under `..` starts a run of its own, which may be refused.
                    assert!(
                        untouched
                            || script.calls[1..]
                                .iter()
                                .any(|call| call.request.service == script.calls[0].request.service),
                        "{policy} {:?}",
                        case.execution
                    );
                }
            }
            pool_empties(&mesh).await?;
        }
    }
    Ok(())
}
