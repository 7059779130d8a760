//! From a parsed span of any format to its record.

use crate::attributes::Attributes;
use crate::request::{RequestLine, split_url};
use crate::route::Partial;
use crate::scalar::Scalar;
use crate::span::{IdForm, Kind, Link, NO_TIME, Proxy, Span, TraceId, ZERO_ID};
use crate::texts::{Tables, TextId, Texts};
use base64::prelude::*;
use safepar_runtime::outcome::Response;
use safepar_runtime::tables::Rules;
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

const MAX_SPANS: usize = 100_000_000;
/// Services and peers; and span names, past which they are only left out of messages.
const MAX_SERVICES: usize = 200_000;
const MAX_NAMES: usize = 20_000;
/// Of one span. A batch may have one for each of its items.
const MAX_LINKS: usize = 16;

/// What is kept of each span's method, path and response.
#[derive(Clone, Copy)]
pub enum Keep<'a> {
    /// What these rules ask about.
    For(&'a Rules),
    /// The method and the path themselves.
    Requests,
}

#[derive(Clone, Copy)]
pub enum Id<'a> {
    Written(&'a Scalar<'a>),
    Bytes(&'a [u8]),
}

/// A span as the formats have it.
pub struct RawSpan<'a> {
    pub trace: Id<'a>,
    pub id: Id<'a>,
    pub parent: Id<'a>,
    /// The trace and the span that each of its links leads to.
    pub links: Vec<[Id<'a>; 2]>,
    pub name: &'a str,
    pub kind: &'a Scalar<'a>,
    /// Nanoseconds.
    pub start: Option<i64>,
    pub end: Option<i64>,
    /// Empty where the document says it elsewhere.
    pub service: &'a str,
    pub attributes: &'a Attributes<'a>,
}

/// What the recorders of one run share.
#[derive(Default)]
pub struct Shared {
    pub tables: Mutex<Tables>,
    spans: AtomicUsize,
}

type Cache = HashMap<Arc<str>, TextId>;

pub struct Recorder<'a> {
    keep: Keep<'a>,
    shared: &'a Shared,
    caches: Tables<Cache>,
    route: String,
    pub spans: Vec<Span>,
    pub links: Vec<Link>,
}

impl Shared {
    pub fn new(tables: Tables) -> Self {
        Self { tables: Mutex::new(tables), spans: AtomicUsize::new(0) }
    }

