//! Envoy's whole configuration, for one proxy between services.

use safepar_mesh::config::{callers_protocol, router};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

#[derive(Clone)]
pub struct Upstream {
    pub host: String,
    address: String,
    port: u16,
}

impl FromStr for Upstream {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_name = |name: &str| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        let (host, target) =
            text.trim().split_once('=').ok_or("expected HOST=ADDRESS:PORT, such as `agent=127.0.0.1:8000`")?;
        if !is_name(host) {
            return Err(format!("`{host}` is no host: write the name that callers use, with no port"));
        }
        let (address, port) = target.rsplit_once(':').ok_or(format!("`{target}` has no port"))?;
        let address = address.trim_start_matches('[').trim_end_matches(']');
        if !is_name(address) && address.parse::<IpAddr>().is_err() {
            return Err(format!(
                "`{target}` is no address: write an IP address or a DNS name and a port, with no scheme"
            ));
        }
        let port = port.parse().ok().filter(|&port| port > 0).ok_or(format!("`{port}` is no port"))?;
        Ok(Self { host: host.to_ascii_lowercase(), address: address.to_owned(), port })
    }
}

fn address(address: impl ToString, port: u16) -> Value {
    json!({ "socket_address": { "address": address.to_string(), "port_value": port } })
}

fn cluster(host: &str, replicas: &[&Upstream]) -> Value {
    let endpoint = |replica: &&Upstream| json!({ "endpoint": { "address": address(&replica.address, replica.port) } });
    let mut cluster = json!({
        "name": host,
        "load_assignment": { "cluster_name": host, "endpoints": [{ "lb_endpoints": Vec::from_iter(replicas.iter().map(endpoint)) }] },
        "typed_extension_protocol_options": callers_protocol(),
    });
    if replicas.iter().any(|replica| replica.address.parse::<IpAddr>().is_err()) {
        (cluster["type"], cluster["dns_lookup_family"]) = ("STRICT_DNS".into(), "V4_PREFERRED".into());
    }
    cluster
}

/// Each cluster has the name of its host, by which the filter knows the callee.
pub fn bootstrap(upstreams: &[Upstream], listen: SocketAddr, admin: Option<SocketAddr>, filter: Value) -> Value {
    let mut replicas = BTreeMap::<_, Vec<_>>::new();
    upstreams.iter().for_each(|upstream| replicas.entry(&upstream.host).or_default().push(upstream));
    // Envoy's own timeout of 15 seconds would cut a streamed answer.
    let virtual_host = |host| {
        let route = json!({ "match": { "prefix": "/" }, "route": { "cluster": host, "timeout": "0s" } });
        json!({ "name": host, "domains": [host], "routes": [route] })
    };
    let manager = json!({
        "@type": "type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "proxy",
        "upgrade_configs": [{ "upgrade_type": "websocket" }],
        "route_config": { "ignore_port_in_host_matching": true, "virtual_hosts": Vec::from_iter(replicas.keys().map(virtual_host)) },
        "http_filters": [filter, router()],
    });
    let listener = json!({
        "name": "proxy",
        "address": address(listen.ip(), listen.port()),
        // With this, a second Envoy could share the port by mistake, and get a part of each call tree.
        "enable_reuse_port": false,
        "filter_chains": [{ "filters": [{ "name": "http", "typed_config": manager }] }],
    });
    let clusters = Vec::from_iter(replicas.iter().map(|(host, replicas)| cluster(host, replicas)));
    let mut bootstrap = json!({ "static_resources": { "listeners": [listener], "clusters": clusters } });
    if let Some(admin) = admin {
        bootstrap["admin"] = json!({ "address": address(admin.ip(), admin.port()) });
    }
    bootstrap
}
