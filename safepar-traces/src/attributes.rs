//! What a span's attributes say, under the names of OpenTelemetry (old and new), OpenTracing, Zipkin, Micrometer and Envoy.

use crate::request::{is_address, split_url};
use crate::scalar::Scalar;
use safepar_runtime::request::ServiceName;
use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use std::fmt;

/// Of several attributes that say one thing, the one of the lowest rank is believed.
#[derive(Default)]
pub struct Ranked<'a>(u8, Scalar<'a>);

impl<'a> Ranked<'a> {
    pub fn offer(&mut self, rank: u8, value: Scalar<'a>) {
        if !value.text().is_empty() && (self.1.is_absent() || rank < self.0) {
            *self = Self(rank, value);
        }
    }

    /// Any name says more than an address.
    pub fn offer_host(&mut self, rank: u8, value: Scalar<'a>) {
        self.offer(if is_address(split_url(value.text()).0) { rank + 100 } else { rank }, value);
    }

    pub fn text(&self) -> &str {
        self.1.text()
    }
}

/// Micrometer's tags have names that anything might use, so they count only together.
#[derive(Default)]
struct Micrometer<'a> {
    method: Scalar<'a>,
    uri: Scalar<'a>,
    status: Scalar<'a>,
    has_outcome: bool,
}

#[derive(Default)]
pub struct Attributes<'a> {
    pub method: Ranked<'a>,
    /// A path or a whole URL.
    pub target: Ranked<'a>,
    /// A route, such as `/rows/{id}`.
    pub template: Ranked<'a>,
    pub query: Scalar<'a>,
    /// If it has no query, then the request had none.
    pub shows_query: bool,
    pub request_headers: Vec<(String, String)>,
    /// Whom a client calls, and what a server was called: a service, a host or a whole URL.
    pub peer: Ranked<'a>,
    pub host: Ranked<'a>,
    pub rpc_service: Scalar<'a>,
    pub rpc_method: Ranked<'a>,
    pub status: Option<u16>,
    pub grpc: Option<u8>,
    pub response_headers: Vec<(String, String)>,
    pub kind: Scalar<'a>,
    /// In the attributes of a resource.
    pub service: Scalar<'a>,
    /// Envoy's.
    pub cluster: Scalar<'a>,
    pub node: Scalar<'a>,
    pub failed: bool,
    pub is_http: bool,
    pub is_grpc: bool,
    /// A database or a message broker, even if it is reached over HTTP.
    pub is_store: bool,
    pub is_proxy: bool,
    /// A store has noted that the trace is not whole.
    pub is_partial: bool,
    micrometer: Micrometer<'a>,
}

const GRPC_STATUSES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

/// Whether a store's warning says that spans were left out.
pub fn tells_of_loss(warning: &Scalar) -> bool {
    let signs = ["incomplete", "truncated", "partial", "showing first"];
    warning
        .texts()
        .iter()
        .map(|text| text.to_ascii_lowercase())
        .any(|text| signs.iter().any(|sign| text.contains(sign)))
}

fn is_error(value: &Scalar) -> bool {
    let is_denial = ["false", "unset", "none", "ok"].iter().any(|word| value.text().eq_ignore_ascii_case(word));
    !(is_denial || matches!(value, Scalar::Flag(false) | Scalar::Absent) || value.whole() == Some(0))
}

