//! What a mesh is made of, and the Envoy configuration for it.

use crate::routing::Routing;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

pub struct Options {
    pub envoy: PathBuf,
    pub workers: usize,
    /// Sets the sidecars up as Istio does in this namespace: node and cluster metadata, cluster names, attempt counts,
    /// and the tag rules that cut metric names.
    pub istio_namespace: Option<String>,
    /// Delivers each filter by discovery, as Istio does, so that it can be reloaded.
    pub reloadable: bool,
    /// The headers that scripted services copy from a request to its calls.
    pub forwarded: Vec<&'static str>,
    /// Further arguments for Envoy.
    pub arguments: Vec<&'static str>,
    /// Tried in order, before a host's own route.
    pub routes: Vec<Route>,
    /// The workload that any unknown host leads to, through a `PassthroughCluster`, as when its address is dialled.
    pub passthrough: Option<String>,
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
            routes: Vec::new(),
            passthrough: None,
        }
    }
}

/// A rule of a VirtualService: calls of `host` whose path starts with `prefix` go to the Service `to`.
#[derive(Clone)]
pub struct Route {
    pub host: &'static str,
    pub prefix: &'static str,
    pub to: &'static str,
    /// Takes the place of `prefix`.
    pub rewrite: &'static str,
}

/// One workload. In Istio, one with a dot in its name is outside the mesh, and known from a ServiceEntry.
#[derive(Clone, Default)]
pub struct Service {
    pub name: String,
    /// The Services that select it, in place of one with its name. Workloads that share one are its replicas.
    pub selected_by: Vec<String>,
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
    /// Further fields of the route from its sidecar to its application.
    pub inbound_route: serde_json::Map<String, Value>,
}

impl Service {
    /// A service whose sidecar has the filters that `filters` gives for `"inbound"` and for `"outbound"`.
    pub fn new(name: &str, filters: impl Fn(&str) -> Vec<Value>) -> Self {
        Self { name: name.to_owned(), inbound: filters("inbound"), outbound: filters("outbound"), ..Self::default() }
    }

    pub(crate) fn names(&self) -> &[String] {
        if self.selected_by.is_empty() { std::slice::from_ref(&self.name) } else { &self.selected_by }
    }
}

/// An HTTP filter that loads a module, which is native if it is a `.so`. Envoy has a failure policy only for Wasm.
pub fn module_filter(name: &str, module: &Path, configuration: &Value, failure_policy: &str) -> Value {
    let configuration =
        json!({ "@type": "type.googleapis.com/google.protobuf.StringValue", "value": configuration.to_string() });
    if is_native(module) {
        return json!({
            "name": name,
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.filters.http.dynamic_modules.v3.DynamicModuleFilter",
                // In this namespace its metrics have the names that they have in Wasm.
                "dynamic_module_config": { "module": { "local": { "filename": module } }, "do_not_close": true, "metrics_namespace": "wasmcustom" },
                "filter_name": "safepar",
                "filter_config": configuration,
            },
        });
    }
    json!({
        "name": name,
        "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm",
            "config": {
                "name": name,
                "failure_policy": failure_policy,
                "vm_config": { "runtime": "envoy.wasm.runtime.v8", "code": { "local": { "filename": module } } },
                "configuration": configuration,
            },
        },
    })
}

/// The last HTTP filter of a listener.
pub fn router() -> Value {
    json!({ "name": "router", "typed_config": { "@type": "type.googleapis.com/envoy.extensions.filters.http.router.v3.Router" } })
}

/// A cluster's protocol options, by which gRPC stays HTTP/2 and nothing else has to be.
pub fn callers_protocol() -> Value {
    json!({ "envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
        "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
        "use_downstream_protocol_config": { "http_protocol_options": {}, "http2_protocol_options": {} },
    } })
}

pub fn is_native(module: &Path) -> bool {
    module.extension().is_some_and(|extension| extension == "so")
}

/// Where a service can be reached.
#[derive(Clone, Copy)]
pub struct Ports {
    /// Its sidecar's, or without a sidecar its own.
    pub inbound: u16,
    pub outbound: u16,
    pub application: u16,
}

pub(crate) fn address(port: u16) -> Value {
    json!({ "socket_address": { "address": "127.0.0.1", "port_value": port } })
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
            "http_filters": filters.chain([router()]).collect::<Vec<_>>(),
        } }] }],
    })
}

pub(crate) fn bootstrap(
    options: &Options,
    folder: &Path,
    (service, ports): (&Service, Ports),
    peers: &[(&Service, Ports)],
) -> Value {
    let routing = Routing::new(options, peers);
    // The labels are the workload's, which need not be the name of any Service.
    let metadata = options.istio_namespace.as_ref().map(|namespace| {
        let labels = json!({ "app": service.name, "version": "v1", "service.istio.io/canonical-name": service.name });
        json!({ "WORKLOAD_NAME": format!("{}-v1", service.name), "NAMESPACE": namespace, "LABELS": labels })
    });
    let tag = |name| json!({ "tag_name": name, "regex": format!(r"({name}\.(.+?)\.)") });
    let tags = ["cache", "component", "wasm_filter"].map(tag);
    json!({
        "node": { "id": service.name, "cluster": service.name, "metadata": metadata },
        "admin": { "address": address(0) },
        "stats_config": metadata.is_some().then(|| json!({ "use_all_default_tags": false, "stats_tags": tags })),
        "static_resources": {
            "listeners": [
                listener(options, folder, "inbound", ports.inbound, &service.inbound, routing.inbound_hosts(service)),
                listener(options, folder, "outbound", ports.outbound, &service.outbound, routing.outbound_hosts()),
            ],
            "clusters": routing.clusters(service, ports),
        },
    })
}
