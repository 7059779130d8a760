//! From a draft and a partition of it to the runtime's tables.

use super::draft::Draft;
use super::minimise::Node;
use crate::leak;
use safepar_runtime::numbering::Fnv;
use safepar_runtime::phf::{self, PhfHash};
use safepar_runtime::tables::{Block, BlockId, Case, Edge, Policy, Route, SiteId, State, StateId, call_key};
use std::collections::HashMap;

pub fn perfect_map<K: PhfHash + Copy, V: Copy>(entries: &[(K, V)]) -> phf::Map<K, V> {
    let state = phf_generator::generate_hash(&entries.iter().map(|(key, _)| *key).collect::<Vec<_>>());
    phf::Map { key: state.key, disps: leak(state.disps), entries: leak(state.map.iter().map(|&index| entries[index])) }
}

/// Classes, numbered from 0 within the states, the sites and the blocks.
struct Numbering {
    ids: Vec<u16>,
    /// For each of the three, the index in the draft of each class's first member.
    kept: [Vec<usize>; 3],
    starts: [usize; 3],
}

impl Numbering {
    fn new(draft: &Draft, classes: &[usize]) -> Self {
        let starts = [0, draft.states.len(), draft.states.len() + draft.sites.len()];
        let (mut kept, mut known) = (<[Vec<usize>; 3]>::default(), HashMap::new());
        let number = |(node, class): (usize, &usize)| {
            let sort = starts.iter().rposition(|&start| start <= node).unwrap_or(0);
            *known.entry(*class).or_insert_with(|| {
                kept[sort].push(node - starts[sort]);
                kept[sort].len() as u16 - 1
            })
        };
        Self { ids: classes.iter().enumerate().map(number).collect(), kept, starts }
    }

    fn state(&self, id: StateId) -> StateId {
        StateId(self.ids[id.index()])
    }

    fn block(&self, id: BlockId) -> BlockId {
        BlockId(self.ids[self.starts[2] + id.index()])
    }

    fn edge(&self, edge: Edge) -> Edge {
        let route = if let Route::Fork(block) = edge.route { Route::Fork(self.block(block)) } else { edge.route };
        Edge {
            entry: self.state(edge.entry),
            site: SiteId(self.ids[self.starts[1] + edge.site.index()]),
            route,
            ..edge
        }
    }
}

/// `context` is a hash of the crate's declarations. The ids and the crate fingerprint are part of format version 1, so
/// for a policy that its release could compile they must stay as they are.
pub fn lower(
    draft: &Draft,
    nodes: &[Node],
    classes: &[usize],
    name: &'static str,
    may_abort: bool,
    context: Fnv,
) -> Policy {
    let new = Numbering::new(draft, classes);
    let [states, sites, blocks] = &new.kept;
    let calls = (0..).zip(states).flat_map(|(id, &state)| {
        draft.states[state].edges.iter().map(move |(api, edge)| (call_key(StateId(id), *api), *edge))
    });
    let kept_nodes =
        new.kept.iter().zip(new.starts).flat_map(|(kept, start)| kept.iter().map(move |index| &nodes[start + index]));
    let fingerprint = kept_nodes.fold(context.field(name.bytes()).field([may_abort.into()]), |hash, node| {
        let successors = node.successors.iter().flat_map(|&successor| new.ids[successor].to_le_bytes());
        hash.field(node.colour.iter().flat_map(|part| part.to_le_bytes())).field(successors)
    });
    Policy {
        name,
        crate_fingerprint: fingerprint.0,
        may_abort,
        start: StateId(0),
        states: leak(states.iter().map(|&index| &draft.states[index]).map(|draft| State {
            forks: leak(draft.forks.iter().map(|&block| new.block(block))),
            open: draft.state.open.map(|block| new.block(block)),
            ..draft.state.clone()
        })),
        calls: perfect_map(&calls.map(|(key, edge)| (key, new.edge(edge))).collect::<Vec<_>>()),
        sites: leak(
            sites
                .iter()
                .map(|&index| leak(draft.sites[index].iter().map(|case| Case { next: new.state(case.next), ..*case }))),
        ),
        blocks: leak(blocks.iter().map(|&index| &draft.blocks[index]).map(|block| Block {
            fork: new.state(block.fork),
            join: new.state(block.join),
            open: block.open,
            live: block.live,
            arms: leak(block.arms.clone()),
            points: leak(block.points.iter().map(|&state| new.state(state))),
            keyed: block.keyed,
        })),
        firsts: leak((0..).map(BlockId).zip(blocks).filter(|(_, index)| draft.blocks[**index].first).map(|(id, _)| id)),
        ties: draft.ties,
        ..Policy::EMPTY
    }
}
