//! The fixed pool of slots in which a request and the calls it makes meet, whichever workers they land on.
//!
//! A call's slot follows from its id, so a second request with the same state finds the record of the first.

use super::cells::Cells;
use super::record::{Head, MAX_RECORD_BYTES, Record, Watched};
use crate::filter::host::SharedData;
use crate::filter::protocol::handle::Handle;
use crate::filter::protocol::state::CallId;
use crate::tables::Rules;
use core::ops::Range;

/// Slots tried before the pool counts as full.
const MAX_PROBES: u32 = 128;
/// Slots tried for a free one, once one has been seen that would give way.
const SPARING_PROBES: usize = 16;
/// The reserve is as large as the pool, and at least this.
const MIN_RESERVE: u32 = 1024;

pub struct Pool {
    rules: &'static Rules,
    cells: Cells,
    slots: u32,
    record: Record,
}

/// What is known of a request's place among Envoy's attempts at a call.
#[derive(Clone, Copy)]
pub struct Attempt {
    /// Envoy's count, where the route sends it.
    pub number: Option<u8>,
    /// It may take over from an attempt that has neither failed nor made a call.
    pub may_supersede: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Slot {
        slot: u32,
        /// It was taken from a request that was still counted as live.
        reclaimed: bool,
        /// The last attempt at this call that this sidecar has seen.
        earlier: Option<u8>,
    },
    /// This call has been here before, and may have had effects.
    Repeated,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// The slot is another request's by now.
    Gone,
    /// Another release wrote it, in a form that this build cannot read. It is now marked as spoilt.
    Foreign,
}

impl Attempt {
    /// Whether it may replace the record of an earlier attempt.
    fn may_follow(self, earlier: &Head) -> bool {
        let is_later = self.number.map_or(earlier.is_at_work(), |number| number > earlier.attempt);
        earlier.repeatable || (!earlier.called && self.may_supersede && is_later)
    }
}

/// The slots that are tried for a call, in order.
fn probes(call: CallId, among: Range<u32>) -> impl Iterator<Item = u32> {
    let ([a, b, c, d, ..], count) = (call, (among.len() as u32).max(1));
    let first = u32::from_le_bytes([a, b, c, d]) % count;
    (0..count.min(MAX_PROBES)).map(move |probe| among.start + (first + probe) % count)
}

/// What one slot has to offer.
enum Offer {
    Settled(Claim),
    Taken,
    /// Its request has been abandoned, or has passed its deadline, which is this.
    GivesWay(u64),
}

impl Pool {
    pub fn new(rules: &'static Rules, id: &str, slots: u32) -> Self {
        let cells = Cells::new(&format!("{id}/slot/"), MAX_RECORD_BYTES);
        Self { rules, cells, slots, record: Record::with_room_for(rules) }
    }

    /// Stores a new record in a slot of the pool.
    pub fn claim(
        &mut self,
        store: &impl SharedData,
        (head, frames): (Head, impl Iterator<Item = Watched>),
        attempt: Attempt,
        now: u64,
    ) -> Claim {
        self.record.start(head, frames);
        self.search(store, 0..self.slots, attempt, now)
    }

    /// The same beyond the pool's end, for a request that is let in although the pool is full.
    pub fn claim_in_reserve(
        &mut self,
        store: &impl SharedData,
        (head, frames): (Head, impl Iterator<Item = Watched>),
        attempt: Attempt,
        now: u64,
    ) -> Claim {
        self.record.start(head, frames);
        self.search(store, self.slots..self.slots + self.slots.max(MIN_RESERVE), attempt, now)
    }

    fn search(&mut self, store: &impl SharedData, among: Range<u32>, attempt: Attempt, now: u64) -> Claim {
        let mut yielding = arrayvec::ArrayVec::<(u64, u32), SPARING_PROBES>::new();
        let mut spared = 0;
        for slot in probes(self.record.head.call, among) {
            match self.try_slot(store, slot, attempt, now, false) {
                Offer::Settled(claim) => return claim,
                Offer::GivesWay(deadline) => _ = yielding.try_push((deadline, slot)),
                Offer::Taken => {}
            }
            spared += usize::from(!yielding.is_empty());
            if spared == SPARING_PROBES {
                break;
            }
        }
        // The oldest is the least likely to make another call.
        while let Some((oldest, _)) = yielding.iter().enumerate().min_by_key(|(_, candidate)| **candidate)
            && let Some((_, slot)) = yielding.swap_pop(oldest)
        {
            if let Offer::Settled(claim) = self.try_slot(store, slot, attempt, now, true) {
                return claim;
            }
        }
        Claim::Full
    }

    fn try_slot(&mut self, store: &impl SharedData, slot: u32, attempt: Attempt, now: u64, insists: bool) -> Offer {
        let offer = self.cells.update(store, slot, |old, new| {
            let old = Head::decode(old).unwrap_or_default();
            let is_retry = old.call == self.record.head.call;
            match (old.live, old.abandoned, old.deadline >= now) {
                _ if is_retry && !attempt.may_follow(&old) => return Offer::Settled(Claim::Repeated),
                _ if is_retry => {}
                (true, _, true) => return Offer::Taken,
                (true, _, false) | (_, true, true) if !insists => return Offer::GivesWay(old.deadline),
                _ => {}
            }
            self.record.encode(self.rules, new);
            Offer::Settled(Claim::Slot { slot, reclaimed: old.live, earlier: is_retry.then_some(old.attempt) })
        });
        offer.unwrap_or(Offer::Taken)
    }

    /// Changes a request's record atomically. `change` runs again if another worker got there first. If it fails,
    /// nothing is stored.
    pub fn update<T, E>(
        &mut self,
        store: &impl SharedData,
        handle: Handle,
        mut change: impl FnMut(&mut Record) -> Result<T, E>,
    ) -> Result<Result<T, E>, Miss> {
        let result = self.cells.update(store, handle.slot, |old, new| {
            let head = Head::decode(old).filter(|head| head.nonce == handle.nonce).ok_or(Miss::Gone)?;
            if self.record.decode(self.rules, old).is_none() {
                Head { spoilt: true, called: true, ..head }.replace_in(old, new);
                return Err(Miss::Foreign);
            }
            Ok(change(&mut self.record).inspect(|_| self.record.encode(self.rules, new)))
        });
        result.unwrap_or(Err(Miss::Gone))
    }
}

#[cfg(test)]
mod tests {
    use super::super::cells::tests::Store;
    use super::*;

    static RULES: Rules = Rules::EMPTY;

    fn claim(pool: &mut Pool, store: &Store, call: u8, deadline: u64, now: u64) -> Claim {
        let head = Head { live: true, attempt: 1, nonce: call.into(), call: [call; 6], deadline, ..Head::default() };
        pool.claim(store, (head, core::iter::empty()), Attempt { number: None, may_supersede: true }, now)
    }

    #[test]
    fn a_slot_that_nobody_frees_is_taken_after_its_deadline_and_its_handle_dies() {
        let (store, mut pool) = (Store::default(), Pool::new(&RULES, "id", 1));
        assert_eq!(claim(&mut pool, &store, 1, 100, 0), Claim::Slot { slot: 0, reclaimed: false, earlier: None });
        assert_eq!(claim(&mut pool, &store, 2, 200, 100), Claim::Full);
        assert_eq!(claim(&mut pool, &store, 2, 200, 101), Claim::Slot { slot: 0, reclaimed: true, earlier: None });
        let handle = Handle { nonce: 1, ..Handle::default() };
        assert_eq!(pool.update(&store, handle, |_| Ok::<_, ()>(())), Err(Miss::Gone));
    }
}
