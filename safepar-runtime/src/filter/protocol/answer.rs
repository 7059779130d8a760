//! The third pass: this service answers a request. Its bodies end, its slot is freed, and runs that started here get
//! their verdicts.

use super::admit::Admitted;
use super::arrival::{BODIES_PER_POLICY, Body, Role};
use super::findings::{Call, Loss, Report};
use super::slots::Slots;
use super::slots::record::{Head, Missed, Record};
use super::state::{ALL_OTHERS, ResponseState, Text, Told};
use super::wait::{Patience, Wait};
use super::{Objection, Sidecar, policy};
use crate::filter::host::SharedData;
use crate::monitor::{Ending, Fault, Verdict};
use crate::outcome::Answer;
use crate::tables::{MAX_POLICIES, Rules, members};
use arrayvec::ArrayVec;
use core::convert::Infallible;

#[derive(Clone, Copy)]
pub struct Answering<'a> {
    pub admitted: &'a Admitted,
    pub bodies: &'a [Body],
    /// `None` if nobody waits for the application's answer any more.
    pub answer: Option<Answer>,
    pub call: Call<'a>,
    pub patience: Patience,
}

pub struct Answered {
    pub refused: bool,
    pub state: Option<Text>,
    /// By subject.
    pub verdicts: [Option<Verdict>; MAX_POLICIES],
}

/// How one body ended.
#[derive(Clone, Copy)]
struct End {
    ending: Ending,
    fault: Option<Fault>,
    loss: Option<Loss>,
}

struct Closed {
    /// One for each body.
    ends: ArrayVec<End, { BODIES_PER_POLICY * MAX_POLICIES }>,
    /// `None` if the record was gone.
    head: Option<Head>,
}

/// Fails, having changed and reported nothing, if the answer is to wait.
pub fn answer(
    sidecar: &Sidecar,
    slots: &mut Slots,
    store: &impl SharedData,
    answering: Answering,
    report: &mut impl Report,
) -> Result<Answered, Wait> {
    let Answering { admitted, bodies, answer, call, .. } = answering;
    let close = |record: &mut Record| close(sidecar.rules, record, answering);
    let closed = match admitted.handle.map(|handle| slots.pool.update(store, handle, close)) {
        Some(Ok(closed)) => closed.inspect(|_| report.slots_changed(-1))?,
        missing => {
            let loss = missing.filter(|_| answer.is_some()).map(|_| Loss::Timeout);
            let end = |body: &Body| settled(body).unwrap_or(End { ending: Ending::Lost, fault: None, loss });
            Closed { ends: bodies.iter().map(end).collect(), head: None }
        }
    };

    if let Some((handle, head)) = admitted.handle.zip(closed.head) {
        slots.pool.settle(store, handle.slot, &head, head.deadline.saturating_sub(sidecar.config.run_timeout_millis));
    }

    let mut answered = Answered { refused: false, state: None, verdicts: [None; MAX_POLICIES] };
    let mut state = ResponseState::default();
    for (body, &End { ending, mut fault, mut loss }) in bodies.iter().zip(&closed.ends) {
        let subject = body.policy.into();
        match body.role {
            Role::Callee(fingerprint) => {
                // An error that Envoy gives in the application's place is for the caller to weigh.
                if answer.is_some() || ending != Ending::Lost || admitted.loss_of(body).is_some() {
                    state.push(fingerprint, body.settled.map_or(Told::Ended(ending), |settled| settled.told()));
                }
            }
            // A browser only asks whether it may send the request.
            Role::Root(_)
                if admitted.is_preflight && closed.head.is_some_and(|head| !head.called) && body.settled.is_none() =>
            {
                continue;
            }
            Role::Root(site) => {
                let (verdict, own_fault) =
                    policy(sidecar.rules, subject).finish_run(site, ending, answer.unwrap_or(Answer::UNKNOWN));
                (fault, loss) = (fault.or(own_fault), loss.or(answer.is_none().then_some(Loss::NoAnswer)));
                report.verdict(subject, verdict);
                answered.note(subject, verdict);
                answered.refused |= match verdict {
                    // A service's own error is kept.
                    _ if answer.is_none_or(Answer::is_err) => false,
                    Verdict::Violated => sidecar.refuses(subject, Objection::Violated, report),
                    Verdict::Inconclusive if ending != Ending::Unconfirmed => {
                        sidecar.refuses(subject, Objection::Inconclusive, report)
                    }
                    _ => false,
                };
            }
        }
        fault.filter(|_| body.strict).into_iter().for_each(|fault| report.violation(subject, fault, call));
        loss.into_iter().for_each(|loss| report.loss(subject, loss, call));
    }
    members(admitted.unvouched).for_each(|subject| answered.note(subject, Verdict::Violated));
    members(admitted.doubtful).for_each(|subject| answered.note(subject, Verdict::Inconclusive));
    answered.state = seal(sidecar, admitted, state);
    Ok(answered)
}

