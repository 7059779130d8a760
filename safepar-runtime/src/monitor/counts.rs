//! The branches of the current block, by arm.

use super::{Allowed, Fault, Kind};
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

impl Counts {
    /// Adds one to a count of an arm, and returns it.
    pub fn add(&mut self, policy: &Policy, block: BlockId, arm: u8, count: fn(&mut Tally) -> &mut u32) -> u32 {
        let index = usize::from(arm);
        let (Some(arm), Some(tally)) = (policy.block(block).arms.get(index), self.arms.get_mut(index)) else {
            return 0;
        };
        let count = count(tally);
        *count = count.saturating_add(1).min(arm.kappa());
        *count
    }

    /// Notes a branch that is bound to count, unless it is one too many.
    pub fn bind(&mut self, policy: &Policy, block: BlockId, arm: u8) -> Result<(), Fault> {
        let seen = self.add(policy, block, arm, |tally| &mut tally.bound);
        match policy.block(block).arms.get(usize::from(arm)) {
            Some(bounds) if bounds.exceeded_by(seen) => Err(count_fault(block, arm, seen)),
            _ => Ok(()),
        }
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
                state.ends && state.arm == Some(index)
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
