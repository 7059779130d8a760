//! Glushkov's construction: the paper's First, Last and Follow sets, over the calls and blocks of one policy.
//!
//! A *position* is one occurrence of a call or a block. A *point* is a place between positions, known by its Follow
//! set; the points become the states. Each body is built once however many calls have it, which is what makes
//! recursion finite.

use crate::diagnostic::Place;
use crate::limits;
use crate::resolve::module::{Arm, Expr, Label, Module, NodeId};
use crate::syntax::ast::Repeat;
use safepar_runtime::tables::{ApiId, OutcomeId};
use std::collections::HashMap;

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
    pub label: &'a Label,
    /// The APIs that it stands for, sorted.
    pub apis: Vec<ApiId>,
    pub entry: PointId,
    pub exits: Vec<(Option<OutcomeId>, PointId)>,
    /// Where the body that it is in names it: for a call inside a `let`, the use of the `let`.
    pub place: Place,
    pub line: usize,
}

pub struct Block<'a> {
    pub arms: &'a [Arm],
    pub open: bool,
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
}

/// The name of a limit that a policy has passed, and its value.
pub struct TooLarge(pub &'static str, pub usize);

#[derive(Default)]
struct Sets {
    first: Vec<Position>,
    last: Vec<PointId>,
    nullable: bool,
}

#[derive(Clone, Copy)]
struct Scope {
    entry: PointId,
    arm: Option<(BlockId, u8)>,
    used_at: Option<Place>,
}

struct Builder<'a> {
    module: &'a Module,
    positions: Positions<'a>,
    entries: HashMap<NodeId, PointId>,
    unbuilt: Vec<(NodeId, PointId)>,
    follow_pairs: usize,
}

impl<'a> Positions<'a> {
    pub fn new(module: &'a Module, root: NodeId) -> Result<Self, TooLarge> {
        let mut builder = Builder {
            module,
            positions: Self::default(),
            entries: HashMap::new(),
            unbuilt: Vec::new(),
            follow_pairs: 0,
        };
        builder.entry(root);
        while let Some((body, entry)) = builder.unbuilt.pop() {
            let sets = builder.visit(body, Scope { entry, arm: None, used_at: None })?;
            builder.end(&sets.last);
            builder.positions.points[entry] = Point { next: sets.first, ends: sets.nullable, block: None, arm: None };
        }
        builder.positions.merge_equal_points();
        Ok(builder.positions)
    }

    fn merge_equal_points(&mut self) {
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

    pub fn place(&self, position: Position) -> Place {
        match position {
            Position::Call(call) => self.calls[call].place,
            Position::Block(block) => self.blocks[block].place,
        }
    }
}

impl<'a> Builder<'a> {
    fn point(&mut self, arm: Option<(BlockId, u8)>) -> PointId {
        let (block, arm) = arm.unzip();
        self.positions.points.push(Point { block, arm, ..Point::default() });
        self.positions.points.len() - 1
    }

    fn entry(&mut self, body: NodeId) -> PointId {
        let body = self.module.definition(body);
        self.entries.get(&body).copied().unwrap_or_else(|| {
            let entry = self.point(None);
            self.entries.insert(body, entry);
            self.unbuilt.push((body, entry));
            entry
        })
    }

    fn end(&mut self, last: &[PointId]) {
        last.iter().for_each(|&point| self.positions.points[point].ends = true);
    }

    fn follow(&mut self, last: &[PointId], first: &[Position]) -> Result<(), TooLarge> {
        self.follow_pairs += last.len() * first.len();
        if self.follow_pairs > limits::FOLLOW_PAIRS {
            return Err(TooLarge("pairs of steps that can follow each other", limits::FOLLOW_PAIRS));
        }
        last.iter().for_each(|&point| self.positions.points[point].next.extend(first));
        Ok(())
    }

    fn place(&self, id: NodeId, scope: Scope) -> Place {
        scope.used_at.unwrap_or(self.module.node(id).place)
    }

