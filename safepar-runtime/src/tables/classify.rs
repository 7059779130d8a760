//! Which API a request calls.

use super::{ApiId, Rules};
use crate::extras;
use crate::request::{Api, Fit, ServiceName, Target};

impl Rules {
    /// The APIs that may be those of a service, the more specific first.
    pub fn apis_of(&self, service: &ServiceName) -> &'static [ApiId] {
        self.services.get(service.name()).copied().unwrap_or(self.wildcards)
    }

    /// Those of [`Self::apis_of`] whose host fits.
    pub fn apis_at(&self, service: &ServiceName) -> impl Iterator<Item = (ApiId, &'static Api)> {
        let apis = self.apis_of(service).iter().filter_map(|&id| Some((id, self.api(id)?)));
        apis.filter(move |(_, api)| api.serves(service).is_some())
    }

    /// The API of a request that a sidecar sees, if none of its [doubts](Self::doubts) is right.
    pub fn classify(&self, service: &ServiceName, target: Target) -> ApiId {
        self.classify_by(service, |_, api| if api.traces_only { Fit::No } else { api.fit(target) })
    }

    pub fn classify_by(&self, service: &ServiceName, fit: impl Fn(ApiId, &Api) -> Fit) -> ApiId {
        let (mut encoded, mut elsewhere) = (None, None);
        for &id in self.apis_of(service) {
            let Some((api, is_sure)) = self.api(id).and_then(|api| Some((api, api.serves(service)?))) else { continue };
            match fit(id, api) {
                Fit::No | Fit::Doubtful => {}
                _ if !is_sure => elsewhere = elsewhere.or(Some(id)),
                Fit::EncodedSlashes => encoded = encoded.or(Some(id)),
                Fit::Yes if api.path.is_some() => return id,
                Fit::Yes => return encoded.unwrap_or(id),
            }
        }
        encoded.or(elsewhere).unwrap_or(ApiId::UNNAMED)
    }

    /// The APIs of a service, if the request has [doubts](Self::doubts) there, and else none.
    pub fn doubtful_among(&self, service: &ServiceName, target: Target) -> &'static [ApiId] {
        if extras::are_used() && self.apis_at(service).any(|(_, api)| api.is_in_doubt(target)) {
            self.apis_of(service)
        } else {
            &[]
        }
    }

    /// Those of `apis` that some servers would take the request for, and others not.
    pub fn doubts(&self, apis: &'static [ApiId], target: Target) -> impl Iterator<Item = ApiId> {
        apis.iter()
            .copied()
            .filter(move |&id| extras::are_used() && self.api(id).is_some_and(|api| api.is_in_doubt(target)))
    }
}
