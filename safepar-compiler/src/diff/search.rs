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
use super::frontier::{Frontier, Path};
use safepar_runtime::monitor::{Ending, Frame, Step, Ticket, Verdict};
use safepar_runtime::tables::{Policy, Rules, StateId, members};
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

const MAX_STEPS: usize = 1_500_000;
const MAX_DEPTH: usize = 300;
const MAX_HELD: usize = 2;
/// Branches that wait at one point. Without an upper bound on their arm there is no end to them.
const MAX_IDLE: u32 = 8;

#[derive(Clone, Copy)]
pub struct Side {
    pub rules: &'static Rules,
    pub policies: u64,
    /// Only unvouched calls count against an execution, and runs start at any depth.
    pub protects: bool,
}

impl Side {
    pub fn members(self) -> impl Iterator<Item = (usize, &'static Policy)> {
        members(self.policies).map(move |index| (index, &self.rules.policies[index]))
    }
}

/// A policy that watches a call.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Watcher {
    policy: usize,
    entry: StateId,
    strict: bool,
    ticket: Ticket,
    is_root: bool,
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

pub enum Event {
    Start(usize, Rc<Body>),
    /// Of the call that was this one to start.
    Return(usize),
}

pub struct Body {
    pub events: Vec<Rc<Event>>,
    pub reply: usize,
    /// Smallest first: calls, then overlaps and errors.
    cost: u64,
}

const CALL_COST: u64 = 1000;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Held {
    watchers: Both<Watcher>,
    summary: Summary,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Position {
    frames: Both<Frame>,
    held: Vec<Held>,
}

/// A call: its letter and its body.
pub type Found = (usize, Rc<Body>);

type Summaries = BTreeMap<Summary, Rc<Body>>;

pub struct Search<'a> {
    sides: [Side; 2],
    alphabet: &'a Alphabet,
    known: HashMap<Context, Rc<Summaries>>,
    /// Contexts of this round: `false` while one is being searched.
    finished: HashMap<Context, bool>,
    used_unfinished: bool,
    grew: bool,
    steps: usize,
    complete: bool,
}

impl<'a> Search<'a> {
    /// For each version a call, with its letter, that only it allows; and whether the search was complete.
    pub fn run(sides: [Side; 2], alphabet: &'a Alphabet) -> ([Option<Found>; 2], bool) {
        let hard = |policy: &Policy| {
            policy
                .blocks
                .iter()
                .any(|block| !block.points.is_empty() && (block.open || policy.state(block.join).open.is_some()))
        };
        let complete =
            alphabet.complete && !sides.iter().flat_map(|side| side.members()).any(|(_, policy)| hard(policy));
        let mut search = Self {
            sides,
            alphabet,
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
            for letter in 0..alphabet.letters.len() {
                let context = search.start(&outside, &mut [Some(Vec::new()), Some(Vec::new())], letter, true);
                for (summary, body) in search.summaries(&context, 0).iter() {
                    for side in
                        (0..2).filter(|&side| summary.endings[side].is_some() && summary.endings[1 - side].is_none())
                    {
                        if found[side].as_ref().is_none_or(|(_, best)| body.cost < best.cost) {
                            found[side] = Some((letter, body.clone()));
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
    fn start(&self, context: &Context, frames: &mut Both<Frame>, letter: usize, is_outermost: bool) -> Context {
        let apis = self.alphabet.letters[letter].apis;
        let watchers = [0, 1].map(|side| {
            let (Side { rules, policies, protects }, api) = (self.sides[side], apis[side]);
            let (mut below, mut vouched, mut violated) = (Vec::new(), false, false);
            let watching = context.watchers[side].iter().flatten().zip(frames[side].as_mut()?);
            for (&watcher, frame) in watching.filter(|_| !rules.is_ignored(api) && !context.external[side]) {
                match frame.call(self.policy(side, watcher), api) {
                    Step::Watch(watch) => {
                        below.push(Watcher {
                            entry: watch.entry,
                            strict: watcher.strict && !watch.optional,
                            ticket: watch.ticket,
                            is_root: false,
                            ..watcher
                        });
                        vouched |= watch.vouches;
                    }
                    Step::Fault(_) => violated |= watcher.strict,
                    _ => {}
                }
            }
            let carried = below.iter().fold(0, |set, watcher| set | 1 << watcher.policy);
            for policy in members(rules.root_of(api) & policies & !carried).filter(|_| is_outermost || protects) {
                match rules.policies[policy].start_run(api) {
                    Some(Ok(watch)) => below.push(Watcher {
                        policy,
                        entry: watch.entry,
                        strict: !protects,
                        ticket: watch.ticket,
                        is_root: true,
                    }),
                    _ => violated |= !protects,
                }
            }
            violated |= protects && rules.protection(api).is_some() && !vouched;
            if violated {
                frames[side] = None;
            }
            (!violated).then_some(below)
        });
        Context { watchers, external: [0, 1].map(|side| self.sides[side].rules.is_external(apis[side])) }
    }

    fn returned(&self, context: &Context, frames: &mut Both<Frame>, held: &Held) {
        for (side, frames) in frames.iter_mut().enumerate() {
            let answer = self.alphabet.replies[held.summary.reply].answers[side];
            let mut violated = false;
            for (&watcher, frame) in context.watchers[side].iter().flatten().zip(frames.iter_mut().flatten()) {
                let mut below = held.watchers[side].iter().flatten().zip(held.summary.endings[side].iter().flatten());
                if let Some((below, &ending)) =
                    below.find(|(below, _)| below.policy == watcher.policy && !below.is_root)
                {
                    frame.returned(self.policy(side, watcher), (below.entry, below.ticket), ending, answer);
                    violated |= watcher.strict && frame.has_failed();
                }
            }
            frames.take_if(|_| violated);
        }
    }

    fn answer(&self, context: &Context, frames: &Both<Frame>, reply: usize) -> Summary {
        let endings = [0, 1].map(|side| {
            let answer = self.alphabet.replies[reply].answers[side];
            let end = |(&watcher, frame): (&Watcher, &Frame)| {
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
        let frames = context.watchers.each_ref().map(|watchers| {
            watchers.as_ref().map(|watchers| watchers.iter().map(|watcher| Frame::new(watcher.entry)).collect())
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
                || position.frames.iter().flatten().flatten().any(|frame| frame.most_idle() > MAX_IDLE)
            {
                self.complete = false;
            } else if calls_matter {
                self.expand(context, (cost, &position, &path), depth, &mut frontier);
            }
        }
        summaries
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
        for letter in 0..self.alphabet.letters.len() {
            let mut started = position.clone();
            let below = self.start(context, &mut started.frames, letter, false);
            self.steps += 1;
            if below.watchers == [None, None] {
                continue;
            }
            let is_waited_for = below.watchers.iter().flatten().flatten().any(|watcher| !watcher.is_root);
            for (summary, body) in self.summaries(&below, depth + 1).iter() {
                self.steps += 1;
                let mut next = started.clone();
                next.frames
                    .iter_mut()
                    .zip(&summary.endings)
                    .filter(|(_, endings)| endings.is_none())
                    .for_each(|(frames, _)| *frames = None);
                let (held, cost) = (
                    Held { watchers: below.watchers.clone(), summary: summary.clone() },
                    cost.saturating_add(body.cost).saturating_add(CALL_COST),
                );
                let mut path = frontier
                    .extend(Path { started: path.started + 1, ..path.clone() }, Event::Start(letter, body.clone()));
                if is_waited_for && next.held.len() < MAX_HELD {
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
