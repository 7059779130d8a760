//! The `request_id` carrier: which request to this service has a given `x-request-id`.
//!
//! The id is the same for a whole call tree, so two visits to one service share it. An entry keeps the XOR of its
//! visits' handles, which is the handle itself when there is one visit, and counts the calls that came when there
//! were more. Each visit that sees this count change has lost evidence.

use crate::bytes::Reader;
use crate::filter::host::{SharedData, Table};
use crate::filter::protocol::handle::Handle;
use core::hash::Hasher;

/// Fixed, since the two directions must agree on it whatever their configurations say.
const BUCKETS: u64 = 4096;
const ENTRIES_PER_BUCKET: usize = 32;
const ENTRY_BYTES: usize = 46;
const VERSION: u8 = 1;

#[derive(Clone, Copy, Default)]
struct Entry {
    id: u64,
    deadline: u64,
    visits: u32,
    /// Visits that a policy watches, and those of them with a policy that a call could violate.
    watched: u32,
    concerned: u32,
    doubts: u32,
    handles: [u8; 14],
}

/// One request's share of an entry.
#[derive(Clone, Copy, Default)]
pub struct Visit {
    id: u64,
    handle: Option<Handle>,
    doubts: u32,
}

/// The request on whose behalf an application calls.
#[derive(Clone, Copy)]
pub enum Caller {
    Unwatched,
    One(Handle),
    Ambiguous {
        concerned: bool,
        /// One of the visits is of no run, so any client could have sent it.
        with_stranger: bool,
    },
}

impl Entry {
    fn decode(bytes: &mut Reader) -> Option<Self> {
        let (id, deadline) = (bytes.u64()?, bytes.u64()?);
        Some(Self {
            id,
            deadline,
            visits: bytes.u32()?,
            watched: bytes.u32()?,
            concerned: bytes.u32()?,
            doubts: bytes.u32()?,
            handles: bytes.array()?,
        })
    }

    fn encode(&self, into: &mut Vec<u8>) {
        into.extend([self.id, self.deadline].iter().flat_map(|field| field.to_le_bytes()));
        into.extend(
            [self.visits, self.watched, self.concerned, self.doubts].iter().flat_map(|field| field.to_le_bytes()),
        );
        into.extend(self.handles);
    }

    /// Adds a visit, or with -1 takes it away.
    fn count(&mut self, handle: Option<Handle>, change: i32) {
        self.visits = self.visits.saturating_add_signed(change);
        if let Some(handle) = handle {
            self.watched = self.watched.saturating_add_signed(change);
            self.concerned = self.concerned.saturating_add_signed(change * i32::from(handle.concerns.is_some()));
            self.handles.iter_mut().zip(handle.to_short_bytes()).for_each(|(place, byte)| *place ^= byte);
        }
    }
}

/// Its buffer is for a bucket that is being written.
pub struct Visits(Vec<u8>);

fn hash(request_id: &[u8]) -> u64 {
    let mut hasher = siphasher::sip::SipHasher24::new();
    hasher.write(request_id);
    hasher.finish()
}

impl Visits {
    pub fn new(store: &impl SharedData, is_used: bool) -> Self {
        let bytes = 1 + ENTRY_BYTES * (ENTRIES_PER_BUCKET + 1);
        store.reserve(Table::Visits, BUCKETS as u32 * u32::from(is_used), bytes);
        Self(Vec::with_capacity(bytes))
    }

    /// Changes the entry of an id, which is blank if there is none. Fails if its bucket is full.
    fn update<T>(&mut self, host: &impl SharedData, id: u64, now: u64, change: impl Fn(&mut Entry) -> T) -> Option<T> {
        let result = host.update(Table::Visits, (id % BUCKETS) as u32, &mut self.0, |old, new| {
            let mut bytes = Reader(old.strip_prefix(&[VERSION]).unwrap_or_default());
            let mut own = Entry { id, ..Entry::default() };
            new.push(VERSION);
            for entry in core::iter::from_fn(|| Entry::decode(&mut bytes)).filter(|entry| entry.deadline >= now) {
                if entry.id == id { own = entry } else { entry.encode(new) }
            }
            if new.len() > ENTRY_BYTES * ENTRIES_PER_BUCKET {
                return None;
            }
            let result = change(&mut own);
            if own.visits > 0 {
                own.encode(new);
            }
            Some(result)
        });
        result.flatten()
    }

    pub fn is_in_use(&mut self, host: &impl SharedData, request_id: &[u8], now: u64) -> bool {
        self.update(host, hash(request_id), now, |entry| entry.visits > 0).unwrap_or(true)
    }

    pub fn enter(
        &mut self,
        host: &impl SharedData,
        request_id: &[u8],
        handle: Option<Handle>,
        now: u64,
        deadline: u64,
    ) -> Option<Visit> {
        let id = hash(request_id);
        self.update(host, id, now, |entry| {
            entry.count(handle, 1);
            entry.deadline = entry.deadline.max(deadline);
            Visit { id, handle, doubts: entry.doubts }
        })
    }

    /// Returns whether every call during the visit could be told from those of other visits.
    #[cold]
    pub fn leave(&mut self, host: &impl SharedData, visit: Visit, now: u64) -> bool {
        let clear = self.update(host, visit.id, now, |entry| {
            let clear = entry.visits > 0 && entry.doubts == visit.doubts;
            entry.count(visit.handle, -1);
            clear
        });
        clear == Some(true)
    }

    #[cold]
    pub fn caller(&mut self, host: &impl SharedData, request_id: &[u8], now: u64) -> Caller {
        let caller = self.update(host, hash(request_id), now, |entry| match Handle::from_bytes(&entry.handles) {
            _ if entry.watched == 0 => Caller::Unwatched,
            Some(handle) if entry.visits == 1 => Caller::One(handle),
            _ => {
                entry.doubts = entry.doubts.wrapping_add(1);
                Caller::Ambiguous { concerned: entry.concerned > 0, with_stranger: entry.visits > entry.watched }
            }
        });
        caller.unwrap_or(Caller::Unwatched)
    }
}
