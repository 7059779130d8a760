//! What an `api` declaration says of a request.

mod fields;
mod parameters;
mod path;
mod service;
mod value;

pub use crate::bytes::decoded;
pub use fields::{Fields, Headers};
pub use parameters::{Condition, Parameter};
pub use path::{MAX_SEGMENTS, PathPattern, Segment};
pub use service::{Service, ServiceName};
pub use value::{Found, Source, Value};

use crate::extras;
use path::{Path, Slashes};

#[derive(Clone, Debug, Default)]
pub struct Api {
    pub name: &'static str,
    /// A hash of the requests that it matches, by which two builds of a crate know it for the same API. Never 0.
    pub key: u32,
    pub services: &'static [Service],
    /// With none, it has every method.
    pub methods: &'static [&'static str],
    pub path: Option<PathPattern>,
    pub conditions: &'static [Condition],
    /// In the tables, only those that some policy mentions.
    pub values: &'static [Value],
    pub span: Option<&'static str>,
    pub external: bool,
    /// Its body goes on until its response ends.
    pub streams: bool,
    pub ignored: bool,
    /// Only its span name tells it from another API, so no sidecar can recognise it.
    pub traces_only: bool,
    /// An index into the names of the protections.
    pub protection: Option<u8>,
    /// The set of policies whose runs start here.
    pub root_of: u64,
    /// The set of policies that tell it from an unnamed call.
    pub known_to: u64,
}

/// A request, but for its host.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub method: &'a [u8],
    /// With its query.
    pub path: &'a [u8],
    pub headers: Headers<'a>,
}

impl<'a> Target<'a> {
    pub fn new(method: &'a [u8], path: &'a [u8]) -> Self {
        Self { method, path, headers: Headers::NONE }
    }
}

/// How well a request fits an API, the worst first. A request takes the most specific API of the best fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Fit {
    No,
    /// It gives a header or a parameter twice, and only one of them fits.
    Doubtful,
    /// Only if `%2F` is part of a segment, as routers that match before they decode would have it.
    EncodedSlashes,
    Yes,
}

impl Api {
    /// `Some(false)` if it takes a guess at the namespace.
    pub fn serves(&self, host: &ServiceName) -> Option<bool> {
        self.services.iter().map(|service| service.covers(host, self.external)).max().flatten()
    }

    pub fn has_method(&self, method: &[u8]) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|wanted| method.eq_ignore_ascii_case(wanted.as_bytes()))
    }

    pub fn fit_of_path(&self, path: &[u8]) -> Fit {
        let Some(pattern) = &self.path else { return Fit::Yes };
        let decoded = Path::parse(path, Slashes::Decoded);
        if decoded.matches(pattern) {
            Fit::Yes
        } else if decoded.has_second_reading() && Path::parse(path, Slashes::Literal).matches(pattern) {
            Fit::EncodedSlashes
        } else {
            Fit::No
        }
    }

    pub fn fit(&self, target: Target) -> Fit {
        let fit = if self.has_method(target.method) { self.fit_of_path(target.path) } else { Fit::No };
        if fit == Fit::No || !extras::are_used() {
            return fit;
        }
        let of_condition = |condition: &Condition| match condition.holds(target.path, target.headers) {
            Some(true) => Fit::Yes,
            Some(false) => Fit::No,
            None => Fit::Doubtful,
        };
        self.conditions.iter().map(of_condition).fold(fit, Fit::min)
    }

    pub fn is_in_doubt(&self, target: Target) -> bool {
        !self.conditions.is_empty() && self.fit(target) == Fit::Doubtful
    }

    /// Writes a value of a request that is a call of this API. What is written counts only with [`Found::One`].
    pub fn find(&self, source: Source, target: Target, mut write: impl FnMut(u8)) -> Found {
        source.find(self.path.as_ref(), (target.path, target.headers), &mut write)
    }
}
