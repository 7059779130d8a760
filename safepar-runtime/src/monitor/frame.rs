//! One watched call's progress through its body. The numbered rules are those of `docs/language.md`.
//!
//! Invariant: a frame leaves a step or a block only when no call of it is out, so a returning call always belongs to
//! the frame's current place. The exception is a branch of `par first`, whose ticket therefore names its block.

use super::counts::{Closing, Counts};
use super::ledger::Ledger;
use super::values::{Digest, Particulars, Scope, Tied};
use super::{Allowed, Ending, Fault, Kind, Origin};
use crate::extras;
use crate::outcome::Answer;
use crate::tables::{ApiId, BlockId, Edge, Policy, Return, Route, SiteId, StateId, Ties};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Place {
    At(StateId),
    /// A step is out, and will return to this site.
    Awaiting(SiteId),
    In(BlockId),
    /// What follows depends on evidence that was lost.
    Unknown,
    Failed(Kind),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub(super) place: Place,
    /// Calls that are waited for.
    pub(super) out: u32,
    pub(super) lost: bool,
    /// See [`Ending::Unconfirmed`].
    pub(super) unconfirmed: bool,
    /// Under `#[may_abort]`: a legal call has failed, so only an `err` answer can follow.
    pub(super) aborting: Option<Kind>,
    pub(super) counts: Counts,
    /// The set of [`Policy::firsts`] that the body has entered.
    pub(super) firsts: u32,
}

/// What the caller keeps until a call returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    pub site: SiteId,
    /// Its branch was held against the arm's upper bound when it started.
    pub counted: bool,
    /// The `par first` block that it is a branch of. Nothing waits for it.
    pub first: Option<BlockId>,
    /// Its values keep it from counting, or are not known.
    pub is_void: bool,
    pub is_unsure: bool,
    /// What its branch will wait with, and what its arm counts it by.
    pub leaves: Digest,
    pub by: Digest,
}

/// A call that the policy names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watch {
    pub origin: Origin,
    pub entry: StateId,
    pub ticket: Ticket,
    /// It is a branch of an open block: a fault below it is no violation.
    pub optional: bool,
    pub vouches: bool,
    /// The variables that its body starts with, if the step has ties.
    pub scope: Option<Scope>,
    /// What its values should have been, for it to count.
    pub void: Option<Allowed>,
}

impl Watch {
    pub(super) fn new(origin: Origin, edge: Edge, optional: bool) -> Self {
        let ticket = Ticket { site: edge.site, ..Ticket::default() };
        Self { origin, entry: edge.entry, ticket, optional, vouches: edge.vouches, scope: None, void: None }
    }
}

/// A call that is being judged.
pub(super) struct Judged<'a> {
    pub api: ApiId,
    pub particulars: &'a dyn Particulars,
    /// It may as well be a call of another API.
    pub is_doubtful: bool,
    pub ledger: Option<&'a mut Ledger>,
}

impl Judged<'_> {
    pub fn tie(&self, policy: &Policy, edge: Edge) -> Option<(&'static Ties, Tied)> {
        let ties = policy.ties(edge)?;
        Some((ties, self.ledger.as_ref()?.scope.tie(ties, self.particulars)))
    }
}

/// What becomes of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Watch(Watch),
    /// `..` takes it: nothing waits for it and nothing below it is watched.
    Ignore,
    Fault(Fault),
    /// The body had failed before.
    AfterFault,
    /// The frame has lost its place.
    Unknown,
}

impl Frame {
    pub fn new(entry: StateId) -> Self {
        let counts = Counts::default();
        Self { place: Place::At(entry), out: 0, lost: false, unconfirmed: false, aborting: None, counts, firsts: 0 }
    }

