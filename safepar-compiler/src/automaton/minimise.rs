//! Partition refinement, over states, sites and blocks at once.
//!
//! Invariant: two nodes of one class that are not dirty have the same colour, and successors in the same classes.
//! Only the predecessors of nodes that have moved are looked at again, so a long chain takes linear time.

use super::draft::Draft;
use safepar_runtime::tables::Route;
use std::collections::{BTreeMap, HashMap};

/// What a state, site or block is in itself, and the nodes that it refers to.
#[derive(Default)]
pub struct Node {
    pub colour: Vec<u32>,
    pub successors: Vec<usize>,
}

/// The states, then the sites, then the blocks.
pub fn graph(draft: &Draft) -> Vec<Node> {
    let (sites, blocks) = (draft.states.len(), draft.states.len() + draft.sites.len());
    let optional = |value: Option<u8>| value.map_or(0, |value| u32::from(value) + 1);
    let mut nodes = Vec::new();
    for draft in &draft.states {
        let state = &draft.state;
        let flags = [state.ends, state.may_end, state.live, state.free, state.open.is_some()].map(u32::from);
        let mut node = Node {
            colour: [&[0, optional(state.arm), optional(state.point), draft.forks.len() as u32], &flags[..]].concat(),
            ..Node::default()
        };
        node.successors.extend(draft.forks.iter().chain(&state.open).map(|block| blocks + block.index()));
        for (api, edge) in &draft.edges {
            node.successors.extend([edge.entry.index(), sites + edge.site.index()]);
            let route = match edge.route {
                Route::Direct => 0,
                Route::Skip => 1,
                Route::Fork(block) => {
                    node.successors.push(blocks + block.index());
                    2
                }
                Route::Continue(point) => 3 + u32::from(point),
            };
            node.colour.extend([api.0.into(), route, edge.vouches.into(), edge.doomed.into(), edge.certain.into()]);
            // A policy without the later forms keeps the colours from which its released fingerprint follows.
            node.colour.extend(edge.ties.into_iter().flat_map(|ties| [u32::MAX, ties.0.into()]));
        }
        nodes.push(node);
    }
    nodes.extend(draft.sites.iter().map(|cases| Node {
        colour:
            [1].into_iter().chain(cases.iter().map(|case| optional(case.outcome.map(|outcome| outcome.0)))).collect(),
        successors: cases.iter().map(|case| case.next.index()).collect(),
    }));
    // Arms with different texts stay apart, so that a log line quotes the right one.
    let mut texts = HashMap::new();
    for block in &draft.blocks {
        let mut colour = vec![2, block.open.into(), block.live.into(), block.points.len() as u32];
        for arm in &block.arms {
            let new_text = texts.len() as u32;
            colour.extend([arm.min, arm.max.unwrap_or(u32::MAX), *texts.entry(arm.text).or_insert(new_text)]);
            colour.extend(arm.by.into_iter().flat_map(|by| [u32::MAX].into_iter().chain(by.bytes().map(u32::from))));
        }
        colour.extend(
            (block.first || block.keyed != 0).then_some([block.first.into(), block.keyed]).into_iter().flatten(),
        );
        nodes.push(Node {
            colour,
            successors: [block.fork, block.join].iter().chain(&block.points).map(|state| state.index()).collect(),
        });
    }
    nodes
}

/// The class of each node: two are in one class if nothing that follows from them tells them apart.
pub fn classes(nodes: &[Node]) -> Vec<usize> {
    let mut predecessors = vec![Vec::new(); nodes.len()];
    let (mut by_colour, mut sizes, mut class) = (HashMap::new(), Vec::new(), Vec::new());
    for (id, node) in nodes.iter().enumerate() {
        node.successors.iter().for_each(|&successor| predecessors[successor].push(id));
        class.push(*by_colour.entry(&node.colour).or_insert(sizes.len()));
        sizes.resize(by_colour.len(), 0);
        sizes[class[id]] += 1;
    }
    let mut dirty: Vec<_> = (0..nodes.len()).collect();
    while !dirty.is_empty() {
        let mut splits = BTreeMap::<usize, BTreeMap<Vec<usize>, Vec<usize>>>::new();
        for id in dirty.drain(..) {
            let signature = nodes[id].successors.iter().map(|&successor| class[successor]).collect();
            splits.entry(class[id]).or_default().entry(signature).or_default().push(id);
        }
        for (old, groups) in splits {
            let mut groups: Vec<_> = groups.into_values().collect();
            // Members that are not dirty keep the class. If there are none, the largest group does.
            if groups.iter().map(Vec::len).sum::<usize>() == sizes[old] {
                groups.sort_by_key(Vec::len);
                groups.pop();
            }
            for group in groups {
                for &id in &group {
                    class[id] = sizes.len();
                    dirty.extend(&predecessors[id]);
                }
                sizes[old] -= group.len();
                sizes.push(group.len());
            }
        }
        dirty.sort_unstable();
        dirty.dedup();
    }
    class
}
