//! The fixed pool of slots in which a request and the calls it makes meet, whichever workers they land on.
//!
//! A call's slot follows from its id, so a second request with the same state finds the record of the first, or a
//! [note](super::notes) of it.

use super::notes::{Note, Notes, UNSURE};
use super::record::{self, Head, MAX_RECORD_BYTES, Record, Watched};
use crate::filter::host::{SharedData, Table};
use crate::filter::protocol::handle::Handle;
use crate::filter::protocol::state::CallId;
use crate::monitor::Scope;
use crate::tables::Rules;
use core::ops::Range;

/// Slots tried before the pool counts as full.
const MAX_PROBES: u32 = 128;
/// Slots tried for a free one, once one has been seen that would give way.
const SPARING_PROBES: usize = 16;
/// How long a call that has succeeded is remembered: Envoy retries one only if the answer is lost on its way.
const SUCCESS_MILLIS: u64 = 2000;
/// The reserve is as large as the pool, and at least this.
const MIN_RESERVE: u32 = 1024;

pub struct Pool {
    rules: &'static Rules,
    /// For a record that is being written.
    bytes: Vec<u8>,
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
    /// The slot is another request's by now. Until then, this one may have been cut short or have failed.
    Gone { unsure_until: u64 },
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

/// The slots that a claim will take. That of an earlier attempt at its call is always among them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Takes {
    Own,
    Free,
    Yielding,
}

/// What one slot has to offer.
enum Offer {
    Settled(Claim),
    Taken,
    /// It is the call's home, and says where an earlier attempt is.
    Noted(Note),
    /// Its request has been abandoned, or has passed its deadline, which is this.
    GivesWay(u64),
}

/// A slot with no notes at all is that of a sidecar which has restarted.
#[cold]
fn gone(record: &[u8]) -> Miss {
    let until = |notes| Notes::decode(notes, 0).find(UNSURE).map_or(0, |note| note.until);
    Miss::Gone { unsure_until: record::notes_of(record).map_or(u64::MAX, until) }
}

impl Pool {
    pub fn new(store: &impl SharedData, rules: &'static Rules, slots: u32) -> Self {
        store.reserve(Table::Slots, slots + slots.max(MIN_RESERVE), record::most_bytes(rules));
        Self { rules, bytes: Vec::with_capacity(MAX_RECORD_BYTES), slots, record: Record::with_room_for(rules) }
    }

    /// Stores a new record in a slot of the pool.
    pub fn claim(
        &mut self,
        store: &impl SharedData,
        (head, frames, scopes): (Head, impl Iterator<Item = Watched>, &[(usize, Scope)]),
        attempt: Attempt,
        now: u64,
    ) -> Claim {
        self.record.start(head, frames, scopes);
        self.search(store, 0..self.slots, attempt, now)
    }

    /// The same beyond the pool's end, for a request that is let in although the pool is full.
    #[cold]
    pub fn claim_in_reserve(
        &mut self,
        store: &impl SharedData,
        (head, frames, scopes): (Head, impl Iterator<Item = Watched>, &[(usize, Scope)]),
        attempt: Attempt,
        now: u64,
    ) -> Claim {
        self.record.start(head, frames, scopes);
        self.search(store, self.slots..self.slots + self.slots.max(MIN_RESERVE), attempt, now)
    }

    fn home(&self, call: CallId) -> u32 {
        probes(call, 0..self.slots).next().unwrap_or(0)
    }

    fn search(&mut self, store: &impl SharedData, among: Range<u32>, attempt: Attempt, now: u64) -> Claim {
        let (head, home) = (self.record.head, self.home(self.record.head.call));
        let mut yielding = arrayvec::ArrayVec::<(u64, u32), SPARING_PROBES>::new();
        let (mut spared, mut claim) = (0, Claim::Full);
        for slot in probes(head.call, among) {
            let mut offer = self.try_slot(store, slot, (attempt, now), Takes::Free);
            if let Offer::Noted(note) = offer {
                offer = match self.try_slot(store, note.slot, (attempt, now), Takes::Own) {
                    Offer::Taken if note.has_effects => Offer::Settled(Claim::Repeated),
                    Offer::Taken => {
                        self.edit_notes(store, home, now, &|notes| notes.remove(head.call));
                        self.try_slot(store, slot, (attempt, now), Takes::Free)
                    }
                    offer => offer,
                };
            }
            match offer {
                Offer::Settled(settled) => claim = settled,
                Offer::GivesWay(deadline) => _ = yielding.try_push((deadline, slot)),
                Offer::Taken | Offer::Noted(_) => {}
            }
            spared += usize::from(!yielding.is_empty());
            if claim != Claim::Full || spared == SPARING_PROBES {
                break;
            }
        }
        // The oldest is the least likely to make another call.
        while claim == Claim::Full
            && let Some((oldest, _)) = yielding.iter().enumerate().min_by_key(|(_, candidate)| **candidate)
            && let Some((_, slot)) = yielding.swap_pop(oldest)
        {
            if let Offer::Settled(settled) = self.try_slot(store, slot, (attempt, now), Takes::Yielding) {
                claim = settled;
            }
        }
        if let Claim::Slot { slot, .. } = claim
            && head.is_call
            && slot != home
        {
            let note = Note { call: head.call, slot, has_effects: true, until: head.deadline };
            self.edit_notes(store, home, now, &|notes| notes.insert(note));
        }
        claim
    }

