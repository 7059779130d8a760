//! A verdict in the user's terms: the call tree, the call at fault, and what was allowed there.

use super::judge::{Judge, Note, Violation};
use super::{Event, Execution, Reason, Run};
use crate::Program;
use safepar_runtime::monitor::{Allowed, Digest, Ending, Fault, Origin, Step, Verdict, Watch};
use safepar_runtime::tables::{Edge, Policy, Return, StateId};
use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};

/// Rows shown around the fault, and calls shown above it.
const WINDOW: usize = 60;
const ANCESTORS: usize = 8;

pub struct Explanation {
    pub policy: &'static str,
    pub verdict: Verdict,
    /// The kind of violation, the call at fault, and what was allowed there. All empty without a violation.
    pub kind: &'static str,
    pub call: String,
    pub expected: String,
    /// Why it is inconclusive. [`Self::call`] is then the call that this is about.
    pub reason: Option<Reason>,
    pub line: Option<usize>,
    pub rows: Vec<Row>,
    /// Calls of a large tree that are too far from the fault to show.
    pub hidden: usize,
}

pub struct Row {
    pub call: usize,
    pub depth: usize,
    pub name: String,
    /// The same for all the branches of one block.
    pub block: Option<usize>,
    pub note: String,
    pub at_fault: bool,
}

#[derive(Clone, Copy, Default)]
struct Notes {
    step: Option<Step>,
    block: Option<usize>,
    invisible: bool,
    still_out: bool,
    ending: Option<Ending>,
    fault: Option<Fault>,
    doubt: Option<Reason>,
}

impl Program {
    /// `name` gives the text for a call, which must be safe to print.
    pub fn explain<T>(&self, execution: &Execution<T>, run: &Run, name: impl Fn(usize) -> String) -> Explanation {
        let policy = self.annotated.policies.get(run.subject);
        let mut notes = HashMap::<usize, Notes>::new();
        let observe = |call, note| {
            let notes = notes.entry(call).or_default();
            match note {
                Note::Taken(step, block) => {
                    (notes.step, notes.block) = (Some(step), block.map(|(_, instance)| instance))
                }
                Note::Invisible => notes.invisible = true,
                Note::Ended(ending) => notes.ending = Some(ending),
                Note::Doubted(reason) => notes.doubt = notes.doubt.or(Some(reason)),
                Note::Departed(fault) => notes.fault = notes.fault.or(Some(fault)),
            }
        };
        let rerun = policy.and_then(|_| Judge::new(self.annotated, execution, observe).run(run.subject, run.root));
        let violation = rerun.map_or(run.violation, |rerun| rerun.violation);
        let waited_for = violation.and_then(|violation| mark_still_out(execution, violation, &mut notes));
        // For a protection, what matters is where the call came from.
        let reaches = |&&root: &&usize| execution.subtree(root).any(|(call, _)| call == run.root);
        let top = if policy.is_some() { run.root } else { *execution.roots.iter().find(reaches).unwrap_or(&run.root) };
        let focus = violation.map(|violation| violation.call).or(run.doubt.map(|(_, call)| call));
        let (shown, hidden) = window(execution.subtree(top).collect(), focus);
        let row = |(call, depth)| Row {
            call,
            depth,
            name: with_values(
                name(call),
                &execution.calls[call].particulars().describe(self.rules, execution.calls[call].api),
            ),
            block: notes.get(&call).and_then(|notes| notes.block),
            note: policy.map(|policy| self.note(policy, execution, call, &notes, &name)).unwrap_or_default(),
            at_fault: violation.is_some_and(|violation| violation.call == call),
        };
        Explanation {
            policy: self.rules.subjects().nth(run.subject).unwrap_or_default(),
            verdict: run.verdict,
            kind: violation.map_or("", |violation| violation.fault.kind.name()),
            call: focus.map(&name).unwrap_or_default(),
            reason: run.doubt.map(|(reason, _)| reason),
            expected: violation
                .map(|violation| violation.fault.allowed.describe(self.annotated, policy).to_string())
                .unwrap_or_default(),
            line: violation.and_then(|violation| self.line(run.subject, violation, waited_for)),
            rows: shown.into_iter().map(row).collect(),
            hidden,
        }
    }