    pub fn into_tables(self) -> Tables {
        self.tables.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` if the table is full.
    fn intern(
        &self,
        table: fn(&mut Tables) -> &mut Texts,
        cache: &mut Cache,
        text: &str,
        limit: usize,
    ) -> Option<TextId> {
        if text.is_empty() {
            return Some(0);
        }
        cache.get(text).copied().or_else(|| {
            let (text, id) =
                table(&mut self.tables.lock().unwrap_or_else(PoisonError::into_inner)).intern(text, limit)?;
            cache.insert(text, id);
            Some(id)
        })
    }
}

impl<'a> Id<'a> {
    fn text(self) -> &'a str {
        if let Self::Written(id) = self { id.text() } else { "" }
    }

    /// Hexadecimal, with or without leading zeros, or the base64 of protobuf's JSON. Also says if it is over 64 bits wide.
    fn number(self) -> Option<(u128, bool)> {
        let of_bytes =
            |bytes: &[u8]| Some((bytes.iter().fold(0, |id, &byte| id << 8 | u128::from(byte)), bytes.len() > 8));
        match self {
            Self::Bytes([]) => None,
            Self::Bytes(bytes) => of_bytes(bytes),
            Self::Written(Scalar::Text(text)) if text.ends_with('=') && matches!(text.len(), 12 | 24) => {
                let mut bytes = [0; 18];
                let decoded = BASE64_STANDARD
                    .decode_slice(&**text, &mut bytes)
                    .or_else(|_| BASE64_URL_SAFE.decode_slice(&**text, &mut bytes));
                of_bytes(&bytes[..decoded.ok()?])
            }
            Self::Written(Scalar::Text(text)) => {
                let digits = text.strip_prefix("0x").unwrap_or(text);
                Some((u128::from_str_radix(digits, 16).ok()?, digits.len() > 16))
            }
            Self::Written(other) => other.whole().map(|number| (number as u128, false)),
        }
    }

    fn of_span(self) -> Option<u64> {
        let id = match self.number() {
            Some((number, _)) => number as u64 ^ ((number >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15),
            None if self.text().is_empty() => return None,
            None => BuildHasherDefault::<DefaultHasher>::new().hash_one(self.text()),
        };
        Some(if id == 0 { ZERO_ID } else { id })
    }
}

fn kind(raw: &RawSpan) -> Kind {
    let word = raw.kind.text().trim_start_matches("SPAN_KIND_").trim_start_matches("SpanKind.");
    let is = |number, name: &str| raw.kind.whole() == Some(number) || word.eq_ignore_ascii_case(name);
    match proxy(raw) {
        // What Envoy asks for itself, as of an authorisation service, passes no filter.
        Proxy::Unknown | Proxy::Outbound if raw.name.starts_with("async ") => Kind::Messaging,
        Proxy::Outbound if raw.name.starts_with("egress") || raw.attributes.node.text().starts_with("sidecar~") => {
            Kind::Client
        }
        _ if is(2, "server") => Kind::Server,
        _ if is(3, "client") => Kind::Client,
        _ if is(4, "producer") || is(5, "consumer") => Kind::Messaging,
        _ => Kind::Internal,
    }
}

fn proxy(raw: &RawSpan) -> Proxy {
    let cluster = raw.attributes.cluster.text();
    let starts = |words: &[&str]| {
        words.iter().any(|word| {
            cluster.starts_with(word) || raw.name.strip_prefix("router ").is_some_and(|name| name.starts_with(word))
        })
    };
    match () {
        () if !raw.attributes.is_proxy => Proxy::None,
        () if starts(&["inbound|", "InboundPassthrough"]) => Proxy::Inbound,
        () if starts(&["outbound|", "PassthroughCluster"]) || raw.name.starts_with("egress") => Proxy::Outbound,
        () => Proxy::Unknown,
    }
}

impl<'a> Recorder<'a> {
    pub fn new(keep: Keep<'a>, shared: &'a Shared) -> Self {
        Self { keep, shared, caches: Tables::default(), route: String::new(), spans: Vec::new(), links: Vec::new() }
    }

    pub fn service(&mut self, name: &str) -> Result<TextId, String> {
        let name = &name[..name.floor_char_boundary(300)];
        let id = self.shared.intern(|tables| &mut tables.services, &mut self.caches.services, name, MAX_SERVICES);
        id.ok_or_else(|| format!("the traces name more than {MAX_SERVICES} services and hosts, which is the limit"))
    }

    fn trace(&mut self, id: Id) -> Option<(TraceId, IdForm)> {
        if let Some((number, wide)) = id.number() {
            return Some(([(number >> 64) as u64, number as u64], if wide { IdForm::Hex32 } else { IdForm::Hex16 }));
        }
        let index =
            self.shared.intern(|tables| &mut tables.trace_ids, &mut self.caches.trace_ids, id.text(), usize::MAX);
        index.filter(|&index| index != 0).map(|index| ([u64::MAX, index.into()], IdForm::Text))
    }

    fn route(&mut self, raw: &RawSpan, line: &RequestLine) -> TextId {
        let (shows_query, headers) = (raw.attributes.shows_query, &raw.attributes.request_headers);
        self.route.clear();
        match self.keep {
            Keep::For(rules) => Partial { line, shows_query, headers, name: raw.name }.write(rules, &mut self.route),
            Keep::Requests => line.write(&mut self.route),
        }
        self.shared.intern(|tables| &mut tables.routes, &mut self.caches.routes, &self.route, usize::MAX).unwrap_or(0)
    }

    pub fn record(&mut self, raw: &RawSpan) -> Result<(), String> {
        if self.spans.len().is_multiple_of(1024)
            && self.shared.spans.fetch_add(if self.spans.is_empty() { 1 } else { 1024 }, Ordering::Relaxed) > MAX_SPANS
        {
            return Err(format!("there are more than {MAX_SPANS} spans, which is the limit: check them in parts"));
        }
        let (trace, form) = self.trace(raw.trace).ok_or("this span has no trace id")?;
        let (id, attributes, kind) = (raw.id.of_span().ok_or("this span has no id")?, raw.attributes, kind(raw));
        let outcomes = if let Keep::For(rules) = self.keep { rules.outcomes } else { &[] };
        let mut response = Response::new(attributes.status, attributes.grpc);
        for (name, value) in &attributes.response_headers {
            response.add_header(outcomes, name.as_bytes(), value.as_bytes());
        }
        let (answer, line) =
            (response.recorded_answer(outcomes, attributes.failed), RequestLine::of(attributes, raw.name));
        let peer = match (kind, proxy(raw)) {
            (Kind::Internal, _) => "",
            (Kind::Server, Proxy::None | Proxy::Inbound | Proxy::Unknown) => attributes.host.text(),
            _ => attributes.peer.text(),
        };
        let name = &raw.name[..raw.name.floor_char_boundary(100)];
        let span = Span {
            trace,
            form,
            id,
            parent: raw.parent.of_span().unwrap_or(0),
            start: raw.start.unwrap_or(NO_TIME),
            end: raw.start.and(raw.end).unwrap_or(NO_TIME),
            name: self.shared.intern(|tables| &mut tables.names, &mut self.caches.names, name, MAX_NAMES).unwrap_or(0),
            route: self.route(raw, &line),
            service: self.service(raw.service)?,
            peer: self.service(host_of(peer))?,
            answer,
            kind,
            is_request: (attributes.is_http || attributes.is_grpc) && !attributes.is_store,
            is_partial: attributes.is_partial,
            proxy: proxy(raw),
            answer_detail: if attributes.grpc.is_some() || answer.is_err() {
                2
            } else {
                attributes.status.is_some().into()
            },
            path: line.hash(),
        };
        for &[other, span] in raw.links.iter().filter(|_| kind != Kind::Messaging).take(MAX_LINKS) {
            let to = self.trace(other).map(|(other, _)| other).filter(|&other| other != trace).zip(span.of_span());
            self.links.extend(to.map(|to| Link { from: (trace, id), to }));
        }
        self.spans.push(span);
        Ok(())
    }
}

/// Without the port of an address, which is often a new one for each connection.
fn host_of(peer: &str) -> &str {
    let host = split_url(peer).0;
    if host.matches(':').count() == 1 { host.split(':').next().unwrap_or(host) } else { host }
}
