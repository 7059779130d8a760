//! What the workers of one sidecar share.

mod notes;
mod pool;
pub mod record;
mod visits;

pub use pool::{Attempt, Claim, Miss, Pool};
pub use visits::{Caller, Visit, Visits};

use super::Sidecar;
use super::state::CallId;
use crate::filter::host::{SharedData, Table};
use crate::monitor::Salt;
use core::hash::Hasher;

/// One worker's way to the shared data, and its source of secrets.
pub struct Slots {
    pub pool: Pool,
    pub visits: Visits,
    /// The workloads that inbound filters here issue handles for.
    pub issuers: Marks,
    pub random: Random,
}

impl Slots {
    pub fn new(store: &impl SharedData, sidecar: &Sidecar, seed: [u8; 16]) -> Self {
        Self {
            pool: Pool::new(store, sidecar.rules, sidecar.config.max_runs),
            visits: Visits::new(store, sidecar.config.by_request_id),
            issuers: Marks::issuers(store),
            random: Random(siphasher::sip::SipHasher24::new_with_key(&seed)),
        }
    }

    /// A number for this process, which the first worker to ask draws. It lasts as long as the slots do.
    #[cold]
    pub fn replica(&mut self, store: &impl SharedData) -> u32 {
        let (Marks { cell, mut new }, drawn) = (Marks::new(store, 2), self.random.number() as u32);
        let keep_first = |old: &[u8], new: &mut Vec<u8>| {
            let first = old.first_chunk().map(|bytes| u32::from_le_bytes(*bytes));
            new.extend_from_slice(&first.unwrap_or(drawn).to_le_bytes());
            first
        };
        store.update(Table::Marks, cell, &mut new, keep_first).flatten().unwrap_or(drawn)
    }
}

/// The most recent of a set of numbers. They must come from configuration, and never from requests.
pub struct Marks {
    cell: u32,
    new: Vec<u8>,
}

const MARKS_BYTES: usize = 4 * 256;

impl Marks {
    fn new(store: &impl SharedData, cell: u32) -> Self {
        store.reserve(Table::Marks, cell + 1, MARKS_BYTES);
        Self { cell, new: Vec::with_capacity(MARKS_BYTES) }
    }

    fn issuers(store: &impl SharedData) -> Self {
        Self::new(store, 0)
    }

    pub fn logged(store: &impl SharedData) -> Self {
        Self::new(store, 1)
    }

    /// Returns whether it is new.
    #[cold]
    pub fn insert(&mut self, store: &impl SharedData, number: u32) -> bool {
        let insert = |old: &[u8], new: &mut Vec<u8>| {
            let is_new = !has(old, number);
            if is_new {
                new.extend(number.to_le_bytes().iter().chain(old).take(MARKS_BYTES));
            }
            is_new
        };
        store.update(Table::Marks, self.cell, &mut self.new, insert) == Some(true)
    }

    #[cold]
    pub fn contains(&mut self, store: &impl SharedData, number: u32) -> bool {
        store.update(Table::Marks, self.cell, &mut self.new, |old, _| has(old, number)) == Some(true)
    }
}

fn has(marks: &[u8], number: u32) -> bool {
    marks.as_chunks().0.contains(&number.to_le_bytes())
}

/// SipHash is a pseudorandom function, so the hashes of ever longer input cannot be told from random numbers.
pub struct Random(siphasher::sip::SipHasher24);

impl Random {
    pub fn number(&mut self) -> u64 {
        self.0.write_u8(0);
        self.0.finish()
    }

    pub fn salt(&mut self) -> Salt {
        Salt((u128::from(self.number()) << 64 | u128::from(self.number())).to_le_bytes())
    }

    pub fn call_id(&mut self) -> CallId {
        let [a, b, c, d, e, f, ..] = self.number().to_le_bytes();
        [a, b, c, d, e, f]
    }
}