    fn line(&self, subject: usize, violation: Violation, waited_for: Option<Watch>) -> Option<usize> {
        let Some(lines) = self.lines.get(subject) else {
            return Some(self.protection_lines[subject - self.lines.len()]);
        };
        let exact = match violation.fault.allowed {
            Allowed::Count { block, arm, .. } => Some(lines.arms[block.index()][usize::from(arm)]),
            Allowed::Branches { block, .. } => lines.arms[block.index()].first().copied(),
            Allowed::Steps(state) | Allowed::RestOfBranch(state) => lines.states[state.index()],
            Allowed::Outcomes(site) => Some(lines.sites[site.index()]),
            Allowed::SomeValue(check) | Allowed::OneValue(check) | Allowed::TiedValue(check) => {
                let policy = &self.annotated.policies[subject];
                let has_it = |edge: &&Edge| {
                    policy.ties(**edge).is_some_and(|ties| ties.checks.iter().any(|own| std::ptr::eq(own, check)))
                };
                policy.calls.values().filter(has_it).map(|edge| lines.sites[edge.site.index()]).min()
            }
            _ => None,
        };
        exact
            .or(waited_for
                .or(violation.within.map(|(_, watch)| watch))
                .map(|watch| lines.sites[watch.ticket.site.index()]))
            .or(lines.states[0])
    }

    fn note<T>(
        &self,
        policy: &Policy,
        execution: &Execution<T>,
        call: usize,
        notes: &HashMap<usize, Notes>,
        name: impl Fn(usize) -> String,
    ) -> String {
        let own = notes.get(&call).copied().unwrap_or_default();
        let expected = |allowed: Allowed| allowed.describe(self.annotated, Some(policy)).to_string();
        let why_not = match (own.step, own.ending) {
            _ if own.still_out => return "still out".to_owned(),
            _ if own.invisible => return "ignored".to_owned(),
            (Some(Step::Ignore), _) => return "taken by `..`".to_owned(),
            (Some(Step::Watch(Watch { void: Some(allowed), .. })), _) => format!("expected {}", expected(allowed)),
            _ if let Some(reason) = own.doubt => return reason.name().replace('_', " "),
            (_, Some(Ending::Lost)) => return String::new(),
            (Some(Step::Watch(watch)), Some(Ending::Matched)) if watch.optional => {
                match policy.ret(watch.ticket.site, execution.calls[call].answer) {
                    Return::To(case)
                        if matches!(watch.ticket.by, Digest::MISSING | Digest::CONFLICTING)
                            && counts_by_value(policy, watch, case.next) =>
                    {
                        "it has no value to be counted by".to_owned()
                    }
                    Return::To(case) if policy.state(case.next).live => return String::new(),
                    Return::Unknown => return "its outcome was not recorded".to_owned(),
                    _ => format!("expected {}", expected(Allowed::Outcomes(watch.ticket.site))),
                }
            }
            (Some(Step::Watch(watch)), Some(_)) if watch.optional => {
                match execution.subtree(call).find_map(|(below, _)| Some((below, notes.get(&below)?.fault?))) {
                    Some((below, fault)) if below == call => format!("expected {}", expected(fault.allowed)),
                    Some((below, fault)) => format!("in {}, expected {}", name(below), expected(fault.allowed)),
                    None => "it failed early".to_owned(),
                }
            }
            _ => return String::new(),
        };
        format!("did not count: {why_not}")
    }
}

fn counts_by_value(policy: &Policy, watch: Watch, next: StateId) -> bool {
    let (Origin::In(block), Some(arm)) = (watch.origin, policy.state(next).arm) else { return false };
    policy.block(block).arm(arm).by.is_some()
}