    /// The body can no longer be shown to match.
    pub fn is_lost(&self) -> bool {
        self.lost
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.place, Place::Failed(_))
    }

    /// The calls that are waited for.
    pub fn calls_out(&self) -> u32 {
        self.out
    }

    /// The block that the body is in.
    pub fn block(&self) -> Option<BlockId> {
        if let Place::In(block) = self.place { Some(block) } else { None }
    }

    /// The most branches that wait at one point.
    pub fn most_idle(&self) -> u32 {
        self.counts.idle.iter().copied().max().unwrap_or(0)
    }

    /// Notes that evidence was lost, though the calls to come can still be judged.
    pub fn note_loss(&mut self) {
        self.lost |= !self.has_failed();
    }

    /// Notes that calls of this body may have gone unseen.
    pub fn lose_place(&mut self) {
        if !self.has_failed() {
            *self = Self { place: Place::Unknown, lost: true, ..Self::new(StateId::default()) };
        }
    }

    /// The same, where that is no reason to refuse anything.
    pub fn excuse(&mut self) {
        if !self.has_failed() {
            *self = Self { place: Place::Unknown, lost: self.lost, unconfirmed: true, ..Self::new(StateId::default()) };
        }
    }

    /// Notes that a call which has returned by now was still out when the request was answered.
    pub fn note_outlived(&mut self) {
        self.out = self.out.max(1);
    }

    pub fn fail(&mut self, kind: Kind) {
        *self = Self { place: Place::Failed(kind), ..Self::new(StateId::default()) };
    }

    /// A call starts. `ledger` is that of a policy with values.
    pub fn call(
        &mut self,
        policy: &Policy,
        api: ApiId,
        particulars: &dyn Particulars,
        ledger: Option<&mut Ledger>,
    ) -> Step {
        let step = match extras::are_used() && particulars.doubt(0).is_some() {
            true => self.doubtful_call(policy, api, particulars, ledger),
            false => self.try_call(policy, &mut Judged { api, particulars, is_doubtful: false, ledger }),
        };
        step.unwrap_or_else(|fault| {
            self.fail(fault.kind);
            Step::Fault(fault)
        })
    }

    /// A call starts after the body was answered: only `..` can take it, or a `par first` that the body has entered.
    pub fn late_call(
        &self,
        policy: &Policy,
        api: ApiId,
        particulars: &dyn Particulars,
        ledger: Option<&mut Ledger>,
    ) -> Step {
        match self.clone().call(policy, api, particulars, ledger) {
            Step::Watch(watch) if extras::are_used() && policy.first_with(self.firsts, api).is_some() => {
                Step::Watch(watch)
            }
            Step::Watch(_) | Step::Fault(_) => {
                Step::Fault(Fault { kind: Kind::UnexpectedCall, allowed: Allowed::Answered })
            }
            step => step,
        }
    }

    /// It passes only if that is right under every reading.
    #[cold]
    fn doubtful_call(
        &mut self,
        policy: &Policy,
        api: ApiId,
        particulars: &dyn Particulars,
        ledger: Option<&mut Ledger>,
    ) -> Result<Step, Fault> {
        let watched = |api| {
            let step =
                self.clone().try_call(policy, &mut Judged { api, particulars, is_doubtful: true, ledger: None })?;
            Ok(if let Step::Watch(watch @ Watch { void: None, .. }) = step { Some(watch) } else { None })
        };
        let first = watched(api)?;
        for doubt in (0..).map_while(|index| particulars.doubt(index)) {
            if watched(doubt)? != first {
                return Err(Fault::TWO_READINGS);
            }
        }
        self.try_call(policy, &mut Judged { api, particulars, is_doubtful: true, ledger })
    }

    fn try_call(&mut self, policy: &Policy, call: &mut Judged) -> Result<Step, Fault> {
        let api = call.api;
        if extras::are_used()
            && let Some((block, edge)) = policy.first_with(self.firsts, api)
            && self.block() != Some(block)
        {
            return if edge.route == Route::Direct { self.branch(policy, block, edge, call) } else { Ok(Step::Ignore) };
        }
        let next = match self.place {
            Place::Failed(_) => return Ok(Step::AfterFault),
            Place::Unknown => return Ok(Step::Unknown),
            Place::At(state) => state,
            Place::Awaiting(site) => {
                let takes = |next| policy.edge(next, api).is_some() || policy.state(next).open.is_some();
                let early = policy.cases(site).iter().any(|case| takes(case.next));
                let kind = if early { Kind::Overlap } else { Kind::UnexpectedCall };
                return Err(Fault { kind, allowed: Allowed::Returns(1) });
            }
            Place::In(id) => {
                // Rules 1 and 7.
                let block = policy.block(id);
                if let Some(edge) = policy.edge(block.fork, api)
                    && self.finds_branch(edge.route)
                {
                    return self.branch(policy, id, edge, call);
                }
                block.join
            }
        };
        if let Some(edge) = policy.edge(next, api) {
            // Rule 2.
            let (block, doomed) = match edge.route {
                Route::Fork(block) => (Some(block), !policy.block(block).live),
                _ => (None, edge.doomed),
            };
            if doomed {
                return Err(self.unexpected(policy));
            }
            self.move_on(policy, call)?;
            let Some(block) = block else { return self.step(policy, next, edge, call) };
            self.enter(policy, block);
            return self.branch(policy, block, edge, call);
        }
        // Rule 3.
        if self.block().is_some_and(|block| policy.block(block).open) {
            return Ok(Step::Ignore);
        }
        if let Some(block) = policy.state(next).open.filter(|&block| policy.block(block).live) {
            self.move_on(policy, call)?;
            self.enter(policy, block);
            // A block must not swallow the very step that it guards, just because that step comes first.
            if policy.edge(policy.block(block).join, api).is_some() {
                self.move_on(policy, call)?;
            }
            return Ok(Step::Ignore);
        }
        // Rule 4, unless the call is merely early for a branch whose previous call is still out.
        if self.out > 0 && self.block().is_some_and(|block| policy.edge(policy.block(block).fork, api).is_some()) {
            return Err(Fault::overlap(self.out));
        }
        Err(self.unexpected(policy))
    }

    /// A call starts outside any block.
    fn step(&mut self, policy: &Policy, from: StateId, edge: Edge, call: &mut Judged) -> Result<Step, Fault> {
        let mut watch = Watch::new(Origin::At(from), edge, false);
        if extras::are_used() && call.is_doubtful && edge.vouches {
            return Err(Fault::TWO_READINGS);
        }
        if let Some((ties, tied)) = call.tie(policy, edge) {
            tied.failure.map_or(Ok(()), |failure| Err(Fault::value(failure)))?;
            call.ledger.iter_mut().for_each(|ledger| ledger.scope = tied.scope);
            self.lost |= tied.is_unsure;
            (watch.vouches, watch.scope) = (watch.vouches && !tied.is_unsure, Some(tied.scope.only(ties.passes)));
            watch.ticket.is_unsure = tied.is_unsure;
        }
        (self.place, self.out) = (Place::Awaiting(edge.site), 1);
        Ok(Step::Watch(watch))
    }

    fn enter(&mut self, policy: &Policy, block: BlockId) {
        self.place = Place::In(block);
        if let Some(index) = policy.firsts.iter().position(|&first| extras::are_used() && first == block) {
            self.firsts |= 1 << index;
        }
    }

    /// Leaves the current place for a later step.
    fn move_on(&mut self, policy: &Policy, call: &mut Judged) -> Result<(), Fault> {
        if let Some(kind) = self.aborting {
            return Err(Fault { kind, allowed: Allowed::ErrorAnswer });
        }
        match self.closing(policy) {
            Closing::Short(fault) | Closing::Over(fault) => return Err(fault),
            Closing::Unsure => self.note_unsure_closing(),
            Closing::Holds => {}
        }
        if let Some(block) = self.block() {
            self.counts.clear(policy, block);
            call.ledger.iter_mut().for_each(|ledger| ledger.kept.clear());
        }
        Ok(())
    }

    fn note_unsure_closing(&mut self) {
        *if self.counts.any_lost { &mut self.lost } else { &mut self.unconfirmed } = true;
    }

    fn closing(&self, policy: &Policy) -> Closing {
        if self.out > 0 {
            return Closing::Short(Fault::overlap(self.out));
        }
        self.block().map_or(Closing::Holds, |block| self.counts.closing(policy, block))
    }

    pub(super) fn unexpected(&self, policy: &Policy) -> Fault {
        let allowed = match self.place {
            Place::At(state) => Allowed::Steps(state),
            Place::In(block) => {
                let may_close = matches!(self.closing(policy), Closing::Holds | Closing::Unsure);
                Allowed::Branches { block, waiting: self.counts.waiting(), may_close }
            }
            _ => Allowed::Never,
        };
        Fault { kind: Kind::UnexpectedCall, allowed }
    }

    /// A watched call returns (rule 5). The result is a fault found here; one from below only fails the frame.
    pub fn returned(
        &mut self,
        policy: &Policy,
        watch: (StateId, Ticket),
        ending: Ending,
        answer: Answer,
        ledger: Option<&mut Ledger>,
    ) -> Option<Fault> {
        let (entry, ticket) = watch;
        match (self.place, ticket.first) {
            (Place::Awaiting(_) | Place::In(_), None) => self.out = self.out.saturating_sub(1),
            (Place::In(block), Some(first)) if block == first => {}
            _ => return None,
        }
        if ticket.is_void {
            return None;
        }
        let transition = policy.ret(ticket.site, answer);
        let ending = match (ending, transition) {
            // The policy planned for this call to fail and asks nothing of its body, so the failure is all the evidence.
            (Ending::Lost | Ending::Unconfirmed, Return::To(case))
                if case.outcome.is_some() && answer.is_err() && policy.state(entry).free =>
            {
                Ending::Matched
            }
            (Ending::Matched | Ending::Unconfirmed, Return::Unknown) => Ending::Lost,
            _ => ending,
        };
        let open = self.block().filter(|&block| policy.block(block).open);
        let is_unsure = ticket.is_unsure && open.is_some() && matches!(ending, Ending::Matched | Ending::Unconfirmed);
        let ending = if is_unsure { Ending::Lost } else { ending };
        let next = match (transition, policy.cases(ticket.site)) {
            (Return::To(case), _) | (Return::Unknown, &[case]) => Some(case.next),
            _ => None,
        };
        let next = next.filter(|&next| policy.state(next).live);
        // The caller has seen the outcome itself, so nothing that was lost below can make it fit.
        let may_fit = next.is_some() || matches!(transition, Return::Unknown);
        let fault = match (ending, next, open) {
            (Ending::Matched, Some(next), _) => self.arrive(policy, ticket, next, ledger).err(),
            (Ending::Lost | Ending::Unconfirmed, _, Some(block)) => {
                // An error that the callee has not confirmed may stand in for an answer that an arm forbids.
                let may_hide = answer.is_err() && policy.only_arm(ticket.site).is_none();
                let may_be_of = |arm| {
                    next.map_or(may_fit, |next| policy.state(next).arm == Some(arm))
                        || (may_hide && policy.block(block).arm(arm).max.is_some())
                };
                let ending = if may_hide { Ending::Lost } else { ending };
                self.lose_branch(policy, (block, ticket), ending, may_be_of, ledger).err()
            }
            (_, _, Some(_)) => None,
            (Ending::Failed(kind), _, None) => {
                self.fail(kind);
                None
            }
            (Ending::Aborted(kind), _, None) => self.abort(policy, ticket.site, kind),
            (_, next, None) => {
                self.lost |= ending == Ending::Lost;
                self.unconfirmed |= ending == Ending::Unconfirmed;
                match next {
                    Some(next) => self.arrive(policy, ticket, next, ledger).err(),
                    None if may_fit => {
                        self.lose_place();
                        None
                    }
                    None if policy.may_abort => self.abort(policy, ticket.site, Kind::Outcome),
                    None => Some(Fault::outcome(ticket.site)),
                }
            }
        };
        fault.inspect(|fault| self.fail(fault.kind))
    }

    fn arrive(
        &mut self,
        policy: &Policy,
        ticket: Ticket,
        next: StateId,
        ledger: Option<&mut Ledger>,
    ) -> Result<(), Fault> {
        match self.block() {
            Some(block) => self.arrive_in(policy, (block, next), ticket, ledger)?,
            None => self.place = Place::At(next),
        }
        Ok(())
    }

    /// The rest of the current block may still start, so that the verdict does not depend on the scheduler.
    fn abort(&mut self, policy: &Policy, site: SiteId, kind: Kind) -> Option<Fault> {
        self.aborting = self.aborting.or(Some(kind));
        if let (Place::Awaiting(_), Some(case)) = (self.place, policy.cases(site).first()) {
            self.place = Place::At(case.next);
        }
        None
    }

    /// The request is answered (rule 6). The fault is one found here.
    pub fn answer(&mut self, policy: &Policy, answer: Answer) -> (Ending, Option<Fault>) {
        let next = match self.place {
            Place::Failed(kind) => return (Ending::Failed(kind), None),
            Place::Unknown => return (self.loss().unwrap_or(Ending::Lost), None),
            Place::At(state) => Some(state),
            Place::In(block) => Some(policy.block(block).join),
            Place::Awaiting(_) => None,
        };
        let closing = self.closing(policy);
        if matches!(closing, Closing::Unsure) {
            self.note_unsure_closing();
        }
        let (fault, excusable) = match (closing, self.aborting, next) {
            (Closing::Over(fault), ..) => (fault, false),
            (_, Some(kind), _) => (Fault { kind, allowed: Allowed::ErrorAnswer }, true),
            (Closing::Short(fault), ..) => (fault, true),
            (.., Some(next)) if !policy.state(next).may_end => {
                (Fault { kind: Kind::Incomplete, allowed: Allowed::Steps(next) }, true)
            }
            _ => return (self.loss().unwrap_or(Ending::Matched), None),
        };
        if excusable && policy.may_abort && answer.is_err() {
            return (self.loss().unwrap_or(Ending::Aborted(fault.kind)), None);
        }
        self.fail(fault.kind);
        (Ending::Failed(fault.kind), Some(fault))
    }

    fn loss(&self) -> Option<Ending> {
        self.lost.then_some(Ending::Lost).or(self.unconfirmed.then_some(Ending::Unconfirmed))
    }

    /// The request ends with no answer.
    pub fn abandon(&self) -> Ending {
        if let Place::Failed(kind) = self.place { Ending::Failed(kind) } else { Ending::Lost }
    }
}
