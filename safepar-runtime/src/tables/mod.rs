//! The static tables that `safepar!` emits. Ids also arrive in headers and records, so an id that is out of range reads
//! as a dead entry.

mod classify;
mod policy;
mod ties;

pub use crate::ids::*;
pub use crate::request::Api;
pub use policy::*;
pub use ties::*;

use crate::outcome::Outcome;

/// Policies and protected APIs in one crate: a set of them is a `u64`.
pub const MAX_POLICIES: usize = 64;
/// Outcomes, `ok` and `err` included: a set of them is a `u32`.
pub const MAX_OUTCOMES: usize = 32;

/// Everything that one `safepar!` declares.
#[derive(Debug)]
pub struct Rules {
    pub apis: &'static [Api],
    /// The APIs that may be those of each service, the more specific first.
    pub services: phf::Map<&'static str, &'static [ApiId]>,
    /// The same for any other service: those with a wildcard host.
    pub wildcards: &'static [ApiId],
    pub outcomes: &'static [Outcome],
    pub policies: &'static [Policy],
    /// The name that each `protect` is reported under.
    pub protections: &'static [&'static str],
    pub ignore_unnamed: bool,
    /// Some protected API has no sidecar, so every call must be looked at by its caller's.
    pub protects_external: bool,
}

/// The indices in a set of policies, lowest first.
pub fn members(mut set: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(lowest)
    })
}

impl Rules {
    pub const EMPTY: Self = Self {
        apis: &[],
        services: phf::Map::new(),
        wildcards: &[],
        outcomes: &[],
        policies: &[],
        protections: &[],
        ignore_unnamed: false,
        protects_external: false,
    };

    pub fn api(&self, id: ApiId) -> Option<&'static Api> {
        self.apis.get(id.index())
    }

    /// Every API, then [`ApiId::UNNAMED`].
    pub fn alphabet(&self) -> impl Iterator<Item = ApiId> + Clone + use<> {
        (0..self.apis.len() as u16).map(ApiId).chain([ApiId::UNNAMED])
    }

    pub fn is_ignored(&self, id: ApiId) -> bool {
        self.api(id).map_or(self.ignore_unnamed, |api| api.ignored)
    }

    pub fn is_external(&self, id: ApiId) -> bool {
        self.api(id).is_some_and(|api| api.external)
    }

    /// 0 for an unnamed call.
    pub fn key(&self, id: ApiId) -> u32 {
        self.api(id).map_or(0, |api| api.key)
    }

    pub fn root_of(&self, id: ApiId) -> u64 {
        self.api(id).map_or(0, |api| api.root_of)
    }

    /// The names that verdicts are reported under: the policies, then the protections.
    pub fn subjects(&self) -> impl Iterator<Item = &'static str> + Clone + use<> {
        self.policies.iter().map(|policy| policy.name).chain(self.protections.iter().copied())
    }

    /// The index in [`Self::subjects`] of the protection of this API.
    pub fn protection(&self, id: ApiId) -> Option<usize> {
        Some(self.policies.len() + usize::from(self.api(id)?.protection?))
    }
}
