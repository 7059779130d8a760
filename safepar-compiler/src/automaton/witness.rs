//! A shortest execution that leads to each point, written as an example would be.

use super::costs::{Costs, Move};
use super::positions::{CallId, PointId, Position};
use crate::resolve::module::Module;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A shortest execution can be vast, so its parts are cut off after this many calls.
const CALLS_SHOWN: usize = 40;

#[derive(Clone, Copy)]
enum Arrival {
    Whole(Move),
    Into(Position),
}

pub struct Witnesses<'a> {
    module: &'a Module,
    costs: &'a Costs<'a>,
    distance: Vec<u64>,
    arrival: Vec<Option<(PointId, Arrival)>>,
}

impl<'a> Witnesses<'a> {
    /// Dijkstra's algorithm, from the start of the policy.
    pub fn new(module: &'a Module, costs: &'a Costs) -> Self {
        let positions = costs.positions;
        let (mut distance, mut arrival) = (vec![u64::MAX; positions.points.len()], vec![None; positions.points.len()]);
        distance[0] = 0;
        let mut queue = BinaryHeap::from([(Reverse(0u64), 0)]);
        while let Some((Reverse(reached), point)) = queue.pop() {
            for &position in
                positions.points[point].next.iter().filter(|_| reached == distance[point]).collect::<Vec<_>>()
            {
                let inside = match position {
                    Position::Call(call) => (1, positions.calls[call].entry, Arrival::Into(position)),
                    Position::Block(block) => (0, positions.blocks[block].fork, Arrival::Into(position)),
                };
                for (cost, to, how) in costs
                    .moves(position)
                    .into_iter()
                    .map(|step| (step.cost, step.to, Arrival::Whole(step)))
                    .chain([inside])
                {
                    if reached.saturating_add(cost) < distance[to] {
                        (distance[to], arrival[to]) = (reached + cost, Some((point, how)));
                        queue.push((Reverse(distance[to]), to));
                    }
                }
            }
        }
        Self { module, costs, distance, arrival }
    }

    pub fn distance(&self, point: PointId) -> u64 {
        self.distance[point]
    }

    /// The execution up to a point, then `last`.
    pub fn up_to(&self, mut point: PointId, last: &str) -> String {
        let mut room = CALLS_SHOWN;
        let mut steps: Vec<_> = [last.to_owned()].into_iter().filter(|last| !last.is_empty()).collect();
        while let Some((from, how)) = self.arrival[point] {
            match how {
                Arrival::Whole(step) => steps.extend(self.whole(step, &mut room)),
                Arrival::Into(position) => {
                    steps.reverse();
                    steps = vec![match position {
                        Position::Call(call) => braces(self.name(call), steps),
                        Position::Block(_) => format!("par {{ {} }}", branch(steps)),
                    }];
                }
            }
            point = from;
        }
        steps.reverse();
        sequence(steps)
    }

    /// The execution up to the start of a body, then these moves in it, then `last`.
    pub fn along(&self, entry: PointId, moves: &[Move], last: &str) -> String {
        let mut room = CALLS_SHOWN;
        let steps = moves.iter().filter_map(|&step| self.whole(step, &mut room)).chain([last.to_owned()]);
        self.up_to(entry, &sequence(steps.collect()))
    }

    fn name(&self, call: CallId) -> &'static str {
        self.costs.positions.calls[call]
            .label
            .named()
            .last()
            .or(self.costs.positions.calls[call].apis.last())
            .map_or("_", |&api| self.module.api_name(api))
    }

    /// `None` for a block with no branch, which no sidecar sees.
    fn whole(&self, step: Move, room: &mut usize) -> Option<String> {
        let Some(left) = room.checked_sub(1) else { return Some("…".to_owned()) };
        *room = left;
        match step.position {
            Position::Call(id) => {
                let call = &self.costs.positions.calls[id];
                let outcome = call.exits[step.case]
                    .0
                    .map(|outcome| format!(" -> {}", self.module.outcomes[outcome.index()].name));
                Some(braces(self.name(id), self.to_end(call.entry, None, room)) + &outcome.unwrap_or_default())
            }
            Position::Block(block) => {
                let block = &self.costs.positions.blocks[block];
                let mut branches = Vec::new();
                for (index, arm) in (0..).zip(block.arms).filter(|(_, arm)| arm.bounds.min > 0) {
                    let text = branch(self.to_end(block.fork, Some(index), room));
                    branches.extend(if arm.bounds.min > 3 {
                        vec![format!("{text} == {}", arm.bounds.min)]
                    } else {
                        vec![text; arm.bounds.min as usize]
                    });
                }
                (!branches.is_empty()).then(|| format!("par {{ {} }}", branches.join(", ")))
            }
        }
    }

    fn to_end(&self, mut point: PointId, mut arm: Option<u8>, room: &mut usize) -> Vec<String> {
        let mut steps = Vec::new();
        while !self.costs.positions.points[point].ends
            && let Some((_, step)) = self.costs.best_move(point, arm.take())
        {
            let is_last = *room == 0;
            steps.extend(self.whole(step, room));
            if is_last {
                break;
            }
            point = step.to;
        }
        steps
    }
}

fn sequence(mut steps: Vec<String>) -> String {
    steps.dedup_by(|a, b| a == "…" && b == "…");
    steps.join("; ")
}

fn braces(name: &str, steps: Vec<String>) -> String {
    if steps.is_empty() { name.to_owned() } else { format!("{name} {{ {} }}", sequence(steps)) }
}

fn branch(steps: Vec<String>) -> String {
    if steps.len() == 1 { sequence(steps) } else { format!("({})", sequence(steps)) }
}
