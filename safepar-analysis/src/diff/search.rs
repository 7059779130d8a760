//! Runs the monitors of two versions side by side, over all executions.
//!
//! For each pair of bodies it finds every pair of endings that some call can have, each with a smallest such call.
//! That is a shortest-path search over the two frames, whose edges are the results for the bodies below; recursion
//! makes it a fixed point. Counts are cut at κ, so there are finitely many frames.
//!
//! Two calls are held open at a time, besides one that returns at once. That is enough: overlap matters only as a
//! fault, a body fails at its first fault, and so each version needs one open call. It is not enough where `..` may
//! take a call that finds no branch waiting for it, and there the search does not claim to be complete.

use super::alphabet::Alphabet;
use super::calls::{Body, Calls, Event, Side, Tried};
use super::frontier::{Frontier, Path};
use safepar_runtime::monitor::{Ending, Frame, Ledger, Salt, Scope, Step, Ticket, Verdict};
use safepar_runtime::tables::{Policy, StateId, members};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::rc::Rc;

const MAX_STEPS: usize = 1_500_000;
const MAX_DEPTH: usize = 300;
const MAX_HELD: usize = 2;
/// Branches that wait at one point. Without an upper bound on their arm there is no end to them.
const MAX_IDLE: u32 = 8;

/// A policy that watches a call.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Watcher {
    policy: usize,
    entry: StateId,
    strict: bool,
    ticket: Ticket,
    is_root: bool,
    scope: Option<Scope>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Monitor {
    frame: Frame,
    ledger: Option<Box<Ledger>>,
}

/// Something for each version, or `None` where it has been violated.
type Both<T> = [Option<Vec<T>>; 2];

#[derive(Clone, PartialEq, Eq, Hash)]
struct Context {
    watchers: Both<Watcher>,
    external: [bool; 2],
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Summary {
    reply: usize,
    /// For each watcher.
    endings: Both<Ending>,
}

const CALL_COST: u64 = 1000;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Held {
    watchers: Both<Watcher>,
    summary: Summary,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Position {
    frames: Both<Monitor>,
    held: Vec<Held>,
}

pub type Found = (Rc<Tried>, Rc<Body>);

type Summaries = BTreeMap<Summary, Rc<Body>>;

pub struct Search<'a> {
    sides: [Side; 2],
    alphabet: &'a Alphabet,
    calls: Calls<'a>,
    /// Those to try where no value is remembered.
    first_calls: Rc<[Rc<Tried>]>,
    known: HashMap<Context, Rc<Summaries>>,
    /// Contexts of this round: `false` while one is being searched.
    finished: HashMap<Context, bool>,
    used_unfinished: bool,
    grew: bool,
    steps: usize,
    complete: bool,
}

impl<'a> Search<'a> {
    /// For each version a call that only it allows; and whether the search was complete.
    pub fn run(sides: [Side; 2], alphabet: &'a Alphabet) -> ([Option<Found>; 2], bool) {
        let hard = |policy: &Policy| {
            policy
                .blocks
                .iter()
                .any(|block| !block.points.is_empty() && (block.open || policy.state(block.join).open.is_some()))
        };
        let calls = Calls::new(sides, alphabet);
        let (first_calls, are_all) = calls.given(&BTreeSet::new());
        let complete = alphabet.complete
            && calls.are_complete
            && are_all
            && !sides.iter().flat_map(|side| side.members()).any(|(_, policy)| hard(policy));
        let mut search = Self {
            sides,
            alphabet,
            calls,
            first_calls: first_calls.into(),
            known: HashMap::new(),
            finished: HashMap::new(),
            used_unfinished: false,
            grew: false,
            steps: 0,
            complete,
        };
        let outside = Context { watchers: [Some(Vec::new()), Some(Vec::new())], external: [false; 2] };
        let mut found: [Option<Found>; 2] = [None, None];
        loop {
            for call in search.first_calls.clone().iter() {
                let context = search.start(&outside, &mut [Some(Vec::new()), Some(Vec::new())], call, true);
                for (summary, body) in search.summaries(&context, 0).iter() {
                    for side in
                        (0..2).filter(|&side| summary.endings[side].is_some() && summary.endings[1 - side].is_none())
                    {
                        if found[side]
                            .as_ref()
                            .is_none_or(|(other, best)| body.cost + call.oddness < best.cost + other.oddness)
                        {
                            found[side] = Some((call.clone(), body.clone()));
                        }
                    }
                }
            }
            search.finished.clear();
            if !(std::mem::take(&mut search.used_unfinished) & std::mem::take(&mut search.grew))
                || search.steps > MAX_STEPS
            {
                return (found, search.complete);
            }
        }
    }

