//! Glushkov's construction of a policy's [`Positions`].
//!
//! Each body is built once for each list of variables that it is used with, however many calls have it. That is what
//! makes recursion finite.

use super::positions::{
    Binding, Block, BlockId, Call, CallId, EmptyKind, EmptyMatch, Point, PointId, Position, Positions, TooLarge,
    Variables,
};
use super::siblings;
use crate::diagnostic::Place;
use crate::limits;
use crate::resolve::module::{Arm, Expr, Module, NodeId};
use crate::syntax::ast::{Argument, Repeat, Term};
use safepar_runtime::tables::{MAX_VARIABLES, OutcomeId, Test};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

#[derive(Default)]
struct Sets {
    first: Vec<Position>,
    last: Vec<PointId>,
    nullable: bool,
    /// How many variables the late branches of a `par first` in it may still compare. No later one may take their place.
    pinned: usize,
}

#[derive(Clone, Copy)]
struct Context {
    entry: PointId,
    arm: Option<(BlockId, u8)>,
    used_at: Option<Place>,
    /// How many variables were bound before the arm.
    outer: usize,
    bans: bool,
    is_banned: bool,
}

/// A variable in scope. One that the caller has bound has no binding here.
#[derive(Clone, Copy)]
struct Variable<'a> {
    name: &'a str,
    binding: Option<usize>,
}

/// A body, the variables that it sees, and whether it is below a ban.
type Body<'a> = (NodeId, Vec<&'a str>, bool);

/// What a body has in it, at any depth.
#[derive(Default)]
struct Contents<'a> {
    variables: HashSet<&'a str>,
    names_protected: bool,
}

struct Builder<'a> {
    module: &'a Module,
    positions: Positions<'a>,
    entries: HashMap<Body<'a>, PointId>,
    unbuilt: Vec<(Body<'a>, PointId)>,
    /// `None` if nothing in the policy makes one use of a body differ from another.
    contents: Option<HashMap<NodeId, Rc<Contents<'a>>>>,
    follow_pairs: usize,
}

impl<'a> Contents<'a> {
    fn of(module: &'a Module, body: NodeId) -> Self {
        let mut contents = Self::default();
        for id in module.reachable([body], true) {
            let Expr::Call { label, arguments, .. } = &module.node(id).expr else { continue };
            contents.names_protected |= label.named().iter().any(|api| module.apis[api.index()].protection.is_some());
            contents.variables.extend(arguments.iter().filter_map(|argument| match &argument.term {
                Term::Variable(name) => Some(name.text.as_str()),
                Term::Constant(_) => None,
            }));
        }
        contents
    }
}

pub fn positions(module: &Module, root: NodeId) -> Result<Positions<'_>, TooLarge> {
    let whole = Contents::of(module, root);
    let contents = (whole.names_protected || !whole.variables.is_empty()).then(HashMap::new);
    let (positions, entries, unbuilt) = Default::default();
    let mut builder = Builder { module, positions, entries, unbuilt, contents, follow_pairs: 0 };
    builder.entry((root, Vec::new(), false));
    while let Some(((body, names, is_banned), entry)) = builder.unbuilt.pop() {
        let mut scope = names.into_iter().map(|name| Variable { name, binding: None }).collect();
        let context = Context { entry, arm: None, used_at: None, outer: MAX_VARIABLES, bans: false, is_banned };
        let sets = builder.visit(body, context, &mut scope)?;
        builder.end(&sets.last);
        builder.positions.points[entry] = Point { next: sets.first, ends: sets.nullable, block: None, arm: None };
    }
    builder.positions.merge_equal_points();
    Ok(builder.positions)
}

impl<'a> Builder<'a> {
    fn point(&mut self, arm: Option<(BlockId, u8)>) -> PointId {
        let (block, arm) = arm.unzip();
        self.positions.points.push(Point { block, arm, ..Point::default() });
        self.positions.points.len() - 1
    }

    fn entry(&mut self, (body, names, is_banned): Body<'a>) -> PointId {
        let body = (self.module.definition(body), names, is_banned);
        self.entries.get(&body).copied().unwrap_or_else(|| {
            let entry = self.point(None);
            self.entries.insert(body.clone(), entry);
            self.unbuilt.push((body, entry));
            entry
        })
    }

