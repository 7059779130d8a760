//! Which calls a body could still take after its answer, for a sidecar that no longer has its frame.

use crate::leak;
use crate::resolve::module::Module;
use safepar_runtime::tables::{Policy, split_call_key};

/// See [`Policy::guarded`].
pub fn guarded(module: &Module, policy: &Policy) -> &'static [u64] {
    let ends_open = |id| policy.block(id).open && policy.state(policy.block(id).join).may_end;
    // For each state, the calls that are named from there on, and whether the body can end in `..`.
    let mut ahead: Vec<_> = policy.states.iter().map(|state| (0, state.forks.iter().copied().any(ends_open))).collect();
    let mut predecessors = vec![Vec::new(); ahead.len()];
    for (key, edge) in policy.calls.entries() {
        let (state, api) = split_call_key(*key);
        // A wildcard also names the APIs of a later build.
        ahead[state.index()].0 |= module.apis.get(api.index()).map_or(u64::MAX, |api| 1 << (api.key % 64));
        policy.cases(edge.site).iter().for_each(|case| predecessors[case.next.index()].push(state.index()));
    }
    for (id, state) in policy.states.iter().enumerate() {
        let blocks = state.forks.iter().map(|&block| policy.block(block));
        blocks.flat_map(|block| [block.fork, block.join]).for_each(|next| predecessors[next.index()].push(id));
    }
    let mut changed: Vec<_> = (0..ahead.len()).collect();
    while let Some(state) = changed.pop() {
        for &before in &predecessors[state] {
            let joined = (ahead[before].0 | ahead[state].0, ahead[before].1 || ahead[state].1);
            if std::mem::replace(&mut ahead[before], joined) != joined {
                changed.push(before);
            }
        }
    }
    leak(ahead.into_iter().map(|(named, ends_open)| if ends_open { named } else { u64::MAX }))
}