    fn policy(&self, side: usize, watcher: Watcher) -> &'static Policy {
        &self.sides[side].rules.policies[watcher.policy]
    }

    /// Starts a call in both versions, and returns what watches it.
    fn start(&self, context: &Context, frames: &mut Both<Monitor>, call: &Tried, is_outermost: bool) -> Context {
        let apis = self.alphabet.letters[call.letter].apis;
        let watchers = [0, 1].map(|side| {
            let (Side { rules, policies, protects }, api) = (self.sides[side], apis[side]);
            let (mut below, mut vouched, mut violated) = (Vec::new(), false, false);
            let watching = context.watchers[side].iter().flatten().zip(frames[side].as_mut()?);
            let particulars = &call.particulars[side];
            let readings = || [api].into_iter().chain(particulars.doubts.iter().copied());
            let visible = readings().find(|&api| !rules.is_ignored(api)).filter(|_| !context.external[side]);
            for ((&watcher, Monitor { frame, ledger }), api) in
                watching.filter_map(|watching| Some((watching, visible?)))
            {
                match frame.call(self.policy(side, watcher), api, particulars, ledger.as_deref_mut()) {
                    Step::Watch(watch) => {
                        below.push(Watcher {
                            entry: watch.entry,
                            strict: watcher.strict && !watch.optional,
                            ticket: watch.ticket,
                            is_root: false,
                            scope: watch.scope,
                            ..watcher
                        });
                        vouched |= watch.vouches;
                    }
                    Step::Fault(_) => violated |= watcher.strict,
                    _ => {}
                }
            }
            let carried = below.iter().fold(0, |set, watcher| set | 1 << watcher.policy);
            let roots = readings().fold(0, |set, api| set | rules.root_of(api));
            for policy in members(roots & policies & !carried).filter(|_| is_outermost || protects) {
                match rules.policies[policy].start_run(api, particulars, (Salt::default(), false)) {
                    Some(Ok(watch)) => below.push(Watcher {
                        policy,
                        entry: watch.entry,
                        strict: !protects,
                        ticket: watch.ticket,
                        is_root: true,
                        scope: watch.scope,
                    }),
                    _ => violated |= !protects,
                }
            }
            violated |= protects && readings().any(|api| rules.protection(api).is_some()) && !vouched;
            if violated {
                frames[side] = None;
            }
            (!violated).then_some(below)
        });
        Context { watchers, external: [0, 1].map(|side| self.sides[side].rules.is_external(apis[side])) }
    }

    fn returned(&self, context: &Context, frames: &mut Both<Monitor>, held: &Held) {
        for (side, frames) in frames.iter_mut().enumerate() {
            let answer = self.alphabet.replies[held.summary.reply].answers[side];
            let mut violated = false;
            for (&watcher, Monitor { frame, ledger }) in
                context.watchers[side].iter().flatten().zip(frames.iter_mut().flatten())
            {
                let mut below = held.watchers[side].iter().flatten().zip(held.summary.endings[side].iter().flatten());
                if let Some((below, &ending)) =
                    below.find(|(below, _)| below.policy == watcher.policy && !below.is_root)
                {
                    frame.returned(
                        self.policy(side, watcher),
                        (below.entry, below.ticket),
                        ending,
                        answer,
                        ledger.as_deref_mut(),
                    );
                    violated |= watcher.strict && frame.has_failed();
                }
            }
            frames.take_if(|_| violated);
        }
    }

