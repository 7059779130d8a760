//! The fewest calls that lead from each point to the end of its body or arm. A point with none is dead.

use super::positions::{BlockId, PointId, Position, Positions};

pub struct Costs<'a> {
    pub positions: &'a Positions<'a>,
    pub to_end: Vec<Option<u64>>,
}

/// One whole position: what it costs, and where it leads. `case` is an index into a call's exits.
#[derive(Clone, Copy)]
pub struct Move {
    pub position: Position,
    pub case: usize,
    pub cost: u64,
    pub to: PointId,
}

impl<'a> Costs<'a> {
    pub fn new(positions: &'a Positions) -> Self {
        let mut costs =
            Self { positions, to_end: positions.points.iter().map(|point| point.ends.then_some(0)).collect() };
        // Points mostly lead to later ones, so going backwards settles in a few rounds.
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for point in (0..positions.points.len()).rev().filter(|&point| !positions.points[point].ends) {
                let best = costs.best_move(point, None).map(|(total, _)| total);
                changed |= std::mem::replace(&mut costs.to_end[point], best) != best;
            }
        }
        costs
    }

    pub fn is_live(&self, point: PointId) -> bool {
        self.to_end[point].is_some()
    }

    pub fn moves(&self, position: Position) -> Vec<Move> {
        let (cost, exits) = match position {
            Position::Call(call) => {
                let call = &self.positions.calls[call];
                let cost = self.to_end[call.entry].filter(|_| !call.apis.is_empty()).map(|body| body.saturating_add(1));
                (cost, call.exits.iter().map(|(_, exit)| *exit).collect())
            }
            Position::Block(block) => (self.block_cost(block), vec![self.positions.blocks[block].join]),
        };
        exits.into_iter().enumerate().filter_map(|(case, to)| Some(Move { position, case, cost: cost?, to })).collect()
    }

    /// The first move of a shortest way to the end, and that way's cost. At a fork, `arm` picks the arm.
    pub fn best_move(&self, point: PointId, arm: Option<u8>) -> Option<(u64, Move)> {
        let moves = self.positions.points[point].next.iter().flat_map(|&position| self.moves(position));
        let moves = moves.filter(|step| arm.is_none() || self.positions.points[step.to].arm == arm);
        moves
            .filter_map(|step| Some((self.to_end[step.to]?.saturating_add(step.cost), step)))
            .min_by_key(|(total, _)| *total)
    }

    /// `None` if its counts cannot hold.
    pub fn block_cost(&self, block: BlockId) -> Option<u64> {
        let block = &self.positions.blocks[block];
        (0..).zip(block.arms).filter(|(_, arm)| arm.bounds.min > 0).try_fold(0u64, |sum, (index, arm)| {
            Some(sum.saturating_add(self.best_move(block.fork, Some(index))?.0.saturating_mul(arm.bounds.min.into())))
        })
    }
}
