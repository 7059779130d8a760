//! Which calls a body could still take after its answer, for a sidecar that no longer has its frame.

use crate::leak;
use crate::resolve::module::Module;
use safepar_runtime::tables::{BlockId, Policy, key_bits, split_call_key};

/// What lies ahead of a state in its body. Calls are sets of [`key_bits`].
#[derive(Clone, Copy, Default, PartialEq)]
struct Ahead {
    named: u64,
    /// Those that a last `..` would not take.
    named_at_end: u64,
    ends_open: bool,
    ends_closed: bool,
}

impl Ahead {
    fn or(self, other: Self) -> Self {
        Self {
            named: self.named | other.named,
            named_at_end: self.named_at_end | other.named_at_end,
            ends_open: self.ends_open || other.ends_open,
            ends_closed: self.ends_closed || other.ends_closed,
        }
    }

    fn guarded(self) -> u64 {
        match (self.ends_open, self.ends_closed) {
            (false, _) => u64::MAX,
            (true, false) => self.named_at_end,
            // It may have ended without `..`, and then a step that it has left out must not follow.
            (true, true) => self.named,
        }
    }
}

/// See [`Policy::guarded`].
pub fn guarded(module: &Module, policy: &Policy) -> &'static [u64] {
    let (mut named, mut predecessors) = (vec![0; policy.states.len()], vec![Vec::new(); policy.states.len()]);
    for (key, edge) in policy.calls.entries() {
        let (state, api) = split_call_key(*key);
        // A wildcard also names the APIs of a later build.
        named[state.index()] |= module.apis.get(api.index()).map_or(u64::MAX, |api| key_bits(api.key));
        let next = policy.cases(edge.site).iter().map(|case| case.next);
        next.filter(|&next| policy.state(next).arm.is_none()).for_each(|next| {
            predecessors[next.index()].push((state.index(), false));
        });
    }
    let of_block = |id: BlockId| {
        let block = policy.block(id);
        let (ends_open, in_block) = (block.open && policy.state(block.join).may_end, named[block.fork.index()]);
        let named_at_end = if ends_open { in_block | named[block.join.index()] } else { 0 };
        Ahead { named: in_block, named_at_end, ends_open, ends_closed: false }
    };
    let mut ahead = Vec::new();
    for (id, state) in policy.states.iter().enumerate() {
        let own = Ahead { named: named[id], ..Ahead::default() };
        ahead.push(state.forks.iter().fold(own, |ahead, &block| ahead.or(of_block(block))));
        let blocks = state.forks.iter().map(|&block| policy.block(block));
        blocks.for_each(|block| predecessors[block.join.index()].push((id, block.open)));
    }
    let mut changed: Vec<_> = (0..ahead.len()).collect();
    while let Some(state) = changed.pop() {
        for &(before, over_open_block) in &predecessors[state] {
            let stops = Ahead { ends_closed: policy.states[state].ends && !over_open_block, ..Ahead::default() };
            let joined = ahead[before].or(ahead[state]).or(stops);
            if std::mem::replace(&mut ahead[before], joined) != joined {
                changed.push(before);
            }
        }
    }
    leak(
        ahead
            .into_iter()
            .zip(policy.states)
            .map(|(ahead, state)| Ahead { ends_closed: ahead.ends_closed || state.ends, ..ahead }.guarded()),
    )
}
