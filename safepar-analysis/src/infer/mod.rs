//! Inferring a policy from traces.
//!
//! `endpoints` declares the APIs, `habits` notes what each has called, `items` and `steps` turn that into a body, and
//! `writer` into text. The result is compiled and judged on the traces, and a body that fails there is made coarser.

mod bodies;
mod endpoints;
mod habits;
mod items;
mod layout;
mod names;
mod paths;
mod steps;
mod writer;

use endpoints::Endpoint;
use safepar_compiler::compile_text;
use safepar_compiler::execution::judge;
use safepar_runtime::tables::{ApiId, MAX_POLICIES, Rules};
use safepar_traces::Loaded;
use std::collections::{BTreeMap, BTreeSet};
use writer::Learnt;

/// Tried in turn, until the policy is within the compiler's limits.
const DEPTHS: [usize; 5] = [16, 8, 4, 2, 0];
const ATTEMPTS: usize = 5;

pub struct Inferred {
    pub text: String,
    /// Of the runs in the traces.
    pub verdicts: [usize; 4],
    /// The APIs that traces start at. Only the most frequent get a policy.
    pub roots: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    NoRoot,
    TooLarge,
}

/// The verdicts of the runs, and the names of the APIs in whose bodies a violation may lie.
fn judged(loaded: &mut Loaded, rules: &Rules, tolerance: i64) -> ([usize; 4], BTreeSet<&'static str>) {
    let (mut verdicts, mut suspects) = ([0; 4], BTreeSet::new());
    loaded.fit_to(rules);
    for execution in loaded.traces().map(|trace| trace.execution(rules, tolerance)) {
        for run in judge(rules, &execution) {
            verdicts[run.verdict as usize] += 1;
            let within = run.violation.map(|violation| violation.body().unwrap_or(violation.call));
            suspects.extend(within.and_then(|call| rules.api(execution.calls[call].api)).map(|api| api.name));
        }
    }
    (verdicts, suspects)
}

fn compiled(learnt: &Learnt) -> Option<(String, &'static Rules)> {
    DEPTHS.into_iter().find_map(|depth| {
        let compilation = compile_text(&learnt.write(depth, &BTreeSet::new()));
        let warnings = compilation.diagnostics.iter().filter_map(|warning| warning.lint).collect();
        compilation.program.map(|program| (learnt.write(depth, &warnings), program.rules))
    })
}

/// `loaded` has kept its requests.
pub fn infer(loaded: &mut Loaded, tolerance: i64) -> Result<Inferred, Failure> {
    let mut names = names::Names::new();
    let endpoints = endpoints::endpoints(loaded, tolerance, &mut names);
    let declarations: String = endpoints.iter().map(Endpoint::declaration).collect();
    let any = endpoints.iter().find(|endpoint| !endpoint.external).ok_or(Failure::NoRoot)?;
    let declared =
        compile_text(&format!("{declarations} policy any = {};", any.name)).program.ok_or(Failure::TooLarge)?;
    loaded.fit_to(declared.rules);
    let observed = habits::observe(loaded, declared.rules, tolerance);
    let mut roots: Vec<_> = observed.roots.keys().copied().filter(|root| !endpoints[root.index()].external).collect();
    roots.sort_by_key(|root| std::cmp::Reverse(observed.roots[root]));
    roots.first().ok_or(Failure::NoRoot)?;

    let mut bodies: BTreeMap<_, _> =
        observed.habits.iter().map(|(&api, habits)| (api, bodies::body(habits, 0))).collect();
    let mut attempt = 0;
    loop {
        attempt += 1;
        let learnt = Learnt {
            endpoints: &endpoints,
            observed: &observed,
            bodies: &bodies,
            roots: &roots[..roots.len().min(MAX_POLICIES)],
            names: &names,
        };
        let (text, rules) = compiled(&learnt).ok_or(Failure::TooLarge)?;
        let (verdicts, suspects) = judged(loaded, rules, tolerance);
        if suspects.is_empty() || attempt == ATTEMPTS {
            return Ok(Inferred { text, verdicts, roots: roots.len() });
        }
        let is_suspect =
            |api: &ApiId| endpoints.get(api.index()).is_some_and(|endpoint| suspects.contains(endpoint.name.as_str()));
        bodies.extend(
            observed
                .habits
                .iter()
                .filter(|(api, _)| is_suspect(api))
                .map(|(&api, habits)| (api, bodies::body(habits, attempt))),
        );
    }
}