    fn answer(&self, context: &Context, frames: &Both<Monitor>, reply: usize) -> Summary {
        let endings = [0, 1].map(|side| {
            let answer = self.alphabet.replies[reply].answers[side];
            let end = |(&watcher, Monitor { frame, .. }): (&Watcher, &Monitor)| {
                let policy = self.policy(side, watcher);
                let ending = if context.external[side] {
                    policy.external_ending(watcher.entry)
                } else {
                    frame.clone().answer(policy, answer).0
                };
                let wrong_outcome =
                    watcher.is_root && policy.finish_run(watcher.ticket.site, ending, answer).0 == Verdict::Violated;
                (!(watcher.strict && (matches!(ending, Ending::Failed(_)) || wrong_outcome))).then_some(ending)
            };
            context.watchers[side].iter().flatten().zip(frames[side].as_ref()?).map(end).collect()
        });
        Summary { reply, endings }
    }

    fn summaries(&mut self, context: &Context, depth: usize) -> Rc<Summaries> {
        // Where a call returns to is its caller's business, unless it is a root.
        let mut context = context.clone();
        context
            .watchers
            .iter_mut()
            .flatten()
            .flatten()
            .filter(|watcher| !watcher.is_root)
            .for_each(|watcher| watcher.ticket = Ticket::default());
        match self.finished.get(&context) {
            Some(finished) => self.used_unfinished |= !finished,
            None if depth > MAX_DEPTH => self.complete = false,
            None => {
                self.finished.insert(context.clone(), false);
                let mut summaries = self.search(&context, depth);
                let before = self.known.remove(&context).unwrap_or_default();
                self.grew |= summaries.keys().any(|summary| !before.contains_key(summary));
                before
                    .iter()
                    .for_each(|(summary, body)| _ = summaries.entry(summary.clone()).or_insert_with(|| body.clone()));
                self.known.insert(context.clone(), Rc::new(summaries));
                self.finished.insert(context.clone(), true);
            }
        }
        self.known.get(&context).cloned().unwrap_or_default()
    }

    fn search(&mut self, context: &Context, depth: usize) -> Summaries {
        let frames = [0, 1].map(|side| {
            let monitor = |&watcher: &Watcher| Monitor {
                frame: Frame::new(watcher.entry),
                ledger: self
                    .policy(side, watcher)
                    .has_values()
                    .then(|| Box::new(Ledger::new(watcher.scope.unwrap_or_default()))),
            };
            context.watchers[side].as_ref().map(|watchers| watchers.iter().map(monitor).collect())
        });
        let mut frontier = Frontier::new();
        frontier.add(0, Position { frames, held: Vec::new() }, Path::default());
        let calls_matter = context.external != [true; 2]
            && (self.sides[0].protects || context.watchers.iter().flatten().any(|watchers| !watchers.is_empty()));
        let mut summaries = Summaries::new();
        while let Some((cost, position, path)) = frontier.next() {
            for reply in 0..self.alphabet.replies.len() {
                let (summary, cost) =
                    (self.answer(context, &position.frames, reply), cost.saturating_add(reply.min(1) as u64));
                if summary.endings != [None, None] && summaries.get(&summary).is_none_or(|body| cost < body.cost) {
                    summaries.insert(summary, Rc::new(Body { events: frontier.events(&path), reply, cost }));
                }
            }
            if position.frames == [None, None] {
                continue;
            }
            if self.steps > MAX_STEPS
                || position.frames.iter().flatten().flatten().any(|monitor| monitor.frame.most_idle() > MAX_IDLE)
            {
                self.complete = false;
            } else if calls_matter {
                self.expand(context, (cost, &position, &path), depth, &mut frontier);
            }
        }
        summaries
    }

