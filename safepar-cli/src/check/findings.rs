//! Counting verdicts, and grouping runs that went wrong in the same way.

use crate::input::call_name;
use crate::output::{count, printable};
use crate::policy::Policy;
use safepar_compiler::execution::{Execution, Explanation, Run, judge};
use safepar_runtime::monitor::{Kind, Verdict};
use safepar_runtime::tables::Rules;
use safepar_traces::{Loaded, Origin, Trace};
use std::collections::BTreeMap;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    pub kind: Kind,
    pub call: String,
    pub expected: String,
}

pub struct Finding<'a> {
    pub trace: Trace<'a>,
    pub run: Run,
    pub fault: Option<Fault>,
}

impl<'a> Finding<'a> {
    pub fn of_trace(rules: &Rules, loaded: &Loaded, trace: Trace<'a>, tolerance: i64) -> Vec<Self> {
        let execution = trace.execution(rules, tolerance);
        let finding = |run: Run| {
            let fault = run.violation.map(|violation| Fault {
                kind: violation.fault.kind,
                call: call_name(rules, loaded, &execution.calls[violation.call]),
                expected: violation.fault.allowed.describe(rules, rules.policies.get(run.subject)).to_string(),
            });
            Self { trace, run, fault }
        };
        judge(rules, &execution).into_iter().map(finding).collect()
    }
}

pub struct Group<'a> {
    pub runs: usize,
    /// That of the smallest trace.
    example: Finding<'a>,
}

/// A group's example, ready to show.
pub struct Shown {
    pub trace_id: String,
    pub execution: Execution<Origin>,
    pub explanation: Explanation,
    /// `file:line`, and that line of the policy.
    pub line: Option<(String, String)>,
}

pub struct Findings<'a> {
    pub policy: &'a Policy,
    pub loaded: &'a Loaded,
    tolerance: i64,
    pub traces: usize,
    /// By subject and verdict.
    pub counts: Vec<[usize; 4]>,
    groups: BTreeMap<(usize, Option<Fault>), Group<'a>>,
}

impl<'a> Findings<'a> {
    pub fn new(policy: &'a Policy, loaded: &'a Loaded, tolerance: i64) -> Self {
        Self {
            policy,
            loaded,
            tolerance,
            traces: 0,
            counts: vec![[0; 4]; policy.program.rules.subjects().count()],
            groups: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, finding: Finding<'a>) {
        self.counts[finding.run.subject][finding.run.verdict as usize] += 1;
        if !matches!(finding.run.verdict, Verdict::Violated | Verdict::Inconclusive) {
            return;
        }
        // How many calls were still out makes no different violation.
        let fault = finding
            .fault
            .clone()
            .map(|fault| if fault.kind == Kind::Overlap { Fault { expected: String::new(), ..fault } } else { fault });
        let key = (finding.run.subject, fault);
        match self.groups.get_mut(&key) {
            Some(group) => {
                group.runs += 1;
                if finding.trace.span_count() < group.example.trace.span_count() {
                    group.example = finding;
                }
            }
            None => _ = self.groups.insert(key, Group { runs: 1, example: finding }),
        }
    }

    pub fn with(&self, verdict: Verdict) -> usize {
        self.counts.iter().map(|counts| counts[verdict as usize]).sum()
    }

    pub fn runs(&self) -> usize {
        self.counts.iter().flatten().sum()
    }

    /// What was read.
    pub fn extent(&self) -> String {
        format!(
            "{} in {} ({}, {})",
            count(self.runs(), "run"),
            count(self.traces, "trace"),
            count(self.loaded.span_count(), "span"),
            count(self.loaded.files, "file")
        )
    }

    /// Violations first, and the most frequent first.
    pub fn groups(&self) -> Vec<&Group<'a>> {
        let mut groups: Vec<_> = self.groups.values().collect();
        groups.sort_by_key(|group| (group.example.run.verdict, std::cmp::Reverse(group.runs)));
        groups
    }

    pub fn show(&self, group: &Group) -> Shown {
        let rules = self.policy.program.rules;
        let execution = group.example.trace.execution(rules, self.tolerance);
        let mut explanation = self
            .policy
            .program
            .explain(&execution, &group.example.run, |call| call_name(rules, self.loaded, &execution.calls[call]));
        for row in &mut explanation.rows {
            let call = &execution.calls[row.call];
            let span = self.loaded.span_name(call.detail);
            if rules.api(call.api).is_none() {
                row.name +=
                    &if span.is_empty() { " (unnamed)".to_owned() } else { format!(" (unnamed: {})", printable(span)) };
            }
        }
        let line = explanation.line.map(|line| self.policy.source.line(line));
        Shown { trace_id: printable(&group.example.trace.id()), execution, explanation, line }
    }
}
