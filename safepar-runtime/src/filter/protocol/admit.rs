//! The second pass: a request arrives at this service, and its bodies start in a slot.

use super::arrival::{Arrival, Body, Role, Settled};
use super::findings::{Call, Event, Loss, Report};
use super::handle::{Handle, Issue};
use super::slots::record::{Head, Watched};
use super::slots::{Attempt, Claim, Slots, Visit};
use super::state::{CallId, RequestState};
use super::{Objection, Sidecar, name_key, policy};
use crate::filter::host::SharedData;
use crate::filter::http::Request;
use crate::monitor::{Fault, Frame, Verdict};
use crate::tables::members;

/// How far the time in a state may be from this sidecar's clock. It covers skew and queueing.
const STATE_LIFETIME_MILLIS: u64 = 30_000;

pub struct Incoming<'a> {
    pub request: &'a Request<'a>,
    pub state: Option<&'a RequestState<'a>>,
    pub call: Call<'a>,
    pub now: u64,
    /// The worker can keep one more request until its answer.
    pub has_room: bool,
}

/// What is kept of a request until its answer, beside its bodies.
#[derive(Clone, Copy, Default)]
pub struct Admitted {
    pub refused: bool,
    pub call: CallId,
    pub handle: Option<Handle>,
    /// Evidence was lost on arrival, though its calls can still be judged.
    pub lost: Option<Loss>,
    pub has_unknown_policy: bool,
    /// Its caller, if it has one, can take an ending that follows the response's headers.
    pub may_stream: bool,
    /// Sets of protections, by their verdict.
    pub unvouched: u64,
    pub doubtful: u64,
    pub visit: Option<Visit>,
    /// Calls may have gone unseen.
    pub blind_spot: Option<Loss>,
}

/// The request's state, if it is authentic and fresh.
pub fn open_state<'a>(
    sidecar: &'a Sidecar,
    request: &Request,
    now: u64,
    room: &'a mut Vec<u8>,
    report: &mut impl Report,
) -> Option<RequestState<'a>> {
    // A retry has the state of the first attempt, however long that took.
    let is_retry = request.attempt.is_some_and(|attempt| attempt > 1);
    let lifetime = sidecar.config.run_timeout_millis.min(if is_retry { u64::MAX } else { STATE_LIFETIME_MILLIS });
    let is_fresh = |state: &RequestState| {
        u64::from((((now / 1000) as u32).wrapping_sub(state.issued) as i32).unsigned_abs()) <= lifetime.div_ceil(1000)
    };
    let state = request.state.value().and_then(|text| RequestState::open(&sidecar.keys, text, room)).filter(is_fresh);
    if state.is_none() && request.state.is_present() {
        report.event(Event::BadState);
    }
    state
}

pub fn admit(
    sidecar: &Sidecar,
    slots: &mut Slots,
    store: &impl SharedData,
    (incoming, arrival): (&Incoming, &Arrival),
    report: &mut impl Report,
) -> Admitted {
    let (rules, request, call) = (sidecar.rules, incoming.request, incoming.call);
    let mut admitted = Admitted {
        call: incoming.state.map_or_else(|| slots.random.call_id(), |state| state.call),
        has_unknown_policy: arrival.has_unknown_policy,
        may_stream: incoming.state.is_none_or(|state| state.route().is_some()),
        ..Admitted::default()
    };
    if arrival.bodies.iter().any(|body| body.settled.is_none()) {
        (admitted.handle, admitted.lost) = claim(sidecar, slots, store, (incoming, admitted.call), arrival, report);
    }
    for body in arrival.bodies.iter() {
        let policy = body.policy.into();
        let objection = match body.settled.or(admitted.loss_of(body).map(Settled::Lost)) {
            Some(Settled::Failed(fault) | Settled::Forbidden(fault)) if body.strict => {
                report.violation(policy, fault, call);
                Objection::Violated
            }
            Some(Settled::Lost(loss)) => {
                report.loss(policy, loss, call);
                if body.settled.is_none() && admitted.handle.is_none() {
                    Objection::Blind
                } else {
                    Objection::Inconclusive
                }
            }
            // Its block may ignore it, but a route that leads astray is for the operator to know.
            Some(Settled::Failed(Fault::MISDIRECTED)) => {
                report.loss(policy, Loss::Misdirected, call);
                continue;
            }
            _ => continue,
        };
        admitted.refused |= body.strict && sidecar.refuses(policy, objection, report);
    }
    members(arrival.rewritten).for_each(|policy| report.loss(policy, Loss::Rewritten, call));
    let is_repeated = admitted.lost == Some(Loss::Repeated);
    for (subject, verdict) in arrival.protections(rules) {
        let verdict = match verdict {
            // State that comes again, and not as a retry, has been replayed.
            _ if request.is_mirrored() || (is_repeated && request.attempt.is_none_or(|attempt| attempt < 2)) => {
                Verdict::Violated
            }
            Verdict::Accepted if is_repeated => Verdict::Inconclusive,
            verdict => verdict,
        };
        if verdict == Verdict::Inconclusive {
            report.loss(subject, if is_repeated { Loss::Repeated } else { Loss::OtherVersion }, call);
        }
        admitted.refused |= sidecar.guard(subject, verdict, call, report);
        admitted.unvouched |= u64::from(verdict == Verdict::Violated) << subject;
        admitted.doubtful |= u64::from(verdict == Verdict::Inconclusive) << subject;
    }
    admitted
}

