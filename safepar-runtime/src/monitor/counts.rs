//! The branches of the current block, by arm.

use super::ledger::{Kept, Ledger, Mark};
use super::values::Digest;
use super::{Allowed, Fault, Kind};
use crate::extras;
use crate::tables::{BlockId, MAX_ARMS, MAX_POINTS, Policy};

/// Each count is cut at the arm's κ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Tally {
    /// Branches that have matched, or that will unless the body fails anyway.
    pub bound: u32,
    pub matched: u32,
    /// Branches whose answer was lost: they may or may not have matched.
    pub unsure: u32,
}

/// All zero outside a block.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Counts {
    pub arms: [Tally; MAX_ARMS],
    /// Branches of several calls that are between two of them, by point.
    pub idle: [u32; MAX_POINTS],
    /// An unsure branch is lost, and not merely unconfirmed.
    pub any_lost: bool,
}

pub(super) enum Closing {
    Holds,
    /// It holds one way and not the other.
    Unsure,
    /// More calls could have mended it.
    Short(Fault),
    Over(Fault),
}

pub(super) fn count_fault(block: BlockId, arm: u8, seen: u32) -> Fault {
    Fault { kind: Kind::Count, allowed: Allowed::Count { block, arm, seen } }
}

/// A branch, as its arm counts it.
#[derive(Clone, Copy)]
pub(super) struct Counted {
    pub block: BlockId,
    pub arm: u8,
    pub by: Digest,
}

impl Tally {
    fn of(&mut self, mark: Mark) -> &mut u32 {
        match mark {
            Mark::Bound => &mut self.bound,
            Mark::Matched => &mut self.matched,
            Mark::Unsure | Mark::Waiting => &mut self.unsure,
        }
    }
}

impl Counts {
    /// Adds a branch to one of its arm's counts, unless the arm counts by a value that is there already.
    pub fn add(
        &mut self,
        policy: &Policy,
        branch: Counted,
        mut mark: Mark,
        ledger: Option<&mut Ledger>,
    ) -> Result<(), Fault> {
        let arm = policy.block(branch.block).arm(branch.arm);
        let Some(tally) = self.arms.get_mut(usize::from(branch.arm)) else { return Ok(()) };
        if let Some(ledger) = ledger.filter(|_| extras::are_used() && arm.by.is_some()) {
            let kept = |mark| Kept { mark, index: branch.arm, digest: branch.by };
            match (branch.by, mark) {
                (_, Mark::Bound) if arm.max.is_none() => return Ok(()),
                (Digest::UNKNOWN, Mark::Matched) => (mark, self.any_lost) = (Mark::Unsure, true),
                (Digest::UNKNOWN | Digest::NONE, Mark::Unsure) => {}
                _ if !branch.by.is_value() || *tally.of(mark) >= arm.kappa() || ledger.has(kept(mark)) => return Ok(()),
                (_, Mark::Unsure) if ledger.has(kept(Mark::Matched)) => return Ok(()),
                _ => {
                    tally.unsure -=
                        u32::from(mark == Mark::Matched && tally.unsure > 0 && ledger.remove(kept(Mark::Unsure)));
                    ledger.add(kept(mark)).ok_or(Fault::TOO_MANY_VALUES)?;
                }
            }
        }
        *tally.of(mark) = tally.of(mark).saturating_add(1).min(arm.kappa());
        Ok(())
    }

    /// Notes a branch that is bound to count, unless it is one too many.
    pub fn bind(&mut self, policy: &Policy, branch: Counted, ledger: Option<&mut Ledger>) -> Result<(), Fault> {
        self.add(policy, branch, Mark::Bound, ledger)?;
        let seen = self.arms.get(usize::from(branch.arm)).map_or(0, |tally| tally.bound);
        if policy.block(branch.block).arm(branch.arm).exceeded_by(seen) {
            return Err(count_fault(branch.block, branch.arm, seen));
        }
        Ok(())
    }

    /// The set of points at which a branch waits.
    pub fn waiting(&self) -> u32 {
        self.idle.iter().enumerate().fold(0, |set, (point, &idle)| set | u32::from(idle > 0) << point)
    }

    /// The join's test, with each unsure branch taken both ways.
    pub fn closing(&self, policy: &Policy, id: BlockId) -> Closing {
        let block = policy.block(id);
        let idle = block.points.iter().zip(&self.idle).filter(|(_, idle)| **idle > 0);
        let mut closing = Closing::Holds;
        for (index, (arm, tally)) in (0u8..).zip(block.arms.iter().zip(&self.arms)) {
            let complete = idle.clone().filter(|(state, _)| {
                let state = policy.state(**state);
                state.ends && state.arm == Some(index) && arm.by.is_none()
            });
            let least = complete.fold(tally.matched, |sum, (_, idle)| sum.saturating_add(*idle));
            let most = least.saturating_add(tally.unsure);
            closing = match closing {
                _ if arm.exceeded_by(least) => return Closing::Over(count_fault(id, index, least)),
                Closing::Holds | Closing::Unsure if most < arm.min => Closing::Short(count_fault(id, index, least)),
                Closing::Holds if least < arm.min || arm.exceeded_by(most) => Closing::Unsure,
                unchanged => unchanged,
            };
        }
        match idle.clone().find(|(state, _)| !block.open && !policy.state(**state).ends) {
            Some((&state, _)) => {
                Closing::Short(Fault { kind: Kind::Incomplete, allowed: Allowed::RestOfBranch(state) })
            }
            None => closing,
        }
    }

    pub fn clear(&mut self, policy: &Policy, block: BlockId) {
        let block = policy.block(block);
        self.any_lost = false;
        self.arms.iter_mut().take(block.arms.len()).for_each(|tally| *tally = Tally::default());
        self.idle.iter_mut().take(block.points.len()).for_each(|idle| *idle = 0);
    }
}
