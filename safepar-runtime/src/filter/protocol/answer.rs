//! The third pass: this service answers a request. Its bodies end, its slot is freed, and runs that started here get
//! their verdicts.

use super::admit::Admitted;
use super::arrival::{Body, Role};
use super::findings::{Call, Loss, Report};
use super::room::Room;
use super::slots::Slots;
use super::slots::record::{Head, Missed, Record};
use super::state::{ALL_OTHERS, ResponseWriter, Told};
use super::wait::{Patience, Wait};
use super::{Objection, Sidecar, policy};
use crate::filter::host::SharedData;
use crate::monitor::{Ending, Fault, Verdict};
use crate::outcome::Answer;
use crate::tables::{MAX_POLICIES, Rules, members};

#[derive(Clone, Copy)]
pub struct Answering<'a> {
    pub admitted: &'a Admitted,
    pub bodies: &'a [Body],
    /// `None` if nobody waits for the application's answer any more.
    pub answer: Option<Answer>,
    pub call: Call<'a>,
    pub patience: Patience,
}

pub struct Answered<'a> {
    pub refused: bool,
    pub state: Option<&'a [u8]>,
    /// By subject.
    pub verdicts: [Option<Verdict>; MAX_POLICIES],
}

/// How one body ended.
#[derive(Clone, Copy)]
pub(super) struct End {
    ending: Ending,
    fault: Option<Fault>,
    loss: Option<Loss>,
}

/// Fails, having changed and reported nothing, if the answer is to wait.
pub fn answer<'a>(
    sidecar: &Sidecar,
    (slots, room): (&mut Slots, &'a mut Room),
    store: &impl SharedData,
    answering: Answering,
    report: &mut impl Report,
) -> Result<Answered<'a>, Wait> {
    let Answering { admitted, bodies, answer, call, .. } = answering;
    let close = |record: &mut Record| close(sidecar.rules, record, answering, &mut room.ends);
    let closed = match admitted.handle.map(|handle| slots.pool.update(store, handle, close)) {
        Some(Ok(head)) => Some(head.inspect(|_| report.slots_changed(-1))?),
        missing => {
            let loss = missing.filter(|_| answer.is_some()).map(|_| Loss::Timeout);
            let end = |body: &Body| settled(body).unwrap_or(End { ending: Ending::Lost, fault: None, loss });
            room.ends.clear();
            room.ends.extend(bodies.iter().map(end));
            None
        }
    };

    if let Some((handle, head)) = admitted.handle.zip(closed) {
        slots.pool.settle(store, handle.slot, &head, head.deadline.saturating_sub(sidecar.config.run_timeout_millis));
    }

    let mut answered = Answered { refused: false, state: None, verdicts: [None; MAX_POLICIES] };
    let mut state = ResponseWriter::new(&mut room.state);
    for (body, &End { ending, mut fault, mut loss }) in bodies.iter().zip(&room.ends) {
        let subject = body.policy.into();
        let is_mere_preflight = closed.is_some_and(|head| is_mere_preflight(body, &head));
        match body.role {
            Role::Root(_) if is_mere_preflight => continue,
            Role::Callee(fingerprint) => {
                // An error that Envoy gives in the application's place is for the caller to weigh.
                if answer.is_some() || ending != Ending::Lost || admitted.loss_of(body).is_some() {
                    state.push(fingerprint, body.settled.map_or(Told::Ended(ending), |settled| settled.told()));
                }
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

impl Answered<'_> {
    fn note(&mut self, subject: usize, verdict: Verdict) {
        if let Some(place) = self.verdicts.get_mut(subject) {
            *place = Some(verdict);
        }
    }
}

pub(super) fn seal<'a>(sidecar: &Sidecar, admitted: &Admitted, mut state: ResponseWriter<'a>) -> Option<&'a [u8]> {
    if admitted.has_unknown_policy {
        state.push(ALL_OTHERS, Told::Unknown);
    }
    if sidecar.is_proxy() { state.unsealed() } else { state.seal(sidecar.keys.first()?, admitted.call) }
}

/// A browser only asks whether it may send the request, so the body need not happen.
fn is_mere_preflight(body: &Body, head: &Head) -> bool {
    body.in_preflight && body.settled.is_none() && !head.called
}

fn settled(body: &Body) -> Option<End> {
    body.settled.map(|settled| End { ending: settled.ending(), fault: None, loss: None })
}

/// Lists an end for each body.
fn close(rules: &Rules, record: &mut Record, answering: Answering, ends: &mut Vec<End>) -> Result<Head, Wait> {
    let Answering { admitted, bodies, answer, patience, .. } = answering;
    let waiting = record.frames.iter().filter(|watched| answer.is_some() && watched.frame.calls_out() > 0);
    patience.check(record, waiting.fold(0, |set, watched| set | 1 << watched.policy), 1)?;

    ends.clear();
    for body in bodies {
        let (index, policy) = (usize::from(body.policy), policy(rules, body.policy.into()));
        let watched = record.frames.iter_mut().find(|watched| watched.policy == index);
        let Some(watched) = watched.filter(|_| body.settled.is_none()) else {
            ends.push(settled(body).unwrap_or(End { ending: Ending::Lost, fault: None, loss: None }));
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
        let is_excused = matches!(ending, Ending::Failed(_)) && is_mere_preflight(body, &record.head);
        let (ending, fault) = if is_excused { (Ending::Unconfirmed, None) } else { (ending, fault) };
        let missed = watched.missed.map(|missed| match missed {
            Missed::OtherVersion => Loss::OtherVersion,
            Missed::UnknownPolicy => Loss::UnknownPolicy,
        });
        ends.push(End { ending, fault, loss: missed.or(blind_spot) });
    }
    let head = &mut record.head;
    (head.live, head.abandoned) = (false, answer.is_none());
    head.repeatable = !head.called && answer.is_some_and(Answer::is_err) && admitted.lost != Some(Loss::MissedAttempt);
    head.has_failed = record.frames.iter().any(|watched| watched.strict && watched.frame.has_failed());
    head.succeeded = answer.is_some_and(|answer| !answer.is_err());
    Ok(*head)
}
