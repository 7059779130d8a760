//! The fourth pass: a call that this service made returns, which is a step of the request that made it.

use super::findings::{Call, Event, Loss, Report};
use super::room::Room;
use super::send::{Branch, Out};
use super::slots::Slots;
use super::state::{ALL_OTHERS, ResponseState, SoFar, Told};
use super::{Objection, Sidecar, policy};
use crate::filter::host::SharedData;
use crate::monitor::{Ending, Fault, Frame, Ledger};
use crate::outcome::Answer;
use crate::tables::Policy;
use core::convert::Infallible;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Answered,
    /// Its response was a stream, and has ended. The application may have stopped reading earlier.
    Streamed,
    GivenUp,
}

pub struct Returned<'a> {
    pub out: Out,
    pub branches: &'a [Branch],
    pub answer: Answer,
    pub end: End,
    pub call: Call<'a>,
}

/// Notes in each branch what the callee's state says of it.
pub fn read_state(
    sidecar: &Sidecar,
    room: &mut Room,
    out: &Out,
    text: &[u8],
    branches: &mut [Branch],
    report: &mut impl Report,
) {
    match ResponseState::open(&sidecar.keys, out.call, text, &mut room.state) {
        Some(state) => note_state(sidecar, &state, branches),
        None => report.event(Event::BadState),
    }
}

pub fn note_state(sidecar: &Sidecar, state: &ResponseState, branches: &mut [Branch]) {
    for branch in branches {
        let policy = policy(sidecar.rules, branch.policy.into());
        let fingerprints = [policy.fingerprint, policy.crate_fingerprint, ALL_OTHERS];
        branch.told = fingerprints.into_iter().find_map(|fingerprint| state.told(fingerprint));
    }
}

/// Returns whether the response is to be reset: it is a stream that has gone through, but whose body has failed.
pub fn receive(
    sidecar: &Sidecar,
    (slots, room): (&mut Slots, &mut Room),
    store: &impl SharedData,
    returned: &Returned,
    report: &mut impl Report,
) -> bool {
    let Returned { out, branches, answer, end, call } = *returned;
    if branches.iter().all(|branch| branch.watch.is_none() && !matches!(branch.told, Some(Told::Forbidden(_)))) {
        return false;
    }
    let faults = &mut room.faults;
    let stored = slots.pool.update(store, out.handle, |record| {
        faults.clear();
        // A call that outlives its parent's answer was judged then.
        for watched in record.frames.iter_mut().filter(|_| record.head.is_at_work()) {
            let Some(branch) = branches.iter().find(|branch| usize::from(branch.policy) == watched.policy) else {
                continue;
            };
            let ledger = record.ledgers.of(sidecar.rules, watched.policy);
            let fault = step(policy(sidecar.rules, watched.policy), (&mut watched.frame, ledger), branch, returned);
            if let Some(fault) = fault.filter(|_| branch.strict) {
                faults.push((watched.policy, fault));
            }
        }
        record.given_up = record.given_up.wrapping_add((end != End::Answered).into());
        Ok::<_, Infallible>(())
    });
    for &(policy, fault) in faults.iter().filter(|_| stored.is_ok()) {
        report.violation(policy, fault, call);
    }
    let mut resets = false;
    for branch in branches.iter().filter(|branch| branch.watch.is_some() && !out.refused && !out.is_external) {
        let policy = branch.policy.into();
        match branch.told {
            Some(Told::Ended(Ending::Failed(_))) if end == End::Streamed && branch.is_binding && !answer.is_err() => {
                resets |= sidecar.refuses(policy, Objection::Violated, report);
            }
            Some(Told::Ended(_) | Told::Forbidden(_) | Told::Streaming(SoFar::Failed(_))) => {}
            Some(Told::Unknown) => report.loss(policy, Loss::UnknownPolicy, call),
            // A client of a quorum gives up what it no longer needs.
            _ if end == End::GivenUp && branch.watch.is_some_and(|(_, ticket)| ticket.first.is_some()) => {}
            _ if end == End::GivenUp => report.loss(policy, Loss::NoAnswer, call),
            _ => report.loss(policy, Loss::NoState, call),
        }
    }
    resets
}

/// The result is a fault found here.
fn step(
    policy: &Policy,
    (frame, ledger): (&mut Frame, Option<&mut Ledger>),
    branch: &Branch,
    returned: &Returned,
) -> Option<Fault> {
    if let Some(Told::Forbidden(kind)) = branch.told {
        frame.fail(kind);
        return None;
    }
    let (entry, ticket) = branch.watch?;
    let ending = match branch.told {
        _ if returned.out.is_external && !returned.out.refused => policy.external_ending(entry),
        Some(Told::Ended(ending)) => ending,
        Some(Told::Streaming(SoFar::Failed(kind))) => Ending::Failed(kind),
        Some(Told::Unknown | Told::Streaming(SoFar::Matches)) => Ending::Unconfirmed,
        _ => policy.untold_ending(entry, ticket.site, returned.answer),
    };
    frame.returned(policy, (entry, ticket), ending, returned.answer, ledger)
}
