//! What the workers of one sidecar share.

mod cells;
mod notes;
mod pool;
pub mod record;
mod visits;

pub use pool::{Attempt, Claim, Miss, Pool};
pub use visits::{Caller, Visit, Visits};

use super::Sidecar;
use super::state::CallId;
use crate::filter::host::SharedData;
use cells::Cells;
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
    pub fn new(sidecar: &Sidecar, seed: [u8; 16]) -> Self {
        Self {
            pool: Pool::new(sidecar.rules, &sidecar.member, sidecar.config.max_runs),
            visits: Visits::new(&sidecar.member),
            issuers: Marks::new(&sidecar.member, "issuer"),
            random: Random(siphasher::sip::SipHasher24::new_with_key(&seed)),
        }
    }
}

/// A set of numbers that only grows. They must come from configuration, and never from requests.
pub struct Marks(Cells);

impl Marks {
    pub fn new(id: &str, name: &str) -> Self {
        Self(Cells::new(&format!("{id}/{name}/"), 1))
    }

    /// Returns whether it is new.
    pub fn insert(&mut self, store: &impl SharedData, number: u32) -> bool {
        let insert = |old: &[u8], new: &mut Vec<u8>| {
            new.push(1);
            old.is_empty()
        };
        self.0.update(store, number, insert) == Some(true)
    }

    pub fn contains(&mut self, store: &impl SharedData, number: u32) -> bool {
        self.0.update(store, number, |old, _| !old.is_empty()) == Some(true)
    }
}

/// SipHash is a pseudorandom function, so the hashes of ever longer input cannot be told from random numbers.
pub struct Random(siphasher::sip::SipHasher24);

impl Random {
    pub fn number(&mut self) -> u64 {
        self.0.write_u8(0);
        self.0.finish()
    }

    pub fn call_id(&mut self) -> CallId {
        let [a, b, c, d, e, f, ..] = self.number().to_le_bytes();
        [a, b, c, d, e, f]
    }
}