impl Admitted {
    /// What happened to earlier attempts at a call is nothing to a run that starts with this one.
    pub fn loss_of(&self, body: &Body) -> Option<Loss> {
        self.lost.filter(|&loss| loss == Loss::PoolFull || !matches!(body.role, Role::Root(_)))
    }
}

/// Stores a frame for each body that is not settled.
fn claim(
    sidecar: &Sidecar,
    slots: &mut Slots,
    store: &impl SharedData,
    (incoming, call): (&Incoming, CallId),
    Arrival { bodies, scopes, rewritten, .. }: &Arrival,
    report: &mut impl Report,
) -> (Option<Handle>, Option<Loss>) {
    if !incoming.has_room {
        return (None, Some(Loss::PoolFull));
    }
    let (config, now) = (&sidecar.config, incoming.now);
    let framed = bodies.iter().filter(|body| body.settled.is_none());
    let frames = framed.clone().map(|&Body { policy, strict, in_preflight, entry, .. }| {
        let mut frame = Frame::new(entry);
        if rewritten >> policy & 1 == 1 {
            frame.note_loss();
        }
        Watched { policy: policy.into(), strict, in_preflight, missed: None, frame }
    });
    let is_call = framed.clone().any(|body| !matches!(body.role, Role::Root(_)));
    let attempt =
        Attempt { number: incoming.request.attempt.filter(|_| is_call), may_supersede: config.trusts_retries };
    let mut head = Head {
        live: true,
        is_call,
        attempt: attempt.number.unwrap_or(1),
        nonce: slots.random.number(),
        call: if is_call { call } else { slots.random.call_id() },
        deadline: now.saturating_add(config.run_timeout_millis),
        ..Head::default()
    };
    // A mirror's answer is thrown away, so it is no second execution of the call.
    head.call[5] ^= u8::from(incoming.request.is_mirrored());
    let (mut claim, mut loss) = (slots.pool.claim(store, (head, frames.clone(), scopes), attempt, now), None);
    if claim == Claim::Repeated {
        // It may still be let in, and is then enforced on its own.
        head = Head { call: slots.random.call_id(), is_call: false, ..head };
        (claim, loss) = (slots.pool.claim(store, (head, frames.clone(), scopes), attempt, now), Some(Loss::Repeated));
    }
    let is_turned_away =
        config.deny_inconclusive && framed.clone().any(|body| body.strict && config.enforces(body.policy.into()));
    if claim == Claim::Full && !is_turned_away {
        // A client can fill the pool, so what is let in all the same must not go unjudged.
        (claim, loss) =
            (slots.pool.claim_in_reserve(store, (head, frames, scopes), attempt, now), loss.or(Some(Loss::PoolFull)));
    }
    let Claim::Slot { slot, reclaimed, earlier } = claim else { return (None, Some(Loss::PoolFull)) };
    if !reclaimed {
        report.slots_changed(1);
    }
    if head.attempt > 1 || earlier.is_some() || loss == Some(Loss::Repeated) {
        report.event(Event::Retry);
    }
    let has_missed_one = !config.trusts_retries && head.attempt > earlier.unwrap_or(0).saturating_add(1);
    let (concerns, guarded) = concern(sidecar, framed);
    let name_key = concerns.map_or(0, |index| name_key(policy(sidecar.rules, index.into())));
    let origin = Some(Issue { issuer: sidecar.workload.issuer, name_key, guarded });
    (Some(Handle { slot, nonce: head.nonce, concerns, origin }), loss.or(has_missed_one.then_some(Loss::MissedAttempt)))
}

/// A policy that some call of this request could violate, an enforced one if there is one, and the calls that could.
fn concern<'a>(sidecar: &Sidecar, bodies: impl Iterator<Item = &'a Body> + Clone) -> (Option<u8>, u64) {
    let policy = |body: &Body| policy(sidecar.rules, body.policy.into());
    let is_enforced = |body: &&Body| sidecar.config.enforces(body.policy.into());
    let concerned = bodies.filter(|body| body.strict && !policy(body).state(body.entry).free);
    let Some(first) = concerned.clone().min_by_key(|body| !is_enforced(body)) else { return (None, 0) };
    let guarded = |body: &Body| policy(body).guarded.get(body.entry.index()).copied().unwrap_or(u64::MAX);
    (
        Some(first.policy),
        concerned.filter(|body| is_enforced(body) == is_enforced(&first)).fold(0, |all, body| all | guarded(body)),
    )
}
