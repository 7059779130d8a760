//! Whole executions, from examples or from traces, and their verdicts.

mod evidence;
mod examples;
mod explain;
mod gaps;
mod judge;
mod particulars;
mod plan;
mod readings;
mod schedule;

pub use crate::samples::Sample;
pub use evidence::{Evidence, Reason};
pub use examples::Example;
pub(crate) use examples::check_examples;
pub use explain::{Explanation, Row};
pub use judge::{Run, Violation, judge};
pub use particulars::{Particulars, Recorded, Request};

use safepar_runtime::outcome::Answer;
use safepar_runtime::tables::ApiId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Start,
    Return,
    Answer,
}

#[derive(Clone, Debug)]
pub struct Call<T> {
    pub api: ApiId,
    /// As the caller saw them.
    pub start: i64,
    pub end: i64,
    /// When it answered, on the clock that its own calls are timed by.
    pub answered: i64,
    pub answer: Answer,
    pub evidence: Evidence,
    /// It has no parent here, but had one that was not recorded.
    pub orphan: bool,
    /// Why the record does not say when it was made, or which API it called.
    pub uncertain: Option<Reason>,
    /// Its times are from the clock of its caller, as are those of the other calls with this mark.
    pub by_callers_clock: bool,
    /// Most calls have none.
    pub particulars: Option<Box<Particulars>>,
    pub detail: T,
}

impl<T> Call<T> {
    /// A call of which all is known, on one clock.
    pub fn new(api: ApiId, start: i64, end: i64, answer: Answer, detail: T) -> Self {
        Self {
            api,
            start,
            end,
            answered: end,
            answer,
            evidence: Evidence::Complete,
            orphan: false,
            uncertain: None,
            by_callers_clock: false,
            particulars: None,
            detail,
        }
    }

    pub fn with(self, particulars: Particulars) -> Self {
        Self { particulars: (particulars != Particulars::default()).then(|| Box::new(particulars)), ..self }
    }

    pub fn particulars(&self) -> &Particulars {
        static NONE: Particulars =
            Particulars { values: Vec::new(), doubts: Vec::new(), aliases: Vec::new(), maybes: Vec::new() };
        self.particulars.as_deref().unwrap_or(&NONE)
    }

    /// Its API, its aliases and its doubts.
    pub fn readings(&self) -> impl Iterator<Item = ApiId> {
        let Particulars { aliases, doubts, .. } = self.particulars();
        [self.api].into_iter().chain(aliases.iter().chain(doubts).copied())
    }
}

/// A forest of calls. It is flat, so that no depth can overflow a stack.
#[derive(Clone, Debug)]
pub struct Execution<T> {
    pub calls: Vec<Call<T>>,
    /// Each call's last child and previous sibling.
    links: Vec<[u32; 2]>,
    pub roots: Vec<usize>,
    /// Overlap of up to this long is none.
    pub tolerance: i64,
}

const NONE: u32 = u32::MAX;

impl<T> Default for Execution<T> {
    fn default() -> Self {
        Self { calls: Vec::new(), links: Vec::new(), roots: Vec::new(), tolerance: 0 }
    }
}

impl<T> Execution<T> {
    pub fn add(&mut self, parent: Option<usize>, call: Call<T>) -> usize {
        let id = self.calls.len();
        let sibling = parent.map_or(NONE, |parent| std::mem::replace(&mut self.links[parent][0], id as u32));
        self.roots.extend(parent.is_none().then_some(id));
        self.calls.push(call);
        self.links.push([NONE, sibling]);
        id
    }

    fn unordered_children(&self, call: usize) -> impl Iterator<Item = usize> {
        let link = |call: usize, which: usize| {
            Some(self.links[call][which]).filter(|&link| link != NONE).map(|link| link as usize)
        };
        std::iter::successors(link(call, 0), move |&child| link(child, 1))
    }

    /// In the order they start.
    pub fn children(&self, call: usize) -> Vec<usize> {
        let mut children: Vec<_> = self.unordered_children(call).collect();
        children.sort_unstable_by_key(|&child| (self.calls[child].start, self.calls[child].end, child));
        children
    }

    /// A call and all below it, each with its depth and before its children.
    pub fn subtree(&self, root: usize) -> impl Iterator<Item = (usize, usize)> {
        let mut unread = vec![(root, 0)];
        std::iter::from_fn(move || {
            let (call, depth) = unread.pop()?;
            unread.extend(self.children(call).into_iter().rev().map(|child| (child, depth + 1)));
            Some((call, depth))
        })
    }

    /// For each of some siblings, a time until which it was out whatever the tolerance. On one clock that does not
    /// round, that is its middle, or the start of a call that lies inside it.
    fn out_until(&self, children: &[usize]) -> Vec<i64> {
        const MILLISECOND: i64 = 1_000_000;
        let mut timed: Vec<_> = children
            .iter()
            .map(|&child| &self.calls[child])
            .enumerate()
            .filter(|(_, call)| call.by_callers_clock)
            .collect();
        let (mut until, mut last_start) = (vec![i64::MIN; children.len()], i64::MIN);
        if timed.iter().all(|(_, call)| call.start % MILLISECOND == 0) {
            return until;
        }
        timed.sort_unstable_by_key(|(_, call)| (call.end, std::cmp::Reverse(call.start)));
        for (index, call) in timed {
            let inside = if last_start < call.end { last_start.saturating_add(1) } else { i64::MIN };
            (until[index], last_start) = (call.start.midpoint(call.end).max(inside), last_start.max(call.start));
        }
        until
    }

    /// The events of a call's body in order, each with its time and, but for the answer, an index into `children`.
    pub fn events(&self, call: usize, children: &[usize]) -> Vec<(i64, u32, Event)> {
        let answered = self.calls[call].answered;
        let mut events = vec![(answered, u32::MAX, Event::Answer)];
        for ((index, child), out_until) in
            (0..).zip(children.iter().map(|&child| &self.calls[child])).zip(self.out_until(children))
        {
            // Within the tolerance, a call has started before the answer, and has returned before the next event.
            let start = if child.start.saturating_sub(self.tolerance) <= answered {
                child.start.min(answered)
            } else {
                child.start
            };
            events.extend([
                (start, index, Event::Start),
                (child.end.saturating_sub(self.tolerance).max(start).max(out_until), index, Event::Return),
            ]);
        }
        events.sort_unstable();
        events
    }
}