/// They go right after the API, of which a name may say more.
fn with_values(mut name: String, values: &str) -> String {
    name.insert_str(name.find(' ').unwrap_or(name.len()), values);
    name
}

/// At an overlap, marks the calls that had to return first, and gives the step of one.
fn mark_still_out<T>(
    execution: &Execution<T>,
    violation: Violation,
    notes: &mut HashMap<usize, Notes>,
) -> Option<Watch> {
    let (parent, _) = violation.within.filter(|_| matches!(violation.fault.allowed, Allowed::Returns(_)))?;
    let mut step = None;
    let children = execution.children(parent);
    let returns = execution.events(parent, &children).into_iter().filter(|(.., event)| *event == Event::Return);
    for (time, call) in returns.map(|(time, index, _)| (time, children[index as usize])) {
        if let Some(notes @ &mut Notes { step: Some(Step::Watch(watch)), .. }) = notes.get_mut(&call)
            && watch.ticket.first.is_none()
        {
            notes.still_out = time > violation.time;
            step = step.or(notes.still_out.then_some(watch));
        }
    }
    step
}

/// The rows around the fault, after its nearest ancestors, and how many are left out.
fn window(rows: Vec<(usize, usize)>, fault: Option<usize>) -> (Vec<(usize, usize)>, usize) {
    let at = rows.iter().position(|(call, _)| Some(*call) == fault).unwrap_or(0);
    let start = at.saturating_sub(WINDOW / 2).min(rows.len().saturating_sub(WINDOW));
    let mut depth = rows[start].1;
    let ancestors = rows[..start]
        .iter()
        .rev()
        .filter(|(_, above)| *above < depth && std::mem::replace(&mut depth, *above) > *above);
    let mut shown: Vec<_> = ancestors.take(ANCESTORS).copied().collect();
    shown.reverse();
    shown.extend(rows[start..].iter().take(WINDOW));
    let top = shown.iter().map(|(_, depth)| *depth).min().unwrap_or(0);
    shown.iter_mut().for_each(|(_, depth)| *depth -= top);
    let hidden = rows.len() - shown.len();
    (shown, hidden)
}

impl Explanation {
    /// One line that says what went wrong.
    pub fn headline(&self) -> String {
        match self.kind {
            "" if let Some(reason) = self.reason => {
                format!("`{}` is inconclusive ({}) at `{}`: {}", self.policy, reason.name(), self.call, reason.text())
            }
            "" => format!("`{}` is {}", self.policy, self.verdict.name()),
            "count" => format!("`{}` is violated (count) at `{}`: {}", self.policy, self.call, self.expected),
            kind => format!("`{}` is violated ({kind}) at `{}`: expected {}", self.policy, self.call, self.expected),
        }
    }

    /// The call tree, with `||` before each branch of a block.
    pub fn tree(&self) -> String {
        let label = |row: &Row| {
            format!("{}{}{}", "   ".repeat(row.depth), if row.block.is_some() { "|| " } else { "" }, row.name)
        };
        let width = self.rows.iter().map(|row| label(row).chars().count()).max().unwrap_or(0).min(64);
        let line = |row: &Row| {
            let notes = [if row.at_fault { "<-- at fault" } else { "" }, &row.note];
            let notes: Vec<_> = notes.into_iter().filter(|note| !note.is_empty()).collect();
            format!("{:width$}   {}", label(row), notes.join("; ")).trim_end().to_owned()
        };
        let more = (self.hidden > 0).then(|| format!("({} more calls are not shown)", self.hidden));
        self.rows.iter().map(line).chain(more).collect::<Vec<_>>().join("\n")
    }
}

impl Display for Explanation {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(&self.headline())?;
        self.line.map_or(Ok(()), |line| write!(out, " (line {line})"))?;
        self.tree().lines().try_for_each(|line| write!(out, "\n  {line}"))
    }
}
