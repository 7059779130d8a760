//! What a span's attributes say, under the names of OpenTelemetry (old and new), OpenTracing, Zipkin and Envoy.

use safepar_runtime::request::ServiceName;
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use std::borrow::Cow;
use std::fmt;

/// A JSON value of any type, since exporters disagree on them. Of an object it is the first value inside.
#[derive(Clone, Debug, Default)]
pub enum Scalar<'a> {
    #[default]
    Absent,
    Text(Cow<'a, str>),
    Whole(i64),
    Real(f64),
    Flag(bool),
    /// Of two or more.
    List(Vec<Self>),
}

impl Scalar<'_> {
    pub fn text(&self) -> &str {
        match self {
            Self::Text(text) => text,
            Self::List(list) => list.first().map_or("", Self::text),
            _ => "",
        }
    }

    /// A header's values. Jaeger and Zipkin have no lists, and get the JSON of one as text.
    fn texts(&self) -> Vec<String> {
        match self {
            Self::List(list) => list.iter().flat_map(Self::texts).collect(),
            Self::Text(text) => serde_json::from_str(text).unwrap_or_else(|_| vec![text.to_string()]),
            Self::Whole(number) => vec![number.to_string()],
            _ => Vec::new(),
        }
    }

    pub fn whole(&self) -> Option<i64> {
        match self {
            Self::Whole(number) => Some(*number),
            Self::Real(number) => Some(*number as i64),
            Self::Text(text) => text.trim().parse().ok(),
            _ => None,
        }
    }

    pub fn is_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }
}

struct ScalarVisitor;

impl<'a> Visitor<'a> for ScalarVisitor {
    type Value = Scalar<'a>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a value")
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<Self::Value, E> {
        Ok(Scalar::Text(text.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Scalar::Text(text.to_owned().into()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self::Value, E> {
        Ok(Scalar::Whole(number))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
        Ok(Scalar::Whole(number as i64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Self::Value, E> {
        Ok(Scalar::Real(number))
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Self::Value, E> {
        Ok(Scalar::Flag(flag))
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Scalar::Absent)
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut elements: A) -> Result<Self::Value, A::Error> {
        let Some(first) = elements.next_element()? else { return Ok(Scalar::Absent) };
        let Some(second) = elements.next_element()? else { return Ok(first) };
        let rest = std::iter::from_fn(|| elements.next_element().transpose());
        [Ok(first), Ok(second)].into_iter().chain(rest).collect::<Result<_, _>>().map(Scalar::List)
    }

    fn visit_map<A: MapAccess<'a>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let first = entries.next_entry::<IgnoredAny, Scalar>()?;
        while first.is_some() && entries.next_entry::<IgnoredAny, IgnoredAny>()?.is_some() {}
        Ok(first.map(|(_, value)| value).unwrap_or_default())
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Scalar<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ScalarVisitor)
    }
}

/// Of several attributes that say one thing, the one of the lowest rank is believed.
#[derive(Default)]
pub struct Ranked<'a>(u8, Scalar<'a>);

impl<'a> Ranked<'a> {
    pub fn offer(&mut self, rank: u8, value: Scalar<'a>) {
        if !value.text().is_empty() && (self.1.is_absent() || rank < self.0) {
            *self = Self(rank, value);
        }
    }

    pub fn is_ranked_below(&self, rank: u8) -> bool {
        !self.1.is_absent() && self.0 < rank
    }

    pub fn text(&self) -> &str {
        self.1.text()
    }
}

#[derive(Default)]
pub struct Attributes<'a> {
    pub method: Scalar<'a>,
    /// A path or a whole URL.
    pub target: Ranked<'a>,
    pub query: Scalar<'a>,
    /// The path is Zipkin's, which leaves the query out.
    pub has_bare_path: bool,
    pub request_headers: Vec<(String, String)>,
    /// The other end: a service, a host or a whole URL.
    pub peer: Ranked<'a>,
    pub rpc_service: Scalar<'a>,
    pub rpc_method: Scalar<'a>,
    pub status: Option<u16>,
    pub grpc: Option<u8>,
    pub response_headers: Vec<(String, String)>,
    pub kind: Scalar<'a>,
    /// In the attributes of a resource.
    pub service: Scalar<'a>,
    pub failed: bool,
    pub is_http: bool,
    pub is_grpc: bool,
    /// A database or a message broker, even if it is reached over HTTP.
    pub is_store: bool,
    pub is_proxy: bool,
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

impl<'a> Attributes<'a> {
    fn add(&mut self, key: &str, value: Scalar<'a>) {
        self.is_http |= key.starts_with("http.") || key.starts_with("url.");
        match key {
            "http.request.method" | "http.method" => self.method = value,
            "url.path" | "http.target" | "http.path" => {
                self.has_bare_path |= key == "http.path";
                self.target.offer(0, value);
            }
            "url.query" => self.query = value,
            "url.full" | "http.url" => {
                if value.text().contains("://") {
                    self.peer.offer(4, value.clone());
                }
                self.target.offer(1, value);
            }
            "grpc.path" | "http.route" => self.target.offer(2, value),
            "http.response.status_code" | "http.status_code" => {
                match value.whole().and_then(|status| u16::try_from(status).ok()) {
                    // Envoy records 0 when there was no response.
                    Some(0) => self.failed = true,
                    status => self.status = status,
                }
            }
            "rpc.grpc.status_code" | "grpc.status_code" | "rpc.response.status_code" => {
                let named = || {
                    GRPC_STATUSES
                        .iter()
                        .position(|name| name.eq_ignore_ascii_case(value.text()))
                        .map(|code| code as i64)
                };
                self.grpc = value.whole().or_else(named).and_then(|code| u8::try_from(code).ok());
                self.is_grpc |= self.grpc.is_some();
            }
            "rpc.system" | "rpc.system.name" | "component" => {
                self.is_grpc |= value.text().eq_ignore_ascii_case("grpc");
                self.is_proxy |= value.text() == "proxy";
            }
            "rpc.service" => self.rpc_service = value,
            "rpc.method" => self.rpc_method = value,
            "upstream_cluster" | "upstream_cluster.name" => {
                if let Some(host) = ServiceName::host_of_cluster(value.text().as_bytes()) {
                    self.peer.offer(0, Scalar::Text(String::from_utf8_lossy(host).into_owned().into()));
                }
            }
            "peer.service" | "service.peer.name" => self.peer.offer(1, value),
            "server.address" | "net.peer.name" | "http.host" | "peer.hostname" => self.peer.offer(3, value),
            "net.peer.ip" => self.peer.offer(6, value),
            "db.system" | "db.system.name" | "db.type" | "messaging.system" => {
                self.is_store = true;
                self.peer.offer(5, value);
            }
            "span.kind" => self.kind = value,
            "service.name" => self.service = value,
            "error" => {
                self.failed |= !matches!(value, Scalar::Flag(false)) && !value.text().eq_ignore_ascii_case("false")
            }
            "otel.status_code" => self.failed |= value.text() == "ERROR",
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
        Ok(attributes)
    }

    fn visit_map<A: MapAccess<'a>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let mut attributes = Attributes::default();
        while let Some((key, value)) = entries.next_entry::<Scalar, _>()? {
            attributes.add(key.text(), value);
        }
        Ok(attributes)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Attributes<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AttributesVisitor)
    }
}
