//! A request's values and doubts, read where they lie in its headers.

use crate::extras;
use crate::monitor::{Digest, Particulars, Salt};
use crate::request::{Fit, Source, Target};
use crate::tables::{ApiId, Rules};

#[derive(Clone, Copy)]
pub struct Live<'a> {
    pub rules: &'a Rules,
    pub target: Target<'a>,
    pub api: ApiId,
    /// The APIs among which its doubts are.
    pub candidates: &'a [&'static [ApiId]],
}

impl Live<'_> {
    pub fn doubts(&self) -> impl Iterator<Item = ApiId> {
        let mut doubts = self.candidates.iter().flat_map(|apis| self.rules.doubts(apis, self.target));
        core::iter::from_fn(move || if extras::are_used() { doubts.next() } else { None })
    }

    /// It and its doubts.
    pub fn readings(&self) -> impl Iterator<Item = ApiId> {
        [self.api].into_iter().chain(self.doubts())
    }
}

impl Particulars for Live<'_> {
    fn value(&self, source: Source, salt: Salt) -> Digest {
        if !extras::are_used() {
            return Digest::UNKNOWN;
        }
        let mut apis = self.readings().filter_map(|api| self.rules.api(api));
        let is_readable = |path| matches!(source, Source::InParameter(_)) || path != Fit::No;
        // A route may have rewritten the path that its caller asked for.
        let api = apis.find(|api| is_readable(api.fit_of_path(self.target.path)));
        api.map_or(Digest::UNKNOWN, |api| salt.digest(|write| api.find(source, self.target, write)))
    }

    fn doubt(&self, index: usize) -> Option<ApiId> {
        self.doubts().filter(|&api| !self.rules.is_ignored(api)).nth(index)
    }
}