    fn calls_from(&mut self, position: &Position) -> Rc<[Rc<Tried>]> {
        if !self.calls.have_values() {
            return self.first_calls.clone();
        }
        let ledgers = position.frames.iter().flatten().flatten().flat_map(|monitor| &monitor.ledger);
        let tickets = position
            .held
            .iter()
            .flat_map(|held| held.watchers.iter().flatten().flatten())
            .map(|watcher| watcher.ticket);
        let remembered =
            ledgers.flat_map(|ledger| ledger.digests()).chain(tickets.flat_map(|ticket| [ticket.leaves, ticket.by]));
        let (calls, are_all) = self.calls.given(&remembered.collect());
        self.complete &= are_all;
        calls.into()
    }

    /// With values there are too many calls to hold a second for a monitor that has one out already.
    fn is_worth_holding(&self, call: &Context, held: &[Held]) -> bool {
        let has_one_out = |side: usize, policy| {
            let mut watchers = held.iter().flat_map(|held| held.watchers[side].iter().flatten());
            watchers.any(|other| other.policy == policy && !other.is_root && other.ticket.first.is_none())
        };
        let needs_it = |side: usize| {
            let mut waiting = call.watchers[side].iter().flatten().filter(|watcher| !watcher.is_root);
            waiting.any(|watcher| !self.calls.have_values() || !has_one_out(side, watcher.policy))
        };
        held.len() < MAX_HELD && (needs_it(0) || needs_it(1))
    }

    fn expand(
        &mut self,
        context: &Context,
        (cost, position, path): (u64, &Position, &Path),
        depth: usize,
        frontier: &mut Frontier<Position>,
    ) {
        for index in 0..position.held.len() {
            let (mut next, mut path) = (position.clone(), path.clone());
            let held = next.held.remove(index);
            self.returned(context, &mut next.frames, &held);
            let call = path.held.remove(index);
            let path = frontier.extend(path, Event::Return(call));
            frontier.add(cost, next, path);
        }
        // A position with ledgers takes several times the memory.
        let weight = if self.calls.have_values() { 3 } else { 1 };
        let mut seen = HashSet::new();
        for call in self.calls_from(position).iter() {
            let mut started = position.clone();
            let below = self.start(context, &mut started.frames, call, false);
            self.steps += 1;
            // Many values come to the same.
            let is_new = !self.calls.have_values() || seen.insert((started.frames.clone(), below.clone()));
            if below.watchers == [None, None] || !is_new {
                continue;
            }
            let is_worth_holding = self.is_worth_holding(&below, &position.held);
            // What a call's body was given is nothing to its return.
            let mut waited_for = below.watchers.clone();
            waited_for.iter_mut().flatten().flatten().for_each(|watcher| watcher.scope = None);
            for (summary, body) in self.summaries(&below, depth + 1).iter() {
                self.steps += weight;
                let mut next = started.clone();
                next.frames
                    .iter_mut()
                    .zip(&summary.endings)
                    .filter(|(_, endings)| endings.is_none())
                    .for_each(|(frames, _)| *frames = None);
                let (held, cost) = (
                    Held { watchers: waited_for.clone(), summary: summary.clone() },
                    cost.saturating_add(body.cost).saturating_add(CALL_COST + call.oddness),
                );
                let mut path = frontier.extend(
                    Path { started: path.started + 1, ..path.clone() },
                    Event::Start(call.clone(), body.clone()),
                );
                if is_worth_holding {
                    let mut holding = (next.clone(), path.clone());
                    holding.0.held.push(held.clone());
                    holding.1.held.push(path.started - 1);
                    frontier.add(cost.saturating_add(2), holding.0, holding.1);
                }
                self.returned(context, &mut next.frames, &held);
                path = frontier.extend(path.clone(), Event::Return(path.started - 1));
                frontier.add(cost, next, path);
            }
        }
    }
}
