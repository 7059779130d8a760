//! Between a streamed response's headers and its end, when its bodies go on: how they stand.

use super::answer::{Answering, seal};
use super::arrival::{Body, Role};
use super::slots::Slots;
use super::state::{ResponseWriter, SoFar, Told};
use super::{Sidecar, policy};
use crate::filter::host::SharedData;
use crate::monitor::{Ending, Kind};
use crate::outcome::Answer;
use core::convert::Infallible;

/// Sets of policies.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Outlook {
    failed: u64,
    matching: u64,
    /// That of one of the failures. Each was reported with its own when it happened.
    kind: Option<Kind>,
}

fn is_root(body: &Body) -> bool {
    matches!(body.role, Role::Root(_))
}

/// Whether anything after the response's headers can change how a body ends.
pub fn may_go_on(sidecar: &Sidecar, Answering { admitted, bodies, .. }: Answering) -> bool {
    let is_free = |body: &Body| policy(sidecar.rules, body.policy.into()).state(body.entry).free;
    let matters = |body: &Body| body.settled.is_none() && (is_root(body) || !is_free(body));
    admitted.may_stream && !admitted.refused && bodies.iter().any(matters)
}

/// Whether there is a caller that waits for its bodies' endings.
pub fn has_listener(bodies: &[Body]) -> bool {
    !bodies.iter().all(is_root)
}

impl Outlook {
    /// `None` if the record is gone.
    pub fn of(sidecar: &Sidecar, slots: &mut Slots, store: &impl SharedData, answering: Answering) -> Option<Self> {
        // The frames are answered on trial, and failing keeps that from being stored.
        let trial = slots.pool.update(store, answering.admitted.handle?, |record| {
            let mut outlook = Self::default();
            for watched in &mut record.frames {
                let (had_failed, answer) = (watched.frame.has_failed(), answering.answer.unwrap_or(Answer::UNKNOWN));
                match watched.frame.answer(policy(sidecar.rules, watched.policy), answer).0 {
                    Ending::Failed(kind) if had_failed => {
                        (outlook.failed, outlook.kind) = (outlook.failed | 1 << watched.policy, Some(kind));
                    }
                    Ending::Matched | Ending::Unconfirmed => outlook.matching |= 1 << watched.policy,
                    _ => {}
                }
            }
            Err::<Infallible, _>(outlook)
        });
        trial.ok()?.err()
    }

    fn so_far(self, body: &Body) -> SoFar {
        let [failed, matches] = [self.failed, self.matching].map(|set| set >> body.policy & 1 == 1);
        match (body.settled.map(|settled| settled.ending()), self.kind) {
            (Some(Ending::Failed(kind)), _) => SoFar::Failed(kind),
            (None, Some(kind)) if failed => SoFar::Failed(kind),
            (None, _) if matches => SoFar::Matches,
            _ => SoFar::Short,
        }
    }

    /// How each enforced run that starts here stands.
    pub fn of_enforced_runs(self, sidecar: &Sidecar, bodies: &[Body]) -> impl Iterator<Item = SoFar> {
        let runs = bodies.iter().filter(|body| is_root(body) && sidecar.config.enforces(body.policy.into()));
        runs.map(move |body| self.so_far(body))
    }

    /// What the caller is told.
    pub fn state<'a>(
        self,
        sidecar: &Sidecar,
        Answering { admitted, bodies, .. }: Answering,
        room: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        let mut state = ResponseWriter::new(room);
        for body in bodies {
            if let Role::Callee(fingerprint) = body.role {
                let so_far =
                    Some(self.so_far(body)).filter(|&so_far| so_far != SoFar::Matches || admitted.lost.is_none());
                state.push(fingerprint, Told::Streaming(so_far.unwrap_or(SoFar::Short)));
            }
        }
        seal(sidecar, admitted, state)
    }
}