    fn contents(&mut self, body: NodeId) -> Rc<Contents<'a>> {
        let Some(known) = &mut self.contents else { return Rc::default() };
        known.entry(body).or_insert_with(|| Rc::new(Contents::of(self.module, body))).clone()
    }

    fn end(&mut self, last: &[PointId]) {
        last.iter().for_each(|&point| self.positions.points[point].ends = true);
    }

    fn follow(&mut self, last: &[PointId], first: &[Position]) -> Result<(), TooLarge> {
        self.follow_pairs += last.len() * first.len();
        if self.follow_pairs > limits::FOLLOW_PAIRS {
            return Err(TooLarge::FOLLOW_PAIRS);
        }
        last.iter().for_each(|&point| self.positions.points[point].next.extend(first));
        Ok(())
    }

    fn place(&self, id: NodeId, context: Context) -> Place {
        context.used_at.unwrap_or(self.module.node(id).place)
    }

    fn note_empty(&mut self, kind: EmptyKind, id: NodeId, first: &[Position], context: Context) {
        let (place, first) = (self.module.node(id).place, first.to_vec());
        self.positions.empty_matches.push(EmptyMatch { kind, place, first, entry: context.entry });
    }

    /// Visits a part whose variables end with it.
    fn visit_apart(&mut self, id: NodeId, context: Context, scope: &[Variable<'a>]) -> Result<Sets, TooLarge> {
        self.visit(id, context, &mut scope.to_vec())
    }

    /// Adds to `scope` the variables that later steps see.
    fn visit(&mut self, id: NodeId, context: Context, scope: &mut Vec<Variable<'a>>) -> Result<Sets, TooLarge> {
        if self.positions.points.len() > limits::STATES {
            return Err(TooLarge("states", limits::STATES));
        }
        let mut sets = Sets::default();
        match &self.module.node(id).expr {
            Expr::Never | Expr::Broken => {}
            Expr::Use(inner) => {
                sets = self.visit(*inner, Context { used_at: Some(self.place(id, context)), ..context }, scope)?;
            }
            Expr::Call { label, arguments, body, cases } => {
                let (variables, entry) = self.tie((id, arguments), *body, context, scope);
                let (place, line) = (self.place(id, context), self.module.node(id).place.line());
                let Context { bans, is_banned, .. } = context;
                let (call, (apis, exits)) = (self.positions.calls.len(), Default::default());
                self.positions.calls.push(Call {
                    node: id,
                    label,
                    apis,
                    entry,
                    exits,
                    place,
                    line,
                    bans,
                    is_banned,
                    variables,
                });
                sets = self.cases(call, cases, context, scope)?;
            }
            Expr::Block { arms, open, first } => sets = self.block(id, arms, (*open, *first), context, scope)?,
            Expr::Sequence(steps) => {
                sets.nullable = true;
                for &step in steps {
                    let step = self.visit(step, context, scope)?;
                    self.follow(&sets.last, &step.first)?;
                    sets.first.extend(step.first.iter().filter(|_| sets.nullable));
                    sets.last.retain(|_| step.nullable);
                    sets.last.extend(step.last);
                    sets.nullable &= step.nullable;
                    sets.pinned = sets.pinned.max(step.pinned);
                    scope.resize(scope.len().max(sets.pinned), Variable { name: "", binding: None });
                }
            }
            Expr::Choice(options) => {
                let mut nullable = Vec::new();
                for &option in options {
                    let Sets { first, last, nullable: is_nullable, pinned } =
                        self.visit_apart(option, context, scope)?;
                    nullable.extend(is_nullable.then_some(option));
                    sets.first.extend(first);
                    sets.last.extend(last);
                    sets.pinned = sets.pinned.max(pinned);
                }
                sets.nullable = !nullable.is_empty();
                if let [first, second, ..] = nullable[..] {
                    self.note_empty(EmptyKind::Choice(self.module.node(first).place), second, &sets.first, context);
                }
            }
            Expr::Repeat(inner, repeat) => {
                sets = self.visit_apart(*inner, context, scope)?;
                if sets.nullable {
                    self.note_empty(EmptyKind::Repeat(*repeat), id, &sets.first, context);
                } else if *repeat != Repeat::Optional {
                    self.follow(&sets.last, &sets.first)?;
                }
                sets.nullable |= *repeat != Repeat::Plus;
            }
        }
        Ok(sets)
    }

    /// Binds a call's variables. Returns them, and where its body starts.
    fn tie(
        &mut self,
        (node, arguments): (NodeId, &'a [Argument]),
        body: NodeId,
        context: Context,
        scope: &mut Vec<Variable<'a>>,
    ) -> (Variables<'a>, PointId) {
        let (mut variables, mut compared) = (Variables::default(), 0u8);
        let of_branch = (context.outer..scope.len()).fold(0u8, |set, index| set | 1 << index);
        for Argument { value, term } in arguments {
            let name = match term {
                Term::Variable(name) => name,
                Term::Constant(text) => {
                    variables.checks.push((&value.text, Test::IsConstant, text));
                    continue;
                }
            };
            let test = match scope.iter().position(|variable| variable.name == name.text) {
                Some(index) if (of_branch & !compared) >> index & 1 == 1 => Test::Recalls(index as u8),
                Some(index) => Test::Equals(index as u8),
                None if scope.len() == MAX_VARIABLES => {
                    self.positions.excess.push(name);
                    continue;
                }
                None => {
                    scope.push(Variable { name: &name.text, binding: Some(self.positions.bindings.len()) });
                    let call = self.positions.calls.len();
                    self.positions.bindings.push(Binding { name, node, call, is_compared: false });
                    Test::Binds(scope.len() as u8 - 1)
                }
            };
            if let Test::Recalls(index) | Test::Equals(index) = test {
                compared |= 1 << index;
            }
            variables.checks.push((&value.text, test, &name.text));
        }
        let contents = self.contents(body);
        for (index, variable) in scope.iter().enumerate() {
            variables.passes |= u8::from(contents.variables.contains(variable.name)) << index;
            if let Some(binding) = variable.binding.filter(|_| (compared | variables.passes) >> index & 1 == 1) {
                self.positions.bindings[binding].is_compared = true;
            }
        }
        variables.needs = (compared | variables.passes) & of_branch;
        variables.names = scope.iter().map(|variable| variable.name).collect();
        let seen = if contents.variables.is_empty() { Vec::new() } else { variables.names.clone() };
        let entry = self.entry((body, seen, context.is_banned && contents.names_protected));
        (variables, entry)
    }

    /// Gives a call its exits, and returns the sets of the call with its cases.
    fn cases(
        &mut self,
        call: CallId,
        cases: &[(Option<OutcomeId>, NodeId)],
        context: Context,
        scope: &[Variable<'a>],
    ) -> Result<Sets, TooLarge> {
        let mut sets = Sets { first: vec![Position::Call(call)], ..Sets::default() };
        for &(outcome, next) in cases {
            let exit = self.point(context.arm);
            self.positions.calls[call].exits.push((outcome, exit));
            let next = self.visit_apart(next, context, scope)?;
            self.follow(&[exit], &next.first)?;
            sets.last.extend(next.last.into_iter().chain(next.nullable.then_some(exit)));
            sets.pinned = sets.pinned.max(next.pinned);
        }
        Ok(sets)
    }

    /// On words a block is never nullable: it has a fork and a join even with no branch.
    fn block(
        &mut self,
        id: NodeId,
        arms: &'a [Arm],
        (open, first): (bool, bool),
        context: Context,
        scope: &[Variable<'a>],
    ) -> Result<Sets, TooLarge> {
        let (block, fork, join) = (self.positions.blocks.len(), self.point(None), self.point(context.arm));
        self.positions.points[fork].block = Some(block);
        let place = self.place(id, context);
        self.positions.blocks.push(Block { arms, open, first, fork, join, points: Vec::new(), place });
        let (eldest, mut first_calls) = (siblings::eldest(self.module, arms), Vec::new());
        for (index, arm) in arms.iter().enumerate() {
            first_calls.push(self.positions.calls.len());
            // One call stands for all arms that differ in their outcome alone.
            let bans = arms.iter().zip(&eldest).all(|(arm, &of)| of != eldest[index] || arm.bounds.max == Some(0));
            let is_banned = context.is_banned || bans;
            let context = Context { arm: Some((block, index as u8)), outer: scope.len(), bans, is_banned, ..context };
            if eldest[index] != index
                && let Expr::Call { cases, .. } = &self.module.node(self.module.definition(arm.branch)).expr
            {
                let branch = self.cases(first_calls[eldest[index]], cases, context, scope)?;
                self.end(&branch.last);
                continue;
            }
            let branch = self.visit_apart(arm.branch, context, scope)?;
            if branch.nullable {
                self.note_empty(EmptyKind::Arm, arm.branch, &[Position::Block(block)], context);
            }
            self.follow(&[fork], &branch.first)?;
            self.end(&branch.last);
        }
        let pinned = if first && !self.contents(id).variables.is_empty() { scope.len() } else { 0 };
        Ok(Sets { first: vec![Position::Block(block)], last: vec![join], nullable: false, pinned })
    }
}