impl Answered {
    fn note(&mut self, subject: usize, verdict: Verdict) {
        if let Some(place) = self.verdicts.get_mut(subject) {
            *place = Some(verdict);
        }
    }
}

fn seal(sidecar: &Sidecar, admitted: &Admitted, mut state: ResponseState) -> Option<Text> {
    if admitted.has_unknown_policy {
        state.push(ALL_OTHERS, Told::Unknown);
    }
    sidecar.keys.first().filter(|_| !state.is_empty()).map(|key| state.seal(key, admitted.call))
}

fn settled(body: &Body) -> Option<End> {
    body.settled.map(|settled| End { ending: settled.ending(), fault: None, loss: None })
}

fn close(rules: &Rules, record: &mut Record, answering: Answering) -> Result<Closed, Wait> {
    let Answering { admitted, bodies, answer, patience, .. } = answering;
    let waiting = record.frames.iter().filter(|watched| answer.is_some() && watched.frame.calls_out() > 0);
    patience.check(record, waiting.fold(0, |set, watched| set | 1 << watched.policy), 1)?;

    let mut closed = Closed { ends: ArrayVec::new(), head: None };
    for body in bodies {
        let (index, policy) = (usize::from(body.policy), policy(rules, body.policy.into()));
        let watched = record.frames.iter_mut().find(|watched| watched.policy == index);
        let Some(watched) = watched.filter(|_| body.settled.is_none()) else {
            closed.ends.try_push(settled(body).unwrap_or(End { ending: Ending::Lost, fault: None, loss: None })).ok();
            continue;
        };
        let frame = &mut watched.frame;
        let blind_spot = admitted.blind_spot.filter(|_| !policy.state(body.entry).free);
        // The service never ran if it was refused, so its silence says nothing.
        if blind_spot.is_some() || admitted.refused {
            frame.lose_place();
        } else if admitted.loss_of(body).is_some() {
            frame.note_loss();
        }
        if patience.overlapped(record.given_up, index).is_some() {
            frame.note_outlived();
        }
        let (ending, fault) = answer.map_or((frame.abandon(), None), |answer| frame.answer(policy, answer));
        let missed = watched.missed.map(|missed| match missed {
            Missed::OtherVersion => Loss::OtherVersion,
            Missed::UnknownPolicy => Loss::UnknownPolicy,
        });
        closed.ends.try_push(End { ending, fault, loss: missed.or(blind_spot) }).ok();
    }
    let head = &mut record.head;
    (head.live, head.abandoned) = (false, answer.is_none());
    head.repeatable = !head.called && answer.is_some_and(Answer::is_err) && admitted.lost != Some(Loss::MissedAttempt);
    head.succeeded = answer.is_some_and(|answer| !answer.is_err());
    Ok(Closed { head: Some(*head), ..closed })
}

/// What is said with the headers of a response whose bodies go on.
pub struct Interim {
    pub state: Option<Text>,
}

/// `None` if the request is to be answered now after all: nothing that follows can matter, or it has failed already.
pub fn go_on(sidecar: &Sidecar, slots: &mut Slots, store: &impl SharedData, answering: Answering) -> Option<Interim> {
    let Answering { admitted, bodies, answer, .. } = answering;
    let policy = |body: &Body| policy(sidecar.rules, body.policy.into());
    let is_root = |body: &Body| matches!(body.role, Role::Root(_));
    let matters = |body: &Body| body.settled.is_none() && (is_root(body) || !policy(body).state(body.entry).free);
    (admitted.may_stream && !admitted.refused && bodies.iter().any(matters)).then_some(())?;

    // The frames are answered on trial, and failing keeps that from being stored.
    let trial = slots.pool.update(store, admitted.handle?, |record| {
        let (mut failed, mut could_end) = (0u64, 0u64);
        for watched in &mut record.frames {
            failed |= u64::from(watched.frame.has_failed()) << watched.policy;
            let (ending, _) =
                watched.frame.answer(super::policy(sidecar.rules, watched.policy), answer.unwrap_or(Answer::UNKNOWN));
            could_end |= u64::from(matches!(ending, Ending::Matched | Ending::Unconfirmed)) << watched.policy;
        }
        Err::<Infallible, _>((failed, could_end))
    });
    let Ok(Err((failed, could_end))) = trial else { return None };
    let is_refused =
        |body: &Body| is_root(body) && failed >> body.policy & 1 == 1 && sidecar.config.enforces(body.policy.into());
    if answer.is_some_and(|answer| !answer.is_err()) && bodies.iter().any(is_refused) {
        return None;
    }
    let mut state = ResponseState::default();
    for body in bodies {
        if let Role::Callee(fingerprint) = body.role {
            let could_end = could_end >> body.policy & 1 == 1 && body.settled.is_none() && admitted.lost.is_none();
            state.push(fingerprint, Told::Streaming { could_end });
        }
    }
    Some(Interim { state: seal(sidecar, admitted, state) })
}
