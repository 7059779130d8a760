//! The APIs that traces show: one for each method and path of a service.

use super::names::Names;
use super::paths::{Pattern, generalise};
use safepar_runtime::request::ServiceName;
use safepar_runtime::tables::Rules;
use safepar_traces::{Loaded, is_address};
use std::collections::{BTreeMap, BTreeSet, HashMap};

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
/// Past these, a service is one API.
const MAX_PER_SERVICE: usize = 200;
const MAX_APIS: usize = 2000;

pub struct Endpoint {
    pub name: String,
    /// Its service's own name first.
    pub hosts: Vec<String>,
    pub external: bool,
    pub pattern: Option<Pattern>,
}

#[derive(Default)]
struct Service {
    calls: usize,
    has_spans: bool,
    patterns: BTreeMap<Pattern, usize>,
    /// The services that calls of this name have reached.
    leads_to: BTreeSet<String>,
}

/// Spellings of services, and for each the shortest `service` that tells it from the others.
struct Hosts {
    namespaces: HashMap<String, BTreeSet<String>>,
    known: HashMap<String, Option<String>>,
}

impl Hosts {
    fn new(loaded: &Loaded) -> Self {
        let mut namespaces = HashMap::<_, BTreeSet<_>>::new();
        for service in loaded.services().map(|(name, _)| ServiceName::parse(name.as_bytes(), None)) {
            namespaces.entry(service.name().to_owned()).or_default().extend(service.namespace().map(str::to_owned));
        }
        Self { namespaces, known: HashMap::new() }
    }

    fn of(&mut self, spelling: &str) -> Option<String> {
        let host = || {
            let service = ServiceName::parse(spelling.as_bytes(), None);
            let host = match (service.namespace(), self.namespaces.get(service.name())) {
                (Some(namespace), seen) if service.is_outside() || seen.is_none_or(|seen| seen.len() > 1) => {
                    format!("{}.{namespace}", service.name())
                }
                _ => service.name().to_owned(),
            };
            (safepar_compiler::is_service(&host) && !is_address(spelling)).then_some(host)
        };
        self.known.entry(spelling.to_owned()).or_insert_with(host).clone()
    }
}

fn services(loaded: &Loaded, tolerance: i64) -> BTreeMap<String, Service> {
    let (mut hosts, mut services) = (Hosts::new(loaded), BTreeMap::<_, Service>::new());
    for trace in loaded.traces() {
        for origin in trace.execution(&Rules::EMPTY, tolerance).calls.iter().map(|call| call.detail) {
            let Some(name) = hosts.of(trace.service(origin)) else { continue };
            if let Some(host) = hosts.of(trace.host(origin)).filter(|host| *host != name) {
                services.entry(host).or_default().leads_to.insert(name.clone());
            }
            let service = services.entry(name).or_default();
            (service.calls, service.has_spans) = (service.calls + 1, service.has_spans || origin.is_seen);
            Pattern::of(&loaded.request(origin))
                .into_iter()
                .for_each(|pattern| *service.patterns.entry(pattern).or_default() += 1);
        }
    }
    services
}

/// The busiest services first.
pub fn endpoints(loaded: &Loaded, tolerance: i64, names: &mut Names) -> Vec<Endpoint> {
    let (mut services, mut aliases) = (services(loaded, tolerance), BTreeMap::<_, Vec<_>>::new());
    let is_alias = |service: &Service| !service.has_spans && service.leads_to.len() == 1;
    for (host, alias) in services.extract_if(.., |_, service| is_alias(service)).collect::<Vec<_>>() {
        let Some((name, service)) = alias.leads_to.first().and_then(|name| Some((name, services.get_mut(name)?)))
        else {
            continue;
        };
        service.calls += alias.calls;
        alias.patterns.into_iter().for_each(|(pattern, calls)| *service.patterns.entry(pattern).or_default() += calls);
        // `db.shop` is `db` already.
        aliases.entry(name.clone()).or_default().extend((host.split('.').next() != Some(name)).then_some(host));
    }
    let mut services: Vec<_> = services.into_iter().filter(|(_, service)| service.calls > 0).collect();
    services.sort_by_key(|(_, service)| std::cmp::Reverse(service.calls));
    let mut endpoints = Vec::new();
    for (name, service) in services.into_iter().take(MAX_APIS) {
        let has_paths = service.patterns.values().sum::<usize>() * 10 >= service.calls * 9;
        let mut patterns: Vec<_> = generalise(service.patterns).into_iter().map(Some).collect();
        if !has_paths || patterns.len() > MAX_PER_SERVICE || endpoints.len() + patterns.len() > MAX_APIS {
            patterns = vec![None];
        }
        let hosts = [vec![name.clone()], aliases.remove(&name).unwrap_or_default()].concat();
        for (pattern, words) in patterns.iter().zip(words(&patterns)) {
            let name = names.fresh(&format!("{} {words}", stem(&name)));
            endpoints.push(Endpoint {
                name,
                hosts: hosts.clone(),
                external: !service.has_spans,
                pattern: pattern.clone(),
            });
        }
    }
    endpoints
}

/// `api.stripe.com` is `stripe`.
fn stem(host: &str) -> &str {
    let is_telling = |label: &&str| !["api", "www"].contains(label);
    host.split('.').find(is_telling).filter(|_| host.matches('.').count() > 1).unwrap_or(host)
}

/// For each pattern, the fewest words that tell it from the others.
fn words(patterns: &[Option<Pattern>]) -> Vec<String> {
    let with = |pattern: &Option<Pattern>, detail: usize| {
        let Some(pattern) = pattern.as_ref().filter(|_| detail > 0) else { return String::new() };
        let literals: Vec<_> = pattern.segments.iter().flatten().map(String::as_str).collect();
        let last = literals[literals.len().saturating_sub(if detail > 3 { 3 } else { 1 })..].join(" ");
        let method = if detail > 1 || last.is_empty() { pattern.method.to_lowercase() } else { String::new() };
        format!("{method} {last} {}", if detail > 2 && pattern.segments.last() == Some(&None) { "by id" } else { "" })
    };
    let shortest = |pattern| {
        let is_unique =
            |&detail: &usize| patterns.iter().filter(|other| with(other, detail) == with(pattern, detail)).count() == 1;
        with(pattern, (0..4).find(is_unique).unwrap_or(4))
    };
    patterns.iter().map(shortest).collect()
}

impl Endpoint {
    pub fn is_special_case_of(&self, wide: &Self) -> bool {
        self.hosts == wide.hosts
            && self.pattern.as_ref().zip(wide.pattern.as_ref()).is_some_and(|(own, wide)| own.is_within(wide))
    }

    pub fn declaration(&self) -> String {
        let mut fields = Vec::new();
        match &self.hosts[..] {
            [only] if *only == self.name => {}
            [only] => fields.push(format!("service: {only:?}")),
            hosts => fields.push(format!("service: {hosts:?}")),
        }
        if let Some(pattern @ Pattern { method, .. }) = &self.pattern {
            let method = if METHODS.contains(&method.as_str()) { method.clone() } else { format!("{method:?}") };
            fields.extend((!pattern.method.is_empty()).then(|| format!("method: {method}")));
            fields.push(format!("path: {:?}", pattern.path()));
        }
        fields.extend(self.external.then(|| "external".to_owned()));
        if fields.is_empty() {
            format!("api {};", self.name)
        } else {
            format!("api {} {{ {} }}", self.name, fields.join(", "))
        }
    }
}
