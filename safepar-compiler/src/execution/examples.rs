//! `accept` and `reject`: executions in the source, judged at compile time.

use super::plan::{Step, plan};
use super::schedule::{Order, schedule};
use super::{Execution, Run, Sample, judge};
use crate::Program;
use crate::diagnostic::{Diagnostic, Diagnostics, Place, Result, lint};
use crate::resolve::module::{self, Module};
use safepar_runtime::monitor::Verdict;

/// Other orders that an example is tried in, and the calls that those may take in all.
const ORDERS: usize = 48;
const CALLS_TRIED: usize = 20_000;

pub struct Example {
    pub accept: bool,
    pub policy: usize,
    pub text: String,
    /// Each call has the response that gives its outcome.
    pub execution: Execution<Sample>,
}

impl Example {
    /// The runs that the example speaks of: those of its policy, and the calls of protected APIs.
    pub fn runs(&self, program: &Program) -> Vec<Run> {
        let mut runs = judge(program.rules, &self.execution);
        runs.retain(|run| run.subject == self.policy || run.subject >= program.rules.policies.len());
        runs
    }
}

fn explain(module: &Module, program: &Program, execution: &Execution<Sample>, run: &Run) -> String {
    program.explain(execution, run, |call| module.api_name(execution.calls[call].api).to_owned()).to_string()
}

fn check(module: &Module, program: &Program, example: &Example, place: Place) -> Result<()> {
    let (runs, name) = (example.runs(program), program.rules.policies[example.policy].name);
    let explain = |run| explain(module, program, &example.execution, run);
    let violated = runs.iter().find(|run| run.verdict == Verdict::Violated);
    let error = match (example.accept, violated, runs.iter().find(|run| run.subject == example.policy)) {
        (true, Some(run), _) => {
            Diagnostic::error(place, format!("this example is not accepted by `{name}`")).note(explain(run))
        }
        (false, None, Some(run)) => {
            Diagnostic::error(place, format!("this example is not rejected by `{name}`")).note(explain(run))
        }
        (_, None, None) => Diagnostic::error(place, format!("no run of `{name}` starts in this example"))
            .help("start it with a call that the policy starts with"),
        _ => return Ok(()),
    };
    Err(error.into())
}

/// A call's body in the notation of examples, with a block for the calls that start together.
fn in_step(module: &Module, execution: &Execution<Sample>, call: usize) -> String {
    let (name, children) = (module.api_name(execution.calls[call].api), execution.children(call));
    let round = |round: &[usize]| {
        let calls: Vec<_> = round.iter().map(|&call| in_step(module, execution, call)).collect();
        if calls.len() == 1 { calls.concat() } else { format!("par {{ {} }}", calls.join(", ")) }
    };
    let rounds: Vec<_> =
        children.chunk_by(|&a, &b| execution.calls[a].start == execution.calls[b].start).map(round).collect();
    if rounds.is_empty() { name.to_owned() } else { format!("{name} {{ {} }}", rounds.join("; ")) }
}

fn has_branches(steps: &[Step]) -> bool {
    steps.iter().any(|step| if let Step::Call(call) = step { has_branches(&call.body) } else { true })
}

/// A warning, if the example does not hold in some other order of its branches.
fn other_order(
    module: &Module,
    program: &Program,
    (example, steps): (&Example, &[Step]),
    place: Place,
) -> Option<Diagnostic> {
    let orders = if has_branches(steps) { ORDERS.min(CALLS_TRIED / example.execution.calls.len() + 1) } else { 0 };
    let error = (0..orders as u64).find_map(|seed| {
        let execution = schedule(steps, &module.outcomes, Order::Random(fastrand::Rng::with_seed(seed)));
        check(module, program, &Example { execution, text: String::new(), ..*example }, place).err()
    })?;
    let judged = in_step(module, &example.execution, 0);
    let message = format!("this example was judged as `{judged}`, and does not hold in every order of its branches");
    let warning =
        Diagnostic::warning(lint::INTERLEAVING, place, message).note(format!("in another order, {}", error.note?));
    Some(warning.help("write the order that you mean with `;`, or make the policy allow for both"))
}

fn judged(
    module: &Module,
    program: &Program,
    source: &module::Example,
    policy: usize,
) -> Result<(Example, Option<Diagnostic>)> {
    let place = module.node(source.root).place;
    let steps = plan(module, program.rules, source.root)?;
    let execution = schedule(&steps, &module.outcomes, Order::InStep);
    if execution.roots.len() != 1 {
        return Err(Diagnostic::error(place, "an example is one call, with the calls that it makes inside it").into());
    }
    let example = Example { accept: source.accept, policy, text: source.text.clone(), execution };
    check(module, program, &example, place)?;
    let is_asked = !module.allows(lint::INTERLEAVING, source.root);
    let warning = is_asked.then(|| other_order(module, program, (&example, &steps), place)).flatten();
    Ok((example, warning))
}

pub(crate) fn check_examples(module: &Module, program: &Program, diagnostics: &mut Diagnostics) -> Vec<Example> {
    // A policy with an error might have vouched for a protected call.
    if diagnostics.has_errors() && !module.protections.is_empty() {
        return Vec::new();
    }
    let checked = |source: &module::Example| {
        let policy = program.rules.policies.iter().position(|policy| policy.name == source.policy.text)?;
        let (example, warning) = diagnostics.report(judged(module, program, source, policy))?;
        warning.into_iter().for_each(|warning| diagnostics.push(warning));
        Some(example)
    };
    module.examples.iter().filter_map(checked).collect()
}
