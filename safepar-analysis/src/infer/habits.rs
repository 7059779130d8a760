//! What each API was seen to call.

use safepar_compiler::execution::{Event, Evidence, Execution};
use safepar_runtime::tables::{ApiId, Rules};
use safepar_traces::{Loaded, Origin};
use std::collections::{BTreeMap, BTreeSet};

/// How much of its body a visit shows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    Whole,
    /// It failed, and so did every call above it, without another step.
    Aborted,
    /// Any of its calls may be missing.
    Partial,
}

/// One call of an API: the calls that it made in the order of their starts, each with whether it was `ok`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Visit {
    pub extent: Extent,
    pub calls: Vec<(ApiId, bool)>,
}

/// Of all visits to one API together, so that it has one body wherever it is called.
#[derive(Default)]
pub struct Habits {
    /// Each with how often it was seen.
    pub visits: BTreeMap<Visit, usize>,
    /// A call of the second started while one of the first was out.
    pub overlaps: BTreeSet<(ApiId, ApiId)>,
    /// The APIs of calls that outlived or followed the answer.
    pub escaping: BTreeSet<ApiId>,
}

#[derive(Default)]
pub struct Observed {
    pub habits: BTreeMap<ApiId, Habits>,
    /// How many traces start at each API.
    pub roots: BTreeMap<ApiId, usize>,
    /// APIs that nobody waits for, and that a last `..` could not take.
    pub ignored: BTreeSet<ApiId>,
}

impl Habits {
    /// Returns those of the call's children after whose return it started no other.
    fn observe(&mut self, execution: &Execution<Origin>, call: usize, extent: Extent) -> Vec<usize> {
        let children = execution.children(call);
        let (mut calls, mut out, mut last) = (Vec::new(), BTreeMap::<ApiId, usize>::new(), Vec::new());
        let mut is_answered = false;
        for (_, index, event) in execution.events(call, &children) {
            is_answered |= event == Event::Answer;
            let Some(&id) = children.get(index as usize) else { continue };
            let child = &execution.calls[id];
            self.escaping.extend(is_answered.then_some(child.api));
            if event == Event::Start {
                self.overlaps.extend(out.keys().map(|&open| (open, child.api)));
                *out.entry(child.api).or_default() += 1;
                calls.push((child.api, !child.answer.is_err()));
                last.clear();
            } else {
                out.entry(child.api).and_modify(|count| *count -= 1);
                out.retain(|_, count| *count > 0);
                last.push(id);
            }
        }
        *self.visits.entry(Visit { extent, calls }).or_default() += 1;
        last
    }

    /// Whether `..` at the end of the body would take all the calls that escape.
    fn escapes_last(&self) -> bool {
        let escapes = |api: &ApiId| self.escaping.contains(api);
        self.overlaps.iter().all(|(a, b)| escapes(a) == escapes(b))
            && self.visits.keys().all(|visit| visit.calls.is_sorted_by_key(|(api, _)| escapes(api)))
    }

    fn without(self, ignored: &BTreeSet<ApiId>) -> Self {
        let is_kept = |api: &ApiId| !ignored.contains(api) && !self.escaping.contains(api);
        let mut visits = BTreeMap::new();
        for (mut visit, count) in self.visits {
            visit.calls.retain(|(api, _)| is_kept(api));
            *visits.entry(visit).or_default() += count;
        }
        let overlaps = self.overlaps.into_iter().filter(|(a, b)| is_kept(a) && is_kept(b)).collect();
        Self { visits, overlaps, escaping: &self.escaping - ignored }
    }

    pub fn count(&self, extent: impl Fn(Extent) -> bool) -> usize {
        self.visits.iter().filter(|(visit, _)| extent(visit.extent)).map(|(_, count)| count).sum()
    }
}

pub fn observe(loaded: &Loaded, rules: &Rules, tolerance: i64) -> Observed {
    let mut observed = Observed::default();
    for execution in loaded.traces().map(|trace| trace.execution(rules, tolerance)) {
        let mut may_abort = vec![false; execution.calls.len()];
        execution.roots.iter().for_each(|&root| may_abort[root] = true);
        // A call comes before its own calls.
        for (id, call) in execution.calls.iter().enumerate().filter(|(_, call)| call.detail.is_seen) {
            let is_sure = call.evidence == Evidence::Complete
                && execution.children(id).iter().all(|&child| execution.calls[child].uncertain.is_none());
            let aborts = may_abort[id] && call.answer.is_err();
            let extent = if !is_sure {
                Extent::Partial
            } else if aborts {
                Extent::Aborted
            } else {
                Extent::Whole
            };
            let last = observed.habits.entry(call.api).or_default().observe(&execution, id, extent);
            last.into_iter().for_each(|child| may_abort[child] = aborts);
        }
        // Fragments of a trace start no policy, unless they are all there is.
        let roots = || {
            execution
                .roots
                .iter()
                .map(|&root| &execution.calls[root])
                .filter(|root| root.detail.is_seen && root.api != ApiId::UNNAMED)
        };
        let has_true_root = roots().any(|root| !root.orphan);
        roots()
            .filter(|root| !(has_true_root && root.orphan))
            .for_each(|root| *observed.roots.entry(root.api).or_default() += 1);
    }
    let unwaited = observed.habits.values().filter(|habits| !habits.escapes_last()).flat_map(|habits| &habits.escaping);
    observed.ignored = unwaited.copied().collect();
    observed.roots.retain(|root, _| !observed.ignored.contains(root));
    observed.habits =
        observed.habits.into_iter().map(|(api, habits)| (api, habits.without(&observed.ignored))).collect();
    observed
}