    fn try_slot(&mut self, store: &impl SharedData, slot: u32, (attempt, now): (Attempt, u64), takes: Takes) -> Offer {
        let (call, slots) = (self.record.head.call, self.slots);
        let offer = store.update(Table::Slots, slot, &mut self.bytes, |bytes, new| {
            let old = Head::decode(bytes).unwrap_or_default();
            let mut notes = Notes::decode(record::notes_of(bytes).unwrap_or_default(), now);
            let is_retry = old.call == call;
            match (old.live, old.abandoned, old.deadline >= now) {
                _ if is_retry && !attempt.may_follow(&old) => return Offer::Settled(Claim::Repeated),
                _ if is_retry => {}
                _ if takes == Takes::Own => return Offer::Taken,
                _ if let Some(note) = notes.find(call) => return Offer::Noted(note),
                (true, _, true) => return Offer::Taken,
                (true, _, false) | (_, true, true) if takes == Takes::Free => return Offer::GivesWay(old.deadline),
                _ if old.is_call && old.called && probes(old.call, 0..slots).next() == Some(slot) => {
                    let until = if old.succeeded { now + SUCCESS_MILLIS } else { old.deadline };
                    notes.insert(Note { call: old.call, slot, has_effects: true, until });
                }
                _ => {}
            }
            if old.is_at_work() || old.has_failed {
                notes.insert(Note { call: UNSURE, slot, has_effects: false, until: self.record.head.deadline });
            }
            self.record.encode(self.rules, |new| notes.encode(new), new);
            Offer::Settled(Claim::Slot { slot, reclaimed: old.live, earlier: is_retry.then_some(old.attempt) })
        });
        offer.unwrap_or(Offer::Taken)
    }

    #[cold]
    fn edit_notes(&mut self, store: &impl SharedData, slot: u32, now: u64, edit: &dyn Fn(&mut Notes)) {
        store.update(Table::Slots, slot, &mut self.bytes, |old, new| {
            let mut notes = Notes::decode(record::notes_of(old).unwrap_or_default(), now);
            edit(&mut notes);
            record::replace_notes(old, &notes, new);
        });
    }

    /// Brings the note of a call up to date, once it has been answered. `started` is when it came.
    pub fn settle(&mut self, store: &impl SharedData, slot: u32, head: &Head, started: u64) {
        let home = self.home(head.call);
        if head.is_call && slot != home && !head.abandoned && (head.succeeded || !head.called) {
            let note = Note { call: head.call, slot, has_effects: head.called, until: started + SUCCESS_MILLIS };
            self.edit_notes(store, home, 0, &|notes| notes.insert(note));
        }
    }

    /// Changes a request's record atomically. `change` runs again if another worker got there first. If it fails,
    /// nothing is stored.
    pub fn update<T, E>(
        &mut self,
        store: &impl SharedData,
        handle: Handle,
        mut change: impl FnMut(&mut Record) -> Result<T, E>,
    ) -> Result<Result<T, E>, Miss> {
        let result = store.update(Table::Slots, handle.slot, &mut self.bytes, |old, new| {
            let head = Head::decode(old).filter(|head| head.nonce == handle.nonce).ok_or_else(|| gone(old))?;
            if self.record.decode(self.rules, old).is_none() {
                Head { spoilt: true, called: true, ..head }.replace_in(old, new);
                return Err(Miss::Foreign);
            }
            let keep_notes = |new: &mut Vec<u8>| new.extend_from_slice(record::notes_of(old).unwrap_or_default());
            Ok(change(&mut self.record).inspect(|_| self.record.encode(self.rules, keep_notes, new)))
        });
        result.unwrap_or(Err(gone(&[])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::filter::host::versioned::tests::Store;

    static RULES: Rules = Rules::EMPTY;

    fn claim(pool: &mut Pool, store: &Store, call: u8, deadline: u64, now: u64) -> Claim {
        let head = Head { live: true, attempt: 1, nonce: call.into(), call: [call; 6], deadline, ..Head::default() };
        pool.claim(store, (head, core::iter::empty(), &[]), Attempt { number: None, may_supersede: true }, now)
    }

    #[test]
    fn a_slot_that_nobody_frees_is_taken_after_its_deadline_and_its_handle_dies() {
        let store = Store::default();
        let mut pool = Pool::new(&store, &RULES, 1);
        assert_eq!(claim(&mut pool, &store, 1, 100, 0), Claim::Slot { slot: 0, reclaimed: false, earlier: None });
        assert_eq!(claim(&mut pool, &store, 2, 200, 100), Claim::Full);
        assert_eq!(claim(&mut pool, &store, 2, 200, 101), Claim::Slot { slot: 0, reclaimed: true, earlier: None });
        let handle = Handle { nonce: 1, ..Handle::default() };
        assert_eq!(pool.update(&store, handle, |_| Ok::<_, ()>(())), Err(Miss::Gone { unsure_until: 200 }));
    }
}
