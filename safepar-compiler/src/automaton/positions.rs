//! The paper's First, Last and Follow sets, over the calls and blocks of one policy.
//!
//! A *position* is one occurrence of a call or a block. A *point* is a place between positions, known by its Follow
//! set; the points become the states.

use crate::diagnostic::Place;
use crate::resolve::module::{Arm, Label, NodeId};
use crate::syntax::ast::{Name, Repeat};
use safepar_runtime::tables::{ApiId, OutcomeId, Test};
use std::collections::{HashMap, HashSet};

pub type CallId = usize;
pub type BlockId = usize;
pub type PointId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Position {
    Call(CallId),
    Block(BlockId),
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Point {
    /// The Follow set, or at the start of a body or a branch the First set.
    pub next: Vec<Position>,
    /// It is in the Last set of its body or arm.
    pub ends: bool,
    /// The block that it is directly inside, and past the fork also the arm.
    pub block: Option<BlockId>,
    pub arm: Option<u8>,
}

pub struct Call<'a> {
    pub node: NodeId,
    pub label: &'a Label,
    /// The APIs that it stands for, sorted.
    pub apis: Vec<ApiId>,
    pub entry: PointId,
    pub exits: Vec<(Option<OutcomeId>, PointId)>,
    /// Where the body that it is in names it: for a call inside a `let`, the use of the `let`.
    pub place: Place,
    pub line: usize,
    /// It is directly in an arm that is bounded at 0.
    pub bans: bool,
    /// It is in or below such an arm, and so must not vouch for a protected API.
    pub is_banned: bool,
    pub variables: Variables<'a>,
}

/// What a call has to do with values. Each number is a set of variables.
#[derive(Default)]
pub struct Variables<'a> {
    /// For each check: the value's name, the test, and the variable or constant.
    pub checks: Vec<(&'a str, Test, &'a str)>,
    /// Those that its body mentions.
    pub passes: u8,
    /// Those of its own branch that it or its body takes from an earlier call.
    pub needs: u8,
    /// Those in scope after its own have been bound, by number.
    pub names: Vec<&'a str>,
    pub continues: u8,
    pub leaves: u8,
}

/// The first mention of a variable, and whether it has another.
pub struct Binding<'a> {
    pub name: &'a Name,
    pub node: NodeId,
    pub call: CallId,
    pub is_compared: bool,
}

pub struct Block<'a> {
    pub arms: &'a [Arm],
    pub open: bool,
    pub first: bool,
    pub fork: PointId,
    pub join: PointId,
    /// The fork, and the points inside its arms.
    pub points: Vec<PointId>,
    pub place: Place,
}

/// A way to match no calls that the paper's conditions forbid.
pub struct EmptyMatch {
    pub kind: EmptyKind,
    pub place: Place,
    /// Where it can happen: before one of these, or else in the body that starts at `entry`.
    pub first: Vec<Position>,
    pub entry: PointId,
}

pub enum EmptyKind {
    /// Condition 3: two alternatives, of which this is the other.
    Choice(Place),
    /// Conditions 3 and 5.
    Repeat(Repeat),
    /// Condition 6.
    Arm,
}

#[derive(Default)]
pub struct Positions<'a> {
    pub calls: Vec<Call<'a>>,
    pub blocks: Vec<Block<'a>>,
    /// The policy starts at the first.
    pub points: Vec<Point>,
    pub empty_matches: Vec<EmptyMatch>,
    pub bindings: Vec<Binding<'a>>,
    /// Where a variable is bound that is one too many.
    pub excess: Vec<&'a Name>,
}

/// The name of a limit that a policy has passed, and its value.
pub struct TooLarge(pub &'static str, pub usize);

impl TooLarge {
    pub const FOLLOW_PAIRS: Self = Self("pairs of steps that can follow each other", crate::limits::FOLLOW_PAIRS);
}

impl<'a> Positions<'a> {
    pub(super) fn merge_equal_points(&mut self) {
        let mut ids = HashMap::new();
        let mut renamed = Vec::new();
        for mut point in std::mem::take(&mut self.points) {
            point.next.sort_unstable();
            point.next.dedup();
            renamed.push(*ids.entry(point).or_insert_with_key(|point: &Point| {
                self.points.push(point.clone());
                if let Some(block) = point.block {
                    self.blocks[block].points.push(self.points.len() - 1);
                }
                self.points.len() - 1
            }));
        }
        let calls =
            self.calls.iter_mut().flat_map(|call| call.exits.iter_mut().map(|(_, exit)| exit).chain([&mut call.entry]));
        let blocks = self.blocks.iter_mut().flat_map(|block| [&mut block.fork, &mut block.join]);
        let empties = self.empty_matches.iter_mut().map(|empty| &mut empty.entry);
        calls.chain(blocks).chain(empties).for_each(|point| *point = renamed[*point]);
    }

    pub fn calls_at(&self, point: PointId) -> impl Iterator<Item = CallId> {
        self.points[point]
            .next
            .iter()
            .filter_map(|position| if let Position::Call(call) = position { Some(*call) } else { None })
    }

    pub fn blocks_at(&self, point: PointId) -> impl Iterator<Item = BlockId> {
        self.points[point]
            .next
            .iter()
            .filter_map(|position| if let Position::Block(block) = position { Some(*block) } else { None })
    }

    /// The block and the arm that a call is in. Of arms that differ in their outcome alone, it is the first.
    pub fn arm_of(&self, call: CallId) -> Option<(BlockId, u8)> {
        let exit = &self.points[self.calls[call].exits.first()?.1];
        exit.block.zip(exit.arm)
    }

    /// The points of one body that can come after `start`, with it first.
    pub fn later_points(&self, start: PointId) -> Vec<PointId> {
        let (mut points, mut seen, mut done) = (vec![start], HashSet::from([start]), 0);
        while let Some(&point) = points.get(done) {
            let exits = self.calls_at(point).flat_map(|call| self.calls[call].exits.iter().map(|(_, exit)| *exit));
            let blocks = self.blocks_at(point).flat_map(|block| [self.blocks[block].fork, self.blocks[block].join]);
            points.extend(exits.chain(blocks).filter(|&next| seen.insert(next)));
            done += 1;
        }
        points
    }

    pub fn place(&self, position: Position) -> Place {
        match position {
            Position::Call(call) => self.calls[call].place,
            Position::Block(block) => self.blocks[block].place,
        }
    }
}