impl<'a> Attributes<'a> {
    pub fn add(&mut self, key: &str, value: Scalar<'a>) {
        self.is_http |= key.starts_with("http.") || key.starts_with("url.");
        self.is_store |= key.starts_with("db.") || key.starts_with("messaging.");
        match key {
            "http.request.method" | "http.method" if value.text() != "_OTHER" => self.method.offer(1, value),
            "http.request.method_original" => self.method.offer(0, value),
            "http.target" if value.text().contains("/{") && !value.text().contains('?') => {
                self.template.offer(1, value)
            }
            "url.path" | "http.target" | "http.path" | "grpc.path" => {
                self.shows_query |= key != "http.path";
                self.target.offer(u8::from(key != "http.target"), value);
            }
            "url.full" | "http.url" | "http.uri" => self.add_url(value),
            "url.query" => self.query = value,
            "http.route" | "url.template" | "http.template" => self.template.offer(0, value),
            "http.response.status_code" | "http.status_code" => self.add_status(&value),
            "rpc.grpc.status_code" | "grpc.status_code" | "rpc.response.status_code" | "rpc.connect_rpc.error_code" => {
                let named = || GRPC_STATUSES.iter().position(|name| name.eq_ignore_ascii_case(value.text()));
                self.grpc =
                    value.whole().or_else(|| named().map(|code| code as i64)).and_then(|code| u8::try_from(code).ok());
                self.is_grpc |= self.grpc.is_some();
            }
            "rpc.system" | "rpc.system.name" | "component" => {
                self.is_grpc |=
                    ["grpc", "connect_rpc", "connectrpc"].iter().any(|name| value.text().eq_ignore_ascii_case(name));
                self.is_proxy |= value.text() == "proxy";
            }
            "rpc.service" => self.rpc_service = value,
            "rpc.method" if value.text() != "_OTHER" => self.rpc_method.offer(1, value),
            "rpc.method_original" => self.rpc_method.offer(0, value),
            "upstream_cluster" | "upstream_cluster.name" => {
                if let Some(host) = ServiceName::host_of_cluster(value.text().as_bytes()) {
                    self.peer.offer(0, Scalar::Text(String::from_utf8_lossy(host).into_owned().into()));
                }
                (self.cluster, self.is_proxy) = (value, true);
            }
            "node_id" => self.node = value,
            "peer.service" | "service.peer.name" => self.peer.offer_host(4, value),
            "server.address" | "http.host" | "grpc.authority" => {
                self.host.offer_host(0, value.clone());
                self.peer.offer_host(1, value);
            }
            "net.host.name" => self.host.offer_host(2, value),
            "net.peer.name" | "peer.hostname" | "client.name" => self.peer.offer_host(3, value),
            "net.peer.ip" | "net.sock.peer.addr" | "network.peer.address" | "peer.address" => {
                self.peer.offer_host(7, value)
            }
            "db.system" | "db.system.name" | "db.type" | "messaging.system" => self.peer.offer(6, value),
            "span.kind" => self.kind = value,
            "service.name" => self.service = value,
            "error" => self.failed |= is_error(&value),
            "error.type" => self.failed |= !value.text().is_empty(),
            "otel.status_code" => {
                self.failed |= value.text().to_ascii_uppercase().ends_with("ERROR") || value.whole() == Some(2)
            }
            "@jaeger@warnings" => self.is_partial |= tells_of_loss(&value),
            "method" => self.micrometer.method = value,
            "uri" => self.micrometer.uri = value,
            "status" => self.micrometer.status = value,
            "outcome" => self.micrometer.has_outcome = true,
            _ => {
                let named = |prefixes: [&str; 3]| prefixes.into_iter().find_map(|prefix| key.strip_prefix(prefix));
                if let Some(name) =
                    named(["http.request.header.", "rpc.request.metadata.", "rpc.grpc.request.metadata."])
                {
                    add_header(&mut self.request_headers, name, &value);
                } else if let Some(name) =
                    named(["http.response.header.", "rpc.response.metadata.", "rpc.grpc.response.metadata."])
                {
                    add_header(&mut self.response_headers, name, &value);
                }
            }
        }
    }

    fn add_url(&mut self, url: Scalar<'a>) {
        if url.text().contains("://") {
            self.shows_query = true;
            self.host.offer_host(1, url.clone());
            self.peer.offer_host(2, url.clone());
        }
        // It has the query that a path beside it may lack.
        self.target.offer(if url.text().contains('?') { 0 } else { 2 }, url);
    }

    fn add_status(&mut self, value: &Scalar) {
        let number = value.whole().or_else(|| value.text().split(' ').next()?.parse().ok());
        match number.and_then(|status| u16::try_from(status).ok()) {
            // Envoy records 0 when there was no response.
            Some(0) => self.failed = true,
            status => self.status = status.or(self.status),
        }
    }

    /// To be called once all have been added.
    pub fn finish(mut self) -> Self {
        let Micrometer { method, uri, status, has_outcome } = std::mem::take(&mut self.micrometer);
        let tags = [!method.is_absent(), !uri.is_absent(), !status.is_absent(), has_outcome, self.is_http];
        if tags.into_iter().filter(|&is_there| is_there).count() >= 3 {
            self.is_http = true;
            self.method.offer(2, method);
            self.failed |= status.text().ends_with("_ERROR");
            if self.status.is_none() {
                self.add_status(&status);
            }
            // In place of a route it may have a word, such as `NOT_FOUND`.
            if uri.text().starts_with('/') {
                self.template.offer(1, uri);
            }
        }
        self
    }

    /// Adds the fields that a store keeps as an object, with `@` for each dot.
    pub fn add_flattened(mut self, fields: impl IntoIterator<Item = (String, Scalar<'a>)>) -> Self {
        fields.into_iter().for_each(|(key, value)| self.add(&key.replace('@', "."), value));
        self.finish()
    }
}

fn add_header(headers: &mut Vec<(String, String)>, name: &str, value: &Scalar) {
    let name = name.to_ascii_lowercase();
    for text in value.texts() {
        // Older conventions wrote `-` as `_`.
        headers.extend(name.contains('_').then(|| (name.replace('_', "-"), text.clone())));
        headers.push((name.clone(), text));
    }
}

#[derive(serde::Deserialize)]
struct Attribute<'a> {
    #[serde(default, borrow)]
    key: Scalar<'a>,
    #[serde(default, borrow)]
    value: Scalar<'a>,
}

struct AttributesVisitor;

/// Jaeger and OTLP have a list of keys and values, and Zipkin an object.
impl<'a> Visitor<'a> for AttributesVisitor {
    type Value = Attributes<'a>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a span's tags or attributes")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Attributes::default())
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut attributes = Attributes::default();
        while let Some(Attribute { key, value }) = list.next_element()? {
            attributes.add(key.text(), value);
        }
        Ok(attributes.finish())
    }

    fn visit_map<A: MapAccess<'a>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let mut attributes = Attributes::default();
        while let Some((key, value)) = entries.next_entry::<Scalar, _>()? {
            attributes.add(key.text(), value);
        }
        Ok(attributes.finish())
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Attributes<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AttributesVisitor)
    }
}
