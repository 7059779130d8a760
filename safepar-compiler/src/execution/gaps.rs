//! Which faults stand although some of a body's calls may be missing from the record.

use safepar_runtime::monitor::{Allowed, Fault, Kind, Watch};
use safepar_runtime::tables::{ApiId, Block, BlockId, Edge, Policy, Route, StateId, split_call_key};
use std::collections::HashSet;

/// The states of one body that can come after `start`, and `start` itself.
fn later_states(policy: &Policy, start: StateId) -> HashSet<StateId> {
    let mut successors = vec![Vec::new(); policy.states.len()];
    for (key, edge) in policy.calls.entries() {
        successors[split_call_key(*key).0.index()].extend(policy.cases(edge.site).iter().map(|case| case.next));
    }
    let (mut seen, mut unread) = (HashSet::new(), vec![start]);
    while let Some(state) = unread.pop() {
        if seen.insert(state) {
            unread.extend(&successors[state.index()]);
            unread.extend(policy.fork(state).flat_map(|(block, fork)| [fork, policy.block(block).join]));
        }
    }
    seen
}

/// `api` is that of the call at fault, in the body that starts at `entry`.
pub fn is_certain(policy: &Policy, entry: StateId, fault: Fault, api: ApiId) -> bool {
    let has_no_place = || {
        later_states(policy, entry)
            .iter()
            .all(|&state| policy.edge(state, api).is_none() && policy.state(state).open.is_none())
    };
    let may_overlap = |block: &Block| block.open || policy.edge(block.fork, api).is_some();
    match (fault.kind, fault.allowed) {
        // A missing call may have entered a `par first`, of which this would be a late branch.
        _ if policy.first_with(u32::MAX, api).is_some() => false,
        (_, Allowed::Answered) => true,
        (Kind::Overlap, _) => !later_states(policy, entry)
            .iter()
            .flat_map(|&state| policy.fork(state))
            .any(|(block, _)| may_overlap(policy.block(block))),
        (Kind::UnexpectedCall, _) => has_no_place(),
        (_, Allowed::Count { block, arm, seen }) => {
            policy.block(block).arms[usize::from(arm)].exceeded_by(seen)
                && (!policy.block(block).open || !policy.has_values())
                && has_its_calls_to_itself(policy, entry, block)
        }
        _ => false,
    }
}

/// Whether no missing call could have led any of a block's calls to another step, another block or another round.
fn has_its_calls_to_itself(policy: &Policy, entry: StateId, id: BlockId) -> bool {
    let (block, states) = (policy.block(id), later_states(policy, entry));
    let (inside, after) = (later_states(policy, block.fork), later_states(policy, block.join));
    let takes_one_elsewhere = |(key, edge): (&u32, &Edge)| {
        let (state, api) = split_call_key(*key);
        states.contains(&state)
            && !inside.contains(&state)
            && edge.route != Route::Fork(id)
            && policy.edge(block.fork, api).is_some()
    };
    let forks = |states: &HashSet<StateId>| {
        states.iter().flat_map(|&state| policy.state(state).forks).copied().collect::<Vec<_>>()
    };
    !policy.calls.entries().any(takes_one_elsewhere)
        && !forks(&after).contains(&id)
        && forks(&states).iter().all(|&other| other == id || !policy.block(other).open)
}

/// Whether a call is held to the same body, and as strictly, whichever calls before it are missing.
pub fn has_one_reading(policy: &Policy, entry: StateId, api: ApiId, watch: Watch) -> bool {
    let same = |&state: &StateId| {
        let may_be_ignored = policy.state(state).open.is_some() && !watch.optional;
        !may_be_ignored && policy.edge(state, api).is_none_or(|edge| edge.entry == watch.entry)
    };
    later_states(policy, entry).iter().all(same)
}
