//! A call's values, as keyed hashes, and what a step's ties make of them.

use super::{Allowed, Fault, Kind};
use crate::request::{Found, Source};
use crate::tables::{ApiId, Check, MAX_VARIABLES, Test, Ties, members};
use core::hash::Hasher;
use siphasher::sip::SipHasher24;

/// The hash of a value, or one of the few small numbers that say why there is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub u64);

impl Digest {
    /// Nothing has asked for it.
    pub const NONE: Self = Self(0);
    pub const MISSING: Self = Self(1);
    pub const CONFLICTING: Self = Self(2);
    /// The request had one or not, but that is not on record.
    pub const UNKNOWN: Self = Self(3);

    pub fn is_value(self) -> bool {
        self > Self::UNKNOWN
    }

    fn of(hash: u64) -> Self {
        Self(hash.max(Self::UNKNOWN.0 + 1))
    }
}

/// The key of the hashes. It is random and belongs to the run, so that it lasts through a change of the configured key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Salt(pub [u8; 16]);

impl Salt {
    /// The digest of what `find` writes.
    pub fn digest(self, find: impl FnOnce(&mut dyn FnMut(u8)) -> Found) -> Digest {
        let mut hasher = SipHasher24::new_with_key(&self.0);
        match find(&mut |byte| hasher.write(&[byte])) {
            Found::One => Digest::of(hasher.finish()),
            Found::Missing => Digest::MISSING,
            Found::Conflicting => Digest::CONFLICTING,
        }
    }

    pub fn digest_of(self, text: &[u8]) -> Digest {
        let mut hasher = SipHasher24::new_with_key(&self.0);
        hasher.write(text);
        Digest::of(hasher.finish())
    }
}

/// What the monitor may ask of a call besides its API.
pub trait Particulars {
    fn value(&self, source: Source, salt: Salt) -> Digest;
    /// The other APIs that it may be a call of, by index.
    fn doubt(&self, index: usize) -> Option<ApiId>;
}

/// A call of which only the API is known.
impl Particulars for () {
    fn value(&self, _: Source, _: Salt) -> Digest {
        Digest::UNKNOWN
    }

    fn doubt(&self, _: usize) -> Option<ApiId> {
        None
    }
}

/// The variables of one body.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Scope {
    pub salt: Salt,
    pub variables: [Digest; MAX_VARIABLES],
}

/// A call's values, as one step has tied them.
#[derive(Clone, Copy)]
pub struct Tied {
    /// With the variables that the call binds.
    pub scope: Scope,
    /// The first check that fails. One that the call's value leaves open to two readings comes before any other.
    pub failure: Option<(&'static Check, Digest)>,
    /// A value is unknown.
    pub is_unsure: bool,
    /// What its arm counts it by, with the check that asks for that.
    pub by: Option<(&'static Check, Digest)>,
}

impl Scope {
    pub fn new(salt: Salt) -> Self {
        Self { salt, ..Self::default() }
    }

    /// With only this set of variables.
    pub fn only(&self, set: u8) -> Self {
        let mut scope = *self;
        scope
            .variables
            .iter_mut()
            .enumerate()
            .filter(|(index, _)| set >> index & 1 == 0)
            .for_each(|(_, digest)| *digest = Digest::NONE);
        scope
    }

    /// One digest for a set of variables. That of a single variable is its own.
    pub fn key(&self, set: u8) -> Digest {
        let digests = members(set.into()).filter_map(|index| self.variables.get(index).copied());
        let join = |key: Digest, next: Digest| match key.is_value() && next.is_value() {
            true => Digest::of(key.0.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29) ^ next.0),
            false => Digest::UNKNOWN,
        };
        digests.reduce(join).unwrap_or(Digest::NONE)
    }

    pub fn tie(&self, ties: &Ties, call: &dyn Particulars) -> Tied {
        let mut tied = Tied { scope: *self, failure: None, is_unsure: false, by: None };
        for check in ties.checks {
            let found = call.value(check.value.source, self.salt);
            let wanted = match check.test {
                Test::Counts => {
                    tied.by = Some((check, found));
                    continue;
                }
                Test::Binds(index) | Test::Recalls(index) => {
                    tied.scope.variables.get_mut(usize::from(index)).into_iter().for_each(|place| *place = found);
                    None
                }
                Test::Equals(index) => tied.scope.variables.get(usize::from(index)).copied(),
                Test::IsConstant => Some(self.salt.digest_of(check.text.as_bytes())),
            };
            match (found, wanted) {
                (Digest::CONFLICTING, _) => tied.failure = Some((check, found)),
                (Digest::MISSING, _) => tied.failure = tied.failure.or(Some((check, found))),
                (Digest::UNKNOWN, _) | (_, Some(Digest::UNKNOWN)) => tied.is_unsure = true,
                (_, Some(wanted)) if wanted != found => tied.failure = tied.failure.or(Some((check, found))),
                _ => {}
            }
        }
        tied
    }
}

impl Fault {
    pub fn value((check, found): (&'static Check, Digest)) -> Self {
        let allowed = match found {
            Digest::MISSING => Allowed::SomeValue(check),
            Digest::CONFLICTING => Allowed::OneValue(check),
            _ => Allowed::TiedValue(check),
        };
        Self { kind: Kind::Value, allowed }
    }
}
