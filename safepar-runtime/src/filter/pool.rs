//! The fixed pool of slots in which a request and the calls it makes meet, whichever workers they land on.
//!
//! A call's slot follows from its id, so a second request with the same state finds the record of the first.

use super::host::SharedData;
use super::record::{self, Handle, Head, MAX_RECORD_BYTES, Watched};
use super::shared::Cells;
use crate::tables::Rules;

/// Slots tried before the pool counts as full.
const MAX_PROBES: u32 = 128;

pub struct Pool {
    rules: &'static Rules,
    cells: Cells,
    slots: u32,
    /// The frames to claim a slot for, or those of the record last read.
    pub frames: Vec<Watched>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Claim {
    Slot {
        slot: u32,
        /// It was taken from a request that had passed its deadline.
        reclaimed: bool,
        /// Envoy has tried this call before, and not here.
        missed_attempt: bool,
    },
    /// This call has been here before, and may have had effects.
    Repeated,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// The slot is another request's by now.
    Gone,
    /// Another version of a policy wrote it. It is now marked as spoilt.
    Foreign,
}

impl Pool {
    pub fn new(rules: &'static Rules, id: &str, slots: u32) -> Self {
        let cells = Cells::new(&format!("{id}/slot/"), MAX_RECORD_BYTES);
        Self { rules, cells, slots, frames: Vec::with_capacity(rules.policies.len()) }
    }

    /// Stores `head` and [`Self::frames`] in a free slot.
    pub fn claim(&mut self, host: &impl SharedData, head: &Head, now: u64) -> Claim {
        let [a, b, c, d, ..] = head.call;
        let first = u32::from_le_bytes([a, b, c, d]) % self.slots;
        for slot in (0..self.slots.min(MAX_PROBES)).map(|probe| (first + probe) % self.slots) {
            let claim = self.cells.update(host, slot, |old, new| {
                let old = Head::decode(old).unwrap_or_default();
                let is_retry = old.call == head.call;
                if is_retry && !old.repeatable {
                    return Some(Claim::Repeated);
                }
                if old.live && old.deadline >= now {
                    return None;
                }
                let missed_attempt = head.attempt > if is_retry { old.attempt.saturating_add(1) } else { 1 };
                record::encode(self.rules, head, &self.frames, new);
                Some(Claim::Slot { slot, reclaimed: old.live, missed_attempt })
            });
            if let Some(claim) = claim.flatten() {
                return claim;
            }
        }
        Claim::Full
    }

    /// Changes a request's record atomically. `change` runs again if another worker got there first.
    pub fn update<T>(
        &mut self,
        host: &impl SharedData,
        handle: Handle,
        mut change: impl FnMut(&mut Head, &mut [Watched]) -> T,
    ) -> Result<T, Miss> {
        let result = self.cells.update(host, handle.slot, |old, new| {
            let mut head = Head::decode(old).filter(|head| head.nonce == handle.nonce).ok_or(Miss::Gone)?;
            if record::decode_frames(self.rules, old, &mut self.frames).is_none() {
                Head { spoilt: true, called: true, ..head }.replace_in(old, new);
                return Err(Miss::Foreign);
            }
            if head.spoilt {
                self.frames.iter_mut().for_each(|watched| watched.frame.lose_place());
            }
            let result = change(&mut head, &mut self.frames);
            record::encode(self.rules, &head, &self.frames, new);
            Ok(result)
        });
        result.unwrap_or(Err(Miss::Gone))
    }
}

#[cfg(test)]
mod tests {
    use super::super::shared::tests::Store;
    use super::*;

    static RULES: Rules = Rules::EMPTY;

    fn head(call: u8, deadline: u64) -> Head {
        Head { live: true, attempt: 1, nonce: call.into(), call: [call; 6], deadline, ..Head::default() }
    }

    #[test]
    fn a_slot_that_nobody_frees_is_taken_after_its_deadline_and_its_handle_dies() {
        let (store, mut pool) = (Store::default(), Pool::new(&RULES, "id", 1));
        assert_eq!(
            pool.claim(&store, &head(1, 100), 0),
            Claim::Slot { slot: 0, reclaimed: false, missed_attempt: false }
        );
        assert_eq!(pool.claim(&store, &head(2, 200), 100), Claim::Full);
        assert_eq!(
            pool.claim(&store, &head(2, 200), 101),
            Claim::Slot { slot: 0, reclaimed: true, missed_attempt: false }
        );
        assert_eq!(pool.update(&store, Handle { slot: 0, nonce: 1, concerns: None }, |_, _| ()), Err(Miss::Gone));
    }
}
