//! `accept` and `reject`: executions in the source, judged at compile time.

use super::{Call, Execution, Run, Sample, judge};
use crate::diagnostic::{Diagnostic, Diagnostics, Place, Result};
use crate::resolve::module::{self, Expr, Label, Module, NodeId};
use crate::{Program, limits};
use safepar_runtime::monitor::Verdict;
use safepar_runtime::tables::{ApiId, OutcomeId};

pub struct Example {
    pub accept: bool,
    pub policy: usize,
    pub text: String,
    /// Each call has the response that gives its outcome.
    pub execution: Execution<Sample>,
}

/// A call of an example, before it has a time.
#[derive(Clone)]
struct Planned {
    api: ApiId,
    outcome: OutcomeId,
    body: Vec<Round>,
}

/// Calls that all overlap.
type Round = Vec<Planned>;

struct Planner<'a> {
    module: &'a Module,
    /// Where the example uses the `let` that is being read.
    used_at: Option<Place>,
    calls: u64,
    depth: usize,
}

impl Planner<'_> {
    fn plan(&mut self, id: NodeId) -> Result<Vec<Round>> {
        let node = self.module.node(id);
        let place = self.used_at.unwrap_or(node.place);
        self.depth += 1;
        if self.calls > limits::SIZE || self.depth > limits::NESTING {
            return Err(Diagnostic::error(
                place,
                format!("this example has no end, or more than {} calls, which is the limit", limits::SIZE),
            )
            .into());
        }
        let rounds = match &node.expr {
            Expr::Use(inner) => {
                let outer = self.used_at.replace(place);
                let rounds = self.plan(*inner)?;
                self.used_at = outer;
                rounds
            }
            Expr::Sequence(steps) => steps.iter().map(|&step| self.plan(step)).collect::<Result<Vec<_>>>()?.concat(),
            Expr::Call { label, body, cases }
                if cases.len() == 1 && !matches!(label, Label::Except { apis, .. } if !apis.is_empty()) =>
            {
                self.calls += 1;
                let api = if let Label::Api(api) = label { *api } else { ApiId::UNNAMED };
                let call = Planned { api, outcome: cases[0].0.unwrap_or(OutcomeId::OK), body: self.plan(*body)? };
                [vec![vec![call]], self.plan(cases[0].1)?].concat()
            }
            // Branches of several calls go in step: all their first calls, then all their second calls.
            Expr::Block { arms, open: false } if arms.iter().all(|arm| arm.bounds.max == Some(arm.bounds.min)) => {
                let mut rounds = Vec::<Round>::new();
                for arm in arms.iter().flat_map(|arm| std::iter::repeat_n(arm, arm.bounds.min as usize)) {
                    let branch = self.plan(arm.branch)?;
                    self.calls += u64::from(branch.is_empty());
                    rounds.resize(rounds.len().max(branch.len()), Vec::new());
                    rounds.iter_mut().zip(branch).for_each(|(round, calls)| round.extend(calls));
                }
                rounds
            }
            _ => {
                let error = Diagnostic::error(place, "an example is one execution, but this stands for several");
                return Err(error
                    .help("write out the calls, as in `root { a; par { b, b -> err } }`, with `_` for an unnamed call")
                    .into());
            }
        };
        self.depth -= 1;
        Ok(rounds)
    }
}

fn schedule(
    module: &Module,
    rounds: &[Round],
    parent: Option<usize>,
    clock: &mut i64,
    execution: &mut Execution<Sample>,
) {
    for round in rounds {
        *clock += 1;
        let start = |planned: &Planned| {
            let sample = Sample::of(&module.outcomes[planned.outcome.index()]);
            execution.add(parent, Call::new(planned.api, *clock, *clock, sample.answer(&module.outcomes), sample))
        };
        let calls: Vec<_> = round.iter().map(start).collect();
        round
            .iter()
            .zip(&calls)
            .for_each(|(planned, &call)| schedule(module, &planned.body, Some(call), clock, execution));
        *clock += 1;
        calls
            .into_iter()
            .for_each(|call| (execution.calls[call].end, execution.calls[call].answered) = (*clock, *clock));
    }
}

impl Example {
    /// The runs that the example speaks of: those of its policy, and the calls of protected APIs.
    pub fn runs(&self, program: &Program) -> Vec<Run> {
        let mut runs = judge(program.rules, &self.execution);
        runs.retain(|run| run.subject == self.policy || run.subject >= program.rules.policies.len());
        runs
    }
}

fn check(module: &Module, program: &Program, source: &module::Example, policy: usize) -> Result<Example> {
    let place = module.node(source.root).place;
    let rounds = Planner { module, used_at: None, calls: 0, depth: 0 }.plan(source.root)?;
    if !matches!(&rounds[..], [only] if only.len() == 1) {
        return Err(Diagnostic::error(place, "an example is one call, with the calls that it makes inside it").into());
    }
    let mut example =
        Example { accept: source.accept, policy, text: source.text.clone(), execution: Execution::default() };
    schedule(module, &rounds, None, &mut 0, &mut example.execution);

    let runs = example.runs(program);
    let explain = |run| {
        let name = |call: usize| {
            let call = &example.execution.calls[call];
            module.api_name(call.api).to_owned()
        };
        program.explain(&example.execution, run, name).to_string()
    };
    let name = &source.policy.text;
    let error = match (
        source.accept,
        runs.iter().find(|run| run.verdict == Verdict::Violated),
        runs.iter().find(|run| run.subject == policy),
    ) {
        (true, Some(run), _) => {
            Diagnostic::error(place, format!("this example is not accepted by `{name}`")).note(explain(run))
        }
        (false, None, Some(run)) => {
            Diagnostic::error(place, format!("this example is not rejected by `{name}`")).note(explain(run))
        }
        (_, None, None) => Diagnostic::error(place, format!("no run of `{name}` starts in this example"))
            .help("start it with a call that the policy starts with"),
        _ => return Ok(example),
    };
    Err(error.into())
}

pub(crate) fn check_examples(module: &Module, program: &Program, diagnostics: &mut Diagnostics) -> Vec<Example> {
    // A policy with an error might have vouched for a protected call.
    if diagnostics.has_errors() && !module.protections.is_empty() {
        return Vec::new();
    }
    let checked = |source: &module::Example| {
        let policy = program.rules.policies.iter().position(|policy| policy.name == source.policy.text)?;
        diagnostics.report(check(module, program, source, policy))
    };
    module.examples.iter().filter_map(checked).collect()
}
