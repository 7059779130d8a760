//! Which host leads to which workloads: Envoy's virtual hosts and clusters.

use crate::config::{Options, Ports, Service, address, callers_protocol};
use serde_json::{Map, Value, json};
use std::collections::{BTreeMap, BTreeSet};

const LOCAL: &str = "inbound|80||";
const PASSTHROUGH: &str = "PassthroughCluster";
const MANY: u32 = 20_000;

pub(crate) struct Routing<'a> {
    options: &'a Options,
    /// By the name of their Service.
    replicas: BTreeMap<&'a str, Vec<(&'a Service, Ports)>>,
    passthrough: Option<Ports>,
}

impl<'a> Routing<'a> {
    pub fn new(options: &'a Options, peers: &[(&'a Service, Ports)]) -> Self {
        let mut replicas = BTreeMap::<_, Vec<_>>::new();
        for &(peer, ports) in peers {
            peer.names().iter().for_each(|name| replicas.entry(name.as_str()).or_default().push((peer, ports)));
        }
        let passthrough = peers.iter().find(|(peer, _)| Some(&peer.name) == options.passthrough.as_ref());
        Self { options, replicas, passthrough: passthrough.map(|&(_, ports)| ports) }
    }

    pub fn inbound_hosts(&self, service: &Service) -> Vec<Value> {
        vec![json!({ "name": LOCAL, "domains": ["*"], "routes": [route("/", LOCAL, service.inbound_route.clone())] })]
    }

    pub fn outbound_hosts(&self) -> Vec<Value> {
        let routed = self.options.routes.iter().map(|rule| rule.host);
        let names: BTreeSet<_> = self.replicas.keys().copied().chain(routed).collect();
        let others = json!({ "name": "allow_any", "domains": ["*"], "routes": [route("/", PASSTHROUGH, Map::new())] });
        names.into_iter().map(|name| self.outbound_host(name)).chain(self.passthrough.map(|_| others)).collect()
    }

    fn outbound_host(&self, name: &str) -> Value {
        let replicas = self.replicas.get(name).map_or(&[][..], Vec::as_slice);
        let aliases = replicas.iter().filter(|(peer, _)| peer.names()[0] == name).flat_map(|(peer, _)| &peer.aliases);
        let domains = ["", ":*", ".*"].iter().map(|suffix| format!("{name}{suffix}")).chain(aliases.cloned());
        let rules = self.options.routes.iter().filter(|rule| rule.host == name).map(|rule| {
            let rewrite = (rule.rewrite != rule.prefix).then(|| ("prefix_rewrite".to_owned(), rule.rewrite.into()));
            route(rule.prefix, &self.cluster_name(rule.to), Map::from_iter(rewrite))
        });
        let own = replicas.first().map(|(peer, _)| route("/", &self.cluster_name(name), peer.route.clone()));
        json!({
            "name": name,
            "domains": domains.collect::<Vec<_>>(),
            "routes": rules.chain(own).collect::<Vec<_>>(),
            "include_request_attempt_count": self.options.istio_namespace.is_some(),
        })
    }

    pub fn clusters(&self, service: &Service, ports: Ports) -> Vec<Value> {
        let outbound = self.replicas.iter().map(|(&name, replicas)| {
            let ports = replicas.iter().map(|(_, ports)| ports.inbound);
            cluster(&self.cluster_name(name), ports, self.metadata(&[name.to_owned()]))
        });
        outbound
            .chain(self.passthrough.map(|ports| cluster(PASSTHROUGH, [ports.inbound], None)))
            .chain([cluster(LOCAL, [ports.application], self.metadata(service.names()))])
            .collect()
    }

    fn cluster_name(&self, name: &str) -> String {
        match &self.options.istio_namespace {
            Some(_) if is_external(name) => format!("outbound|80||{name}"),
            Some(namespace) => format!("outbound|80|v1|{}", host(name, namespace)),
            None => name.to_owned(),
        }
    }

    fn metadata(&self, names: &[String]) -> Option<Value> {
        let namespace = self.options.istio_namespace.as_ref()?;
        let service = |name: &String| json!({ "host": host(name, namespace), "name": name, "namespace": namespace });
        let mut istio = json!({ "services": names.iter().map(service).collect::<Vec<_>>() });
        if names.iter().all(|name| is_external(name)) {
            istio["external"] = true.into();
        }
        Some(json!({ "filter_metadata": { "istio": istio } }))
    }
}

fn is_external(name: &str) -> bool {
    name.contains('.')
}

fn host(name: &str, namespace: &str) -> String {
    if is_external(name) { name.to_owned() } else { format!("{name}.{namespace}.svc.cluster.local") }
}

fn route(prefix: &str, cluster: &str, mut fields: Map<String, Value>) -> Value {
    fields.entry("timeout").or_insert("0s".into());
    fields.insert("cluster".to_owned(), cluster.into());
    json!({ "match": { "prefix": prefix }, "route": fields })
}

fn cluster(name: &str, ports: impl IntoIterator<Item = u16>, metadata: Option<Value>) -> Value {
    let endpoints: Vec<_> = ports.into_iter().map(|port| json!({ "endpoint": { "address": address(port) } })).collect();
    json!({
        "name": name,
        "metadata": metadata,
        "connect_timeout": "30s",
        "load_assignment": { "cluster_name": name, "endpoints": [{ "lb_endpoints": endpoints }] },
        "circuit_breakers": { "thresholds": [{ "max_connections": MANY, "max_pending_requests": MANY, "max_requests": MANY, "max_retries": MANY }] },
        "typed_extension_protocol_options": callers_protocol(),
    })
}