    fn note_empty(&mut self, kind: EmptyKind, id: NodeId, first: &[Position], scope: Scope) {
        self.positions.empty_matches.push(EmptyMatch {
            kind,
            place: self.module.node(id).place,
            first: first.to_vec(),
            entry: scope.entry,
        });
    }

    fn visit(&mut self, id: NodeId, scope: Scope) -> Result<Sets, TooLarge> {
        if self.positions.points.len() > limits::STATES {
            return Err(TooLarge("states", limits::STATES));
        }
        let mut sets = Sets::default();
        match &self.module.node(id).expr {
            Expr::Never | Expr::Broken => {}
            Expr::Use(inner) => sets = self.visit(*inner, Scope { used_at: Some(self.place(id, scope)), ..scope })?,
            Expr::Call { label, body, cases } => sets = self.call(id, label, *body, cases, scope)?,
            Expr::Block { arms, open } => sets = self.block(id, arms, *open, scope)?,
            Expr::Sequence(steps) => {
                sets.nullable = true;
                for &step in steps {
                    let step = self.visit(step, scope)?;
                    self.follow(&sets.last, &step.first)?;
                    sets.first.extend(step.first.iter().filter(|_| sets.nullable));
                    sets.last.retain(|_| step.nullable);
                    sets.last.extend(step.last);
                    sets.nullable &= step.nullable;
                }
            }
            Expr::Choice(options) => {
                let mut nullable = Vec::new();
                for &option in options {
                    let Sets { first, last, nullable: is_nullable } = self.visit(option, scope)?;
                    nullable.extend(is_nullable.then_some(option));
                    sets.first.extend(first);
                    sets.last.extend(last);
                }
                sets.nullable = !nullable.is_empty();
                if let [first, second, ..] = nullable[..] {
                    self.note_empty(EmptyKind::Choice(self.module.node(first).place), second, &sets.first, scope);
                }
            }
            Expr::Repeat(inner, repeat) => {
                sets = self.visit(*inner, scope)?;
                if sets.nullable {
                    self.note_empty(EmptyKind::Repeat(*repeat), id, &sets.first, scope);
                } else if *repeat != Repeat::Optional {
                    self.follow(&sets.last, &sets.first)?;
                }
                sets.nullable |= *repeat != Repeat::Plus;
            }
        }
        Ok(sets)
    }

    fn call(
        &mut self,
        id: NodeId,
        label: &'a Label,
        body: NodeId,
        cases: &[(Option<OutcomeId>, NodeId)],
        scope: Scope,
    ) -> Result<Sets, TooLarge> {
        let (call, entry) = (self.positions.calls.len(), self.entry(body));
        let (place, line) = (self.place(id, scope), self.module.node(id).place.line());
        self.positions.calls.push(Call { label, apis: Vec::new(), entry, exits: Vec::new(), place, line });
        let mut last = Vec::new();
        for &(outcome, next) in cases {
            let exit = self.point(scope.arm);
            self.positions.calls[call].exits.push((outcome, exit));
            let next = self.visit(next, scope)?;
            self.follow(&[exit], &next.first)?;
            last.extend(next.last.into_iter().chain(next.nullable.then_some(exit)));
        }
        Ok(Sets { first: vec![Position::Call(call)], last, nullable: false })
    }

    /// On words a block is never nullable: it has a fork and a join even with no branch.
    fn block(&mut self, id: NodeId, arms: &'a [Arm], open: bool, scope: Scope) -> Result<Sets, TooLarge> {
        let (block, fork, join) = (self.positions.blocks.len(), self.point(None), self.point(scope.arm));
        self.positions.points[fork].block = Some(block);
        self.positions.blocks.push(Block { arms, open, fork, join, points: Vec::new(), place: self.place(id, scope) });
        for (index, arm) in (0..).zip(arms) {
            let branch = self.visit(arm.branch, Scope { arm: Some((block, index)), ..scope })?;
            if branch.nullable {
                self.note_empty(EmptyKind::Arm, arm.branch, &[Position::Block(block)], scope);
            }
            self.follow(&[fork], &branch.first)?;
            self.end(&branch.last);
        }
        Ok(Sets { first: vec![Position::Block(block)], last: vec![join], nullable: false })
    }
}
