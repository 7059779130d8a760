//! Which API a request calls.

mod path;
mod service;

pub use crate::bytes::decoded;
pub use path::{MAX_SEGMENTS, PathPattern};
pub use service::ServiceName;

use crate::tables::{Api, ApiId, Rules};
use path::{Path, Slashes};

/// How well a request's method and path fit an API. A request takes the most specific API of the best fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fit {
    No,
    /// Only if `%2F` is part of a segment, as routers that match before they decode would have it.
    EncodedSlashes,
    Yes,
}

impl Api {
    pub fn fit(&self, method: &[u8], path: &[u8]) -> Fit {
        if self.method.is_some_and(|wanted| !method.eq_ignore_ascii_case(wanted.as_bytes())) {
            return Fit::No;
        }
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
}

impl Rules {
    /// The APIs that may be those of a service, the more specific first.
    pub fn apis_of(&self, service: &ServiceName) -> &'static [ApiId] {
        self.services.get(service.name()).copied().unwrap_or_default()
    }

    /// Those of [`Self::apis_of`] whose namespace fits.
    pub fn apis_at(&self, service: &ServiceName) -> impl Iterator<Item = (ApiId, &'static Api)> {
        let fits = |api: &Api| match (api.namespace, service.namespace()) {
            (Some(wanted), Some(found)) => wanted == found,
            (None, _) => !service.is_outside(),
            // `stripe.com` is no service `stripe` in a namespace `com`.
            (Some(_), None) => !api.external,
        };
        self.apis_of(service).iter().filter_map(|&id| Some((id, self.api(id)?))).filter(move |(_, api)| fits(api))
    }

    /// The API of a request that a sidecar sees.
    pub fn classify(&self, service: &ServiceName, method: &[u8], path: &[u8]) -> ApiId {
        self.classify_by(service, |_, api| if api.traces_only { Fit::No } else { api.fit(method, path) })
    }

    pub fn classify_by(&self, service: &ServiceName, fit: impl Fn(ApiId, &Api) -> Fit) -> ApiId {
        let (mut encoded, mut elsewhere) = (None, None);
        for (id, api) in self.apis_at(service) {
            let namespace_is_a_guess = api.namespace.is_some() && service.namespace().is_none();
            match fit(id, api) {
                Fit::No => {}
                _ if namespace_is_a_guess => elsewhere = elsewhere.or(Some(id)),
                Fit::EncodedSlashes => encoded = encoded.or(Some(id)),
                Fit::Yes if api.path.is_some() => return id,
                Fit::Yes => return encoded.unwrap_or(id),
            }
        }
        encoded.or(elsewhere).unwrap_or(ApiId::UNNAMED)
    }
}
