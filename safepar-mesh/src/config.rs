//! What a mesh is made of, and the Envoy configuration for it.

use serde_json::{Value, json};
use std::path::{Path, PathBuf};

pub struct Options {
    pub envoy: PathBuf,
    pub workers: usize,
    /// Sets the sidecars up as Istio does in this namespace: node metadata, cluster names, attempt counts.
    pub istio_namespace: Option<String>,
    /// Delivers each filter by discovery, as Istio does, so that it can be reloaded.
    pub reloadable: bool,
    /// The headers that scripted services copy from a request to its calls.
    pub forwarded: Vec<&'static str>,
    /// Further arguments for Envoy.
    pub arguments: Vec<&'static str>,
}

impl Options {
    pub fn new(envoy: PathBuf) -> Self {
        Self {
            envoy,
            workers: 2,
            istio_namespace: None,
            reloadable: false,
            forwarded: vec!["baggage"],
            arguments: Vec::new(),
        }
    }
}

#[derive(Clone, Default)]
pub struct Service {
    pub name: String,
    /// Envoy HTTP filters, before the router.
    pub inbound: Vec<Value>,
    pub outbound: Vec<Value>,
    /// Calls go straight to the service.
    pub without_sidecar: bool,
    /// The port of a real application, in place of a scripted one.
    pub application: Option<u16>,
    /// Further hosts that lead to it.
    pub aliases: Vec<String>,
    /// Further fields of the route to it, such as a `retry_policy`.
    pub route: serde_json::Map<String, Value>,
}

impl Service {
    /// A service whose sidecar has the filters that `filters` gives for `"inbound"` and for `"outbound"`.
    pub fn new(name: &str, filters: impl Fn(&str) -> Vec<Value>) -> Self {
        Self { name: name.to_owned(), inbound: filters("inbound"), outbound: filters("outbound"), ..Self::default() }
    }
}

/// An HTTP filter that loads a module.
pub fn wasm_filter(name: &str, module: &Path, configuration: &Value, failure_policy: &str) -> Value {
    json!({
        "name": name,
        "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm",
            "config": {
                "name": name,
                "failure_policy": failure_policy,
                "vm_config": { "runtime": "envoy.wasm.runtime.v8", "code": { "local": { "filename": module } } },
                "configuration": { "@type": "type.googleapis.com/google.protobuf.StringValue", "value": configuration.to_string() },
            },
        },
    })
}

/// Where a service can be reached.
#[derive(Clone, Copy)]
pub struct Ports {
    /// Its sidecar's, or without a sidecar its own.
    pub inbound: u16,
    pub outbound: u16,
    pub application: u16,
}

fn address(port: u16) -> Value {
    json!({ "socket_address": { "address": "127.0.0.1", "port_value": port } })
}

const MANY: u32 = 20_000;

fn cluster(name: &str, port: u16) -> Value {
    json!({
        "name": name,
        "connect_timeout": "30s",
        "load_assignment": { "cluster_name": name, "endpoints": [{ "lb_endpoints": [{ "endpoint": { "address": address(port) } }] }] },
        "circuit_breakers": { "thresholds": [{ "max_connections": MANY, "max_pending_requests": MANY, "max_requests": MANY }] },
        "typed_extension_protocol_options": { "envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
            "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
            "use_downstream_protocol_config": { "http_protocol_options": {}, "http2_protocol_options": {} },
        } },
    })
}

pub(crate) fn discovery_file(folder: &Path, filter: &Value) -> (PathBuf, Value) {
    let mut resource = filter.clone();
    resource["@type"] = "type.googleapis.com/envoy.config.core.v3.TypedExtensionConfig".into();
    (folder.join(format!("{}.json", filter["name"].as_str().unwrap_or_default())), json!({ "resources": [resource] }))
}

fn listener(
    options: &Options,
    folder: &Path,
    direction: &str,
    port: u16,
    filters: &[Value],
    hosts: Vec<Value>,
) -> Value {
    let by_discovery = |filter: &Value| {
        let source = json!({ "path_config_source": { "path": discovery_file(folder, filter).0 } });
        json!({ "name": filter["name"], "config_discovery": { "config_source": source, "type_urls": [filter["typed_config"]["@type"]] } })
    };
    let router = json!({ "name": "router", "typed_config": { "@type": "type.googleapis.com/envoy.extensions.filters.http.router.v3.Router" } });
    let filters = filters.iter().map(|filter| if options.reloadable { by_discovery(filter) } else { filter.clone() });
    json!({
        "name": direction,
        "address": address(port),
        "traffic_direction": direction.to_uppercase(),
        // Spreads even a few connections over all workers.
        "connection_balance_config": { "exact_balance": {} },
        "filter_chains": [{ "filters": [{ "name": "http", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
            "stat_prefix": direction,
            "max_request_headers_kb": 96,
            "upgrade_configs": [{ "upgrade_type": "websocket" }],
            "route_config": { "virtual_hosts": hosts },
            "http_filters": filters.chain([router]).collect::<Vec<_>>(),
        } }] }],
    })
}

pub(crate) fn bootstrap(
    options: &Options,
    folder: &Path,
    (service, ports): (&Service, Ports),
    peers: &[(&Service, Ports)],
) -> Value {
    let namespace = options.istio_namespace.as_deref();
    let cluster_of = |peer: &Service| match namespace {
        Some(_) if peer.name.contains('.') => format!("outbound|80||{}", peer.name),
        Some(namespace) => format!("outbound|80|v1|{}.{namespace}.svc.cluster.local", peer.name),
        None => peer.name.clone(),
    };
    let host = |domains: Vec<String>, cluster: &str, mut route: serde_json::Map<String, Value>| {
        route.entry("timeout").or_insert("0s".into());
        route.insert("cluster".to_owned(), cluster.into());
        json!({ "name": cluster, "domains": domains, "routes": [{ "match": { "prefix": "/" }, "route": route }] })
    };
    let peer_host = |(peer, _): &(&Service, Ports)| {
        let domains =
            ["", ":*", ".*"].iter().map(|suffix| format!("{}{suffix}", peer.name)).chain(peer.aliases.clone());
        let mut host = host(domains.collect(), &cluster_of(peer), peer.route.clone());
        host["include_request_attempt_count"] = namespace.is_some().into();
        host
    };
    const LOCAL: &str = "inbound|80||";
    let metadata = namespace.map(|namespace| {
        let labels = json!({ "app": service.name, "version": "v1", "service.istio.io/canonical-name": service.name });
        json!({ "WORKLOAD_NAME": format!("{}-v1", service.name), "NAMESPACE": namespace, "LABELS": labels })
    });
    let clusters = peers
        .iter()
        .map(|(peer, ports)| cluster(&cluster_of(peer), ports.inbound))
        .chain([cluster(LOCAL, ports.application)]);
    json!({
        "node": { "id": service.name, "cluster": service.name, "metadata": metadata },
        "admin": { "address": address(0) },
        "static_resources": {
            "listeners": [
                listener(options, folder, "inbound", ports.inbound, &service.inbound, vec![host(vec!["*".to_owned()], LOCAL, Default::default())]),
                listener(options, folder, "outbound", ports.outbound, &service.outbound, peers.iter().map(peer_host).collect()),
            ],
            "clusters": clusters.collect::<Vec<_>>(),
        },
    })
}
