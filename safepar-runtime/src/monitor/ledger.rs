//! What a body remembers of values. It stands beside the [frame](super::Frame), so that a policy without values has none.

use super::values::{Digest, Scope};
use crate::tables::MAX_KEPT;
use arrayvec::ArrayVec;

/// Why a value is kept. The numbers are part of the slot record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Mark {
    /// It is in this one of an arm's counts.
    Bound = 0,
    Matched = 1,
    Unsure = 2,
    /// A branch waits with it at a point.
    Waiting = 3,
}

impl Mark {
    pub const ALL: [Self; 4] = [Self::Bound, Self::Matched, Self::Unsure, Self::Waiting];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Kept {
    pub mark: Mark,
    /// The arm, or the point.
    pub index: u8,
    pub digest: Digest,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ledger {
    pub scope: Scope,
    /// For the current block, in order.
    pub(super) kept: ArrayVec<Kept, MAX_KEPT>,
}

impl Ledger {
    pub fn new(scope: Scope) -> Self {
        Self { scope, kept: ArrayVec::new() }
    }

    pub fn restart(&mut self, scope: Scope) {
        self.scope = scope;
        self.kept.clear();
    }

    /// Every digest that a later call could be compared with.
    pub fn digests(&self) -> impl Iterator<Item = Digest> {
        self.scope.variables.into_iter().chain(self.kept.iter().map(|kept| kept.digest))
    }

    pub(super) fn has(&self, kept: Kept) -> bool {
        self.kept.contains(&kept)
    }

    /// Fails if there is no room.
    pub(super) fn add(&mut self, kept: Kept) -> Option<()> {
        self.kept.try_insert(self.kept.partition_point(|other| *other < kept), kept).ok()
    }

    /// Returns whether it was there.
    pub(super) fn remove(&mut self, kept: Kept) -> bool {
        self.kept.iter().position(|other| *other == kept).and_then(|index| self.kept.pop_at(index)).is_some()
    }
}
