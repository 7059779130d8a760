//! Counting verdicts, and grouping runs that went wrong in the same way.

use crate::input::call_name;
use crate::output::{Status, count, printable};
use crate::policy::Policy;
use safepar_compiler::execution::{Explanation, Reason, Run, judge};
use safepar_runtime::monitor::{Kind, Verdict};
use safepar_runtime::tables::Rules;
use safepar_traces::Trace;
use std::collections::BTreeMap;

/// Further runs are counted, and not shown.
const MAX_GROUPS: usize = 1000;

/// Why a run is violated or inconclusive.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Fault { kind: Kind, call: String, expected: String },
    Doubt { reason: Reason, call: String },
}

pub struct Finding<'a> {
    pub trace: Trace<'a>,
    pub run: Run,
    pub cause: Option<Cause>,
}

impl<'a> Finding<'a> {
    pub fn of_trace(rules: &Rules, trace: Trace<'a>, tolerance: i64) -> Vec<Self> {
        let execution = trace.execution(rules, tolerance);
        let name = |call: usize| call_name(rules, trace, &execution.calls[call]);
        let finding = |run: Run| {
            let fault = run.violation.map(|violation| Cause::Fault {
                kind: violation.fault.kind,
                call: name(violation.call),
                expected: violation.fault.allowed.describe(rules, rules.policies.get(run.subject)).to_string(),
            });
            Self {
                trace,
                run,
                cause: fault.or(run.doubt.map(|(reason, call)| Cause::Doubt { reason, call: name(call) })),
            }
        };
        judge(rules, &execution).into_iter().map(finding).collect()
    }
}

/// Like runs, and the one of the smallest trace, ready to show.
pub struct Group {
    pub runs: usize,
    spans: usize,
    pub trace_id: String,
    pub explanation: Explanation,
    /// The start and end of each row's call.
    pub times: BTreeMap<usize, (i64, i64)>,
    /// `file:line`, and that line of the policy.
    pub line: Option<(String, String)>,
}

pub struct Findings<'a> {
    pub policy: &'a Policy,
    pub tolerance: i64,
    pub traces: usize,
    /// By subject and verdict.
    pub counts: Vec<[usize; 4]>,
    groups: BTreeMap<(usize, Cause), Group>,
}

impl<'a> Findings<'a> {
    pub fn new(policy: &'a Policy, tolerance: i64) -> Self {
        let counts = vec![[0; 4]; policy.program.rules.subjects().count()];
        Self { policy, tolerance, traces: 0, counts, groups: BTreeMap::new() }
    }

    /// Returns its group, if it has one.
    pub fn add(&mut self, finding: &Finding) -> Option<&Group> {
        self.counts[finding.run.subject][finding.run.verdict as usize] += 1;
        let cause = match finding.cause.clone()? {
            // How many calls were still out makes no different violation.
            Cause::Fault { kind: kind @ Kind::Overlap, call, .. } => {
                Cause::Fault { kind, call, expected: String::new() }
            }
            cause => cause,
        };
        let key = (finding.run.subject, cause);
        match self.groups.get(&key).map(|group| (group.runs, group.spans)) {
            None if self.groups.len() == MAX_GROUPS => return None,
            Some((_, spans)) if spans <= finding.trace.span_count() => {}
            known => _ = self.groups.insert(key.clone(), self.group(finding, known.map_or(0, |(runs, _)| runs))),
        }
        self.groups.get_mut(&key).map(|group| {
            group.runs += 1;
            &*group
        })
    }

    pub fn with(&self, verdict: Verdict) -> usize {
        self.counts.iter().map(|counts| counts[verdict as usize]).sum()
    }

    pub fn runs(&self) -> usize {
        self.counts.iter().flatten().sum()
    }

    pub fn status(&self) -> Status {
        match () {
            () if self.with(Verdict::Violated) > 0 => Status::Violation,
            () if self.runs() == 0 || self.with(Verdict::Inconclusive) > 0 => Status::Inconclusive,
            () => Status::Fine,
        }
    }

    /// `input` says what was read.
    pub fn extent(&self, input: &str) -> String {
        format!("{} in {} ({input})", count(self.runs(), "run"), count(self.traces, "trace"))
    }

    /// Violations first, and the most frequent first.
    pub fn groups(&self) -> Vec<&Group> {
        let mut groups: Vec<_> = self.groups.values().collect();
        groups.sort_by_key(|group| (group.explanation.verdict, std::cmp::Reverse(group.runs)));
        groups
    }

    fn group(&self, &Finding { trace, ref run, .. }: &Finding, runs: usize) -> Group {
        let (program, rules) = (&self.policy.program, self.policy.program.rules);
        let execution = trace.execution(rules, self.tolerance);
        let mut explanation = program.explain(&execution, run, |call| call_name(rules, trace, &execution.calls[call]));
        let mut times = BTreeMap::new();
        for row in &mut explanation.rows {
            let call = &execution.calls[row.call];
            times.insert(row.call, (call.start, call.end));
            match trace.span_name(call.detail) {
                _ if rules.api(call.api).is_some() => {}
                "" => row.name += " (unnamed)",
                span => row.name += &format!(" (unnamed: {})", printable(span)),
            }
        }
        let line = explanation.line.map(|line| self.policy.source.line(line));
        Group { runs, spans: trace.span_count(), trace_id: printable(&trace.id()), explanation, times, line }
    }
}
