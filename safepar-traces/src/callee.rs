//! Which API a recorded call is. A sidecar goes by the host that was asked for, and else by the service that was reached.

use crate::request::is_address;
use crate::route::Route;
use crate::span::Span;
use crate::texts::TextId;
use crate::trace::Trace;
use safepar_compiler::execution::{Particulars, Reason};
use safepar_runtime::request::Fit;
use safepar_runtime::tables::{Api, ApiId, Rules};
use std::cell::RefCell;

/// All that the spans of one call say of its callee.
pub struct Callee<'a> {
    /// Its own span, a layer of that, and its caller's. The first stands in for one that it lacks.
    pub spans: [&'a Span; 3],
    /// The hosts that its caller has named, and then the names that it has itself. 0 is none.
    pub asked: [TextId; 2],
    pub reached: [TextId; 3],
}

pub struct Classified {
    pub api: ApiId,
    pub particulars: Particulars,
    pub uncertain: Option<Reason>,
}

/// By the first of some routes that says. Only a span's own name counts as its name.
fn fit(routes: [Route; 3], own: Route, (id, api): (ApiId, &Api)) -> Option<Fit> {
    if api.span.is_some() { own.fit(id) } else { routes.iter().find_map(|route| route.fit(id)) }
}

impl Trace<'_> {
    fn route(&self, span: &Span) -> Route<'_> {
        Route(self.tables.routes.get(span.route))
    }

    /// The API that names a database or messaging span under this service.
    pub(crate) fn naming(&self, rules: &Rules, span: &Span, service: TextId, needs_span_name: bool) -> ApiId {
        let fit = |id, api: &Api| self.route(span).fit(id).filter(|_| !needs_span_name || api.span.is_some());
        rules.classify_by(&self.parsed(service), |id, api| fit(id, api).unwrap_or(Fit::No))
    }

    pub(crate) fn classify(&self, rules: &Rules, callee: &Callee) -> Classified {
        let [own, layer, callers] = callee.spans.map(|span| self.route(span));
        let asked = callee.asked.map(|name| (name, [callers, own, layer]));
        let mut names: Vec<_> = asked
            .into_iter()
            .chain(callee.reached.map(|name| (name, [own, layer, callers])))
            .filter(|(name, _)| *name != 0)
            .collect();
        names.dedup_by(|later, earlier| later.0 == earlier.0 && later.1[0].0 == earlier.1[0].0);
        let (mut apis, mut particulars, maybes) = (Vec::new(), Particulars::default(), RefCell::new(Vec::new()));
        for &(name, routes) in &names {
            let service = self.parsed(name);
            let api = rules.classify_by(&service, |id, api| {
                fit(routes, own, (id, api)).unwrap_or_else(|| {
                    maybes.borrow_mut().push(id);
                    Fit::No
                })
            });
            apis.extend((api != ApiId::UNNAMED && !apis.contains(&api)).then_some(api));
            for (id, api) in rules.apis_at(&service).filter(|_| !routes.iter().all(|route| route.is_plain())) {
                let values = routes.iter().flat_map(|route| route.values(rules)).filter(|(of, ..)| *of == id);
                particulars.values.extend(values.map(|(_, value, recorded)| (value, recorded)));
                particulars
                    .doubts
                    .extend((!api.ignored && fit(routes, own, (id, api)) == Some(Fit::Doubtful)).then_some(id));
            }
        }
        let (mut maybes, mut reason) = (maybes.into_inner(), Reason::UnknownRequest);
        let is_nameless = |&(name, _): &(TextId, _)| {
            let name = self.tables.services.get(name);
            is_address(name) || name.starts_with("unknown_service")
        };
        if apis.is_empty() && names.iter().all(is_nameless) {
            let all =
                (0..).map(ApiId).zip(rules.apis).filter(|&api| fit([callers, own, layer], own, api) != Some(Fit::No));
            (maybes, reason) = (all.map(|(id, _)| id).collect(), Reason::UnknownPeer);
        }
        for list in [&mut maybes, &mut particulars.doubts] {
            list.sort_unstable();
            list.dedup();
        }
        // Ignoring one name must not hide the calls of another.
        apis.sort_by_key(|&api| rules.is_ignored(api));
        let api = if apis.is_empty() { ApiId::UNNAMED } else { apis.remove(0) };
        let uncertain = (!maybes.is_empty()).then_some(reason);
        Classified { api, uncertain, particulars: Particulars { aliases: apis, maybes, ..particulars } }
    }
}
