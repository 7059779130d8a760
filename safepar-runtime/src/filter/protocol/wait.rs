//! An application that gives a call up goes straight on, and what it does next can reach the sidecar before the reset.
//! So what looks like an overlap waits a moment. It is forgiven only if a call was in fact given up in that time: had
//! waiting been enough, the verdict would depend on the scheduler.

use super::slots::record::Record;

/// An event that waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    /// The set of policies in which it was an overlap, and the most calls that one of them had out.
    policies: u64,
    calls: u32,
    given_up: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patience {
    pub so_far: Option<Wait>,
    pub may_wait: bool,
}

impl Patience {
    pub const NONE: Self = Self { so_far: None, may_wait: false };

    /// Fails if the event is to wait, now that it overlaps calls in these policies.
    pub(super) fn check(self, record: &Record, policies: u64, calls: u32) -> Result<(), Wait> {
        if policies == 0 || !self.may_wait || !record.counts_given_up() {
            return Ok(());
        }
        // A call that was given up does not excuse the overlap with another.
        Err(Wait { policies, calls, given_up: record.given_up })
    }

    /// The calls that were out when the event came, unless they may have been given up by then.
    pub(super) fn overlapped(self, given_up: u8, policy: usize) -> Option<u32> {
        let wait = self.so_far.filter(|wait| wait.given_up == given_up && wait.policies >> policy & 1 == 1)?;
        Some(wait.calls)
    }
}
