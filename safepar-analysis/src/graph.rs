//! The SP-VPA's own transitions as a list, for drawing and counting them.

use safepar_runtime::tables::{ApiId, BlockId, OutcomeId, Policy, Route, SiteId, StateId, TiesId, split_call_key};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    Call(ApiId, SiteId, Option<TiesId>),
    Return(SiteId, Option<OutcomeId>),
    Fork,
    /// As in the paper, a join leaves from the state of its fork.
    Join(BlockId),
}

/// Sorted, and without those to the sink.
pub fn transitions(policy: &Policy) -> BTreeSet<(StateId, Label, StateId)> {
    let mut transitions = BTreeSet::new();
    // The states that can come next within one body, and the sites that each body returns to.
    let (mut successors, mut sites) = (vec![Vec::new(); policy.states.len()], BTreeMap::<_, BTreeSet<_>>::new());
    for (key, edge) in policy.calls.entries().filter(|(_, edge)| edge.route == Route::Direct) {
        let (state, api) = split_call_key(*key);
        transitions.insert((state, Label::Call(api, edge.site, edge.ties), edge.entry));
        successors[state.index()].extend(policy.cases(edge.site).iter().map(|case| case.next));
        sites.entry(edge.entry).or_default().insert(edge.site);
    }
    for state in (0..policy.states.len() as u16).map(StateId) {
        for (block, fork) in policy.fork(state) {
            transitions.extend([(state, Label::Fork, fork), (state, Label::Join(block), policy.block(block).join)]);
            successors[state.index()].push(policy.block(block).join);
        }
    }
    for (entry, sites) in sites {
        let (mut body, mut unread) = (BTreeSet::new(), vec![entry]);
        while let Some(state) = unread.pop() {
            unread.extend(body.insert(state).then_some(&successors[state.index()]).into_iter().flatten());
        }
        for end in body.into_iter().filter(|&state| policy.state(state).ends) {
            let returns =
                |&site| policy.cases(site).iter().map(move |case| (end, Label::Return(site, case.outcome), case.next));
            transitions.extend(sites.iter().flat_map(returns));
        }
    }
    transitions
}

/// The measures of the paper's table. The sink is not counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    pub states: usize,
    pub bits: u32,
    pub transitions: usize,
}

impl Size {
    pub fn of(policy: &Policy) -> Self {
        Self {
            states: policy.states.len(),
            bits: policy.states.len().next_power_of_two().ilog2(),
            transitions: transitions(policy).len(),
        }
    }
}
