//! Whom a call is for: what its caller asked for, and where the mesh sends it.

use super::Sidecar;
use super::identity::route_key;
use super::particulars::Live;
use crate::request::{ServiceName, Target};
use crate::tables::{ApiId, Rules};

#[derive(Clone, Copy)]
pub struct Callee {
    /// By its `:authority`, or if that names no API, by its cluster.
    pub asked: ApiId,
    /// By its cluster.
    pub routed: ApiId,
    pub route_key: u16,
    /// It has no sidecar.
    pub is_external: bool,
    /// For each of the two hosts, its APIs if the request may be a call of more than one of them.
    candidates: [&'static [ApiId]; 2],
}

/// Whether `authority` is one of the hosts below a headless Service, such as `db-0.db`. Its first labels are then the
/// caller's to choose, and say nothing of the pod.
fn is_below(authority: &[u8], service_host: &[u8]) -> bool {
    let host = crate::bytes::split_once(authority, b':').0;
    let host = host.strip_suffix(b".").unwrap_or(host);
    let ends = service_host.iter().enumerate().filter(|(_, byte)| **byte == b'.').map(|(end, _)| end);
    ends.chain([service_host.len()]).filter_map(|end| service_host.get(..end)).any(|domain| {
        let split = host.len().checked_sub(domain.len()).and_then(|start| host.split_at_checked(start));
        split.is_some_and(|(labels, suffix)| labels.ends_with(b".") && suffix.eq_ignore_ascii_case(domain))
    })
}

impl Callee {
    /// `is_outside_mesh` is asked only of a cluster that is no Kubernetes Service.
    pub fn new(
        sidecar: &Sidecar,
        (authority, target): (&[u8], Target),
        cluster: &[u8],
        is_outside_mesh: &mut dyn FnMut() -> bool,
    ) -> Self {
        let (rules, namespace) = (sidecar.rules, sidecar.workload.namespace.as_deref());
        let namespace_here = sidecar.workload.names.first().and_then(ServiceName::namespace).or(namespace);
        let classify = |service: &ServiceName| rules.classify(service, target);
        let candidates = |service: &ServiceName| rules.doubtful_among(service, target);
        let named = ServiceName::parse(authority, namespace_here);
        let Some(host) = ServiceName::host_of_cluster(cluster) else {
            let named = if namespace.is_some() { named.among(&[namespace]) } else { named };
            let (api, candidates) = (classify(&named), [candidates(&named), &[]]);
            let route_key = route_key(&ServiceName::parse(cluster, namespace_here));
            let callee = Self { asked: api, routed: api, route_key, is_external: false, candidates };
            return Self { is_external: callee.readings(rules, target).any(|api| rules.is_external(api)), ..callee };
        };
        let service = ServiceName::parse(host, namespace_here).among(&[]);
        let in_cluster = host.windows(5).any(|part| part == b".svc.");
        let routed = classify(&service);
        let named = named.among(&[namespace_here, service.namespace().filter(|_| in_cluster)]);
        let asked = if is_below(authority, host) { routed } else { classify(&named) };
        // Ignoring one name must not hide the calls of another.
        let gives_way = asked == ApiId::UNNAMED || (rules.is_ignored(asked) && routed != ApiId::UNNAMED);
        let (route_key, candidates) = (route_key(&service), [candidates(&named), candidates(&service)]);
        let callee = Self { asked, routed, route_key, is_external: false, candidates };
        Self {
            asked: if gives_way { routed } else { asked },
            is_external: callee.readings(rules, target).any(|api| rules.is_external(api))
                || (!in_cluster && is_outside_mesh()),
            ..callee
        }
    }

    /// The request as a call of `api`.
    pub(super) fn particulars<'a>(&'a self, rules: &'a Rules, target: Target<'a>, api: ApiId) -> Live<'a> {
        Live { rules, target, api, candidates: &self.candidates }
    }

    /// Every API that it may be a call of, some perhaps twice.
    pub fn readings(&self, rules: &Rules, target: Target) -> impl Iterator<Item = ApiId> {
        let doubts = self.candidates.iter().flat_map(move |apis| rules.doubts(apis, target));
        let (mut sure, mut doubts) = ([self.asked, self.routed].into_iter(), doubts);
        core::iter::from_fn(move || {
            sure.next().or_else(|| if crate::extras::are_used() { doubts.next() } else { None })
        })
    }

    /// The API that is this policy's step: the one asked for, unless the policy knows only the other.
    pub fn step_of(&self, rules: &Rules, policy: usize) -> ApiId {
        let is_known = |id| rules.api(id).is_some_and(|api| api.known_to >> policy & 1 == 1);
        if !is_known(self.asked) && is_known(self.routed) { self.routed } else { self.asked }
    }

    /// Whether no policy sees it, however it is read.
    pub fn is_ignored(&self, rules: &Rules, target: Target) -> bool {
        self.particulars(rules, target, self.asked).readings().all(|api| rules.is_ignored(api))
    }

    /// Its callee must be told what was asked for, even outside any run: a rewrite may hide that from it.
    pub fn is_announced(&self, rules: &Rules) -> bool {
        rules.root_of(self.asked) != 0 || rules.protection(self.asked).is_some()
    }
}
