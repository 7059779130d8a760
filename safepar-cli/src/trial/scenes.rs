//! What `safepar try` plays: a policy's examples, or the runs in traces.

use super::script::Retimer;
use crate::input::call_name;
use crate::output::{count, note, printable};
use anyhow::Result;
use safepar_compiler::Program;
use safepar_compiler::execution::{Call, Sample, judge};
use safepar_mesh::Script;
use safepar_runtime::monitor::Verdict;
use safepar_runtime::tables::{OutcomeId, Rules};
use safepar_traces::Loaded;

/// In one execution from a trace. Each may hold a connection open.
const MAX_CALLS: usize = 1000;

pub struct Scene {
    pub title: String,
    pub script: Script,
    /// For each call of the script.
    pub names: Vec<String>,
    /// For an example: its policy, and whether that accepts it.
    pub expectation: Option<(usize, bool)>,
}

fn values<T>(rules: &Rules, call: &Call<T>) -> String {
    call.particulars().describe(rules, call.api)
}

pub fn of_examples(program: &Program) -> Result<Vec<Scene>> {
    let rules = program.rules;
    let scene = |example: &safepar_compiler::execution::Example| {
        let calls = &example.execution.calls;
        let (script, origins) = Retimer::script(rules, &example.execution, 0, |call| calls[call].detail.clone())?;
        let title = format!(
            "{} {}: {}",
            if example.accept { "accept" } else { "reject" },
            rules.policies[example.policy].name,
            example.text
        );
        let name = |call: &Call<_>| rules.api(call.api).map_or("_", |api| api.name).to_owned() + &values(rules, call);
        let names = origins.iter().map(|&call| name(&calls[call])).collect();
        Ok(Scene { title, script, names, expectation: Some((example.policy, example.accept)) })
    };
    program.examples.iter().map(scene).collect()
}

pub fn of_traces(rules: &Rules, loaded: &Loaded, tolerance: i64, limit: usize) -> Result<Vec<Scene>> {
    let samples: Vec<_> = Sample::covering(rules.outcomes.iter())
        .take(10_000)
        .map(|sample| (sample.answer(rules.outcomes), sample))
        .collect();
    let (mut scenes, mut left_out) = (Vec::new(), 0);
    for trace in loaded.traces() {
        let execution = trace.execution(rules, tolerance);
        let verdicts: std::collections::HashMap<_, _> =
            judge(rules, &execution).iter().map(|run| (run.root, run.verdict)).collect();
        let response = |call: usize| {
            let recorded = execution.calls[call].answer;
            let outcomes = || (0..rules.outcomes.len() as u8).map(OutcomeId);
            let fits = samples.iter().find(|(answer, _)| {
                outcomes().all(|outcome| recorded.is(outcome).is_none_or(|is| answer.is(outcome) == Some(is)))
            });
            fits.unwrap_or(&samples[0]).1.clone()
        };
        // Calls above the outermost runs concern no policy.
        let mut unread: Vec<_> = execution.roots.iter().rev().copied().collect();
        while let Some(root) = unread.pop() {
            match verdicts.get(&root) {
                None => unread.extend(execution.children(root).into_iter().rev()),
                // Playing a run with missing spans would pass it off as whole.
                Some(&verdict)
                    if verdict == Verdict::Inconclusive
                        || scenes.len() == limit
                        || execution.subtree(root).nth(MAX_CALLS).is_some() =>
                {
                    left_out += 1
                }
                Some(_) => {
                    let (script, origins) = Retimer::script(rules, &execution, root, response)?;
                    let names = origins.iter().map(|&call| &execution.calls[call]);
                    let names = names.map(|call| call_name(rules, trace, call) + &values(rules, call)).collect();
                    scenes.push(Scene {
                        title: format!("trace {}", printable(&trace.id())),
                        script,
                        names,
                        expectation: None,
                    });
                }
            }
        }
    }
    if left_out > 0 {
        note(format_args!(
            "{} left out: past --limit, of more than {MAX_CALLS} calls, or with spans missing. `safepar check` judges all.",
            count(left_out, "run")
        ));
    }
    Ok(scenes)
}
