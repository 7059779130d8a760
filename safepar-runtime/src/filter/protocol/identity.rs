//! Which services this sidecar stands in front of.

use crate::numbering::Fnv;
use crate::request::{ServiceName, Target};
use crate::tables::{Api, ApiId, Rules};
use arrayvec::ArrayVec;

/// Services of one workload that a policy knows, and all of them.
pub const MAX_KNOWN_SERVICES: usize = 16;
const MAX_SERVICES: usize = 256;

/// A workload is often `reviews-v1` where its service is `reviews`, so its labels are tried too.
const NAME_FIELDS: [&str; 4] =
    ["WORKLOAD_NAME", "LABELS\0service.istio.io/canonical-name", "LABELS\0app.kubernetes.io/name", "LABELS\0app"];

/// What the node and the configuration say.
pub struct Workload {
    /// Only Istio gives one.
    pub namespace: Option<String>,
    /// The configured services, or else the best guess from Istio's labels.
    pub names: Vec<ServiceName>,
    pub is_configured: bool,
    /// The workload's own name, unless `service` overrules it.
    own_name: Option<ServiceName>,
    /// Marks the handles that its replicas issue.
    pub issuer: u32,
}

impl Workload {
    pub fn new(rules: &Rules, configured: &[String], node: impl Fn(&'static str) -> Option<String>) -> Self {
        let namespace = node("NAMESPACE");
        let parse = |name: &String| ServiceName::parse(name.as_bytes(), namespace.as_deref());
        let labels: Vec<_> = NAME_FIELDS.into_iter().filter_map(&node).collect();
        let names = if configured.is_empty() {
            let known = labels.iter().find(|name| rules.services.contains_key(parse(name).name()));
            known.or(labels.first()).map(parse).into_iter().collect()
        } else {
            configured.iter().map(parse).collect()
        };
        let fields = namespace.iter().chain(labels.first().or(configured.first()));
        let issuer = fields.fold(Fnv::START, |hash, field| hash.field(field.bytes())).0;
        let own_name = node("WORKLOAD_NAME").filter(|_| configured.is_empty()).as_ref().map(parse);
        Self { namespace, names, own_name, is_configured: !configured.is_empty(), issuer }
    }
}

/// By this a caller says which service its route leads to.
pub fn route_key(service: &ServiceName) -> u16 {
    Fnv::START.field(service.name().bytes()).field(service.namespace().unwrap_or_default().bytes()).short()
}

/// The services that a request reaches.
#[derive(Default)]
pub struct Services {
    known: ArrayVec<ServiceName, MAX_KNOWN_SERVICES>,
    route_keys: ArrayVec<u16, MAX_SERVICES>,
    /// They are no guess from labels.
    pub are_certain: bool,
}

impl Services {
    /// `listed` has the hosts of Istio's Services for the port, with spaces between them.
    #[cold]
    pub fn new(rules: &Rules, workload: &Workload, listed: &[u8]) -> Self {
        let mut services = Self { are_certain: workload.is_configured, ..Self::default() };
        for host in listed.split(|&byte| byte == b' ').filter(|host| !host.is_empty()) {
            services.add(rules, ServiceName::parse(host, None).among(&[]));
            services.are_certain = true;
        }
        // A policy may name the workload itself. Labels are a last resort, since a chart may give one to all its pods.
        let labelled = if services.known.is_empty() { &workload.names[..] } else { &[] };
        labelled.iter().chain(&workload.own_name).for_each(|&name| services.add(rules, name));
        services
    }

    /// At one proxy: the service that a request's cluster is named after, or if no API has that one, its `authority`.
    pub fn of_route(rules: &Rules, workload: &Workload, authority: &[u8], cluster: &[u8]) -> Self {
        let (mut services, namespace) = (Self { are_certain: true, ..Self::default() }, workload.namespace.as_deref());
        let host = ServiceName::host_of_cluster(cluster);
        let routed = ServiceName::parse(host.unwrap_or(cluster), namespace);
        services.add(rules, if host.is_some() { routed.among(&[]) } else { routed });
        if services.known.is_empty() && host.is_none() {
            services.add(rules, ServiceName::parse(authority, namespace));
        }
        services
    }

    fn add(&mut self, rules: &Rules, service: ServiceName) {
        self.route_keys.try_push(route_key(&service)).ok();
        let is_new =
            self.known.iter().all(|known| (known.name(), known.namespace()) != (service.name(), service.namespace()));
        if is_new && rules.apis_at(&service).next().is_some() {
            self.known.try_push(service).ok();
        }
    }

    pub fn has_route(&self, key: u16) -> bool {
        self.route_keys.contains(&key)
    }

    /// Every API that some request to these services is a call of.
    pub fn apis(&self, rules: &Rules) -> impl Iterator<Item = (ApiId, &'static Api)> {
        self.known.iter().flat_map(|service| rules.apis_at(service))
    }

    /// The APIs of each of these names under which a request has doubts.
    pub fn doubtful(&self, rules: &Rules, target: Target) -> ArrayVec<&'static [ApiId], MAX_KNOWN_SERVICES> {
        self.known.iter().map(|service| rules.doubtful_among(service, target)).filter(|apis| !apis.is_empty()).collect()
    }

    /// What a request is under each of these names, that of its `authority` first.
    pub fn classify(&self, rules: &Rules, authority: &[u8], target: Target) -> impl Iterator<Item = ApiId> + use<> {
        let mut apis = ArrayVec::<ApiId, MAX_KNOWN_SERVICES>::new();
        for service in &self.known {
            let api = rules.classify(service, target);
            let is_addressed = self.known.len() > 1 && ServiceName::parse(authority, None).name() == service.name();
            if api != ApiId::UNNAMED && !apis.contains(&api) {
                apis.try_insert(if is_addressed { 0 } else { apis.len() }, api).ok();
            }
        }
        apis.into_iter()
    }
}
