//! Executions written as spans, in each trace format.

use crate::Call;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// A moment in 2026, in microseconds.
pub(crate) const EPOCH: i64 = 1_790_000_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Jaeger,
    Zipkin,
    Otlp,
}

pub const FORMATS: [Format; 3] = [Format::Jaeger, Format::Zipkin, Format::Otlp];

#[derive(Clone, Debug)]
pub struct Span {
    pub trace: u64,
    pub id: u64,
    pub parent: Option<u64>,
    pub service: String,
    pub name: String,
    /// `server`, `client`, `producer`, `consumer` or `internal`.
    pub kind: &'static str,
    /// Microseconds.
    pub start: i64,
    pub end: i64,
    pub attributes: Vec<(&'static str, String)>,
}

impl Span {
    /// A span of trace 1, with times in milliseconds. A parent of 0 is none.
    pub fn new(id: u64, parent: u64, service: &str, kind: &'static str, start: i64, end: i64) -> Self {
        let (service, name, parent) = (service.to_owned(), "GET".to_owned(), (parent > 0).then_some(parent));
        Self { trace: 1, id, parent, service, name, kind, start: start * 1000, end: end * 1000, attributes: Vec::new() }
    }

    pub fn with(mut self, key: &'static str, value: impl ToString) -> Self {
        self.attributes.push((key, value.to_string()));
        self
    }

    pub(crate) fn otlp_kind(&self) -> Option<usize> {
        ["", "internal", "server", "client", "producer", "consumer"].iter().position(|kind| *kind == self.kind)
    }

    pub fn named(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }
}

/// A server span for each call. `with_clients` adds the callers' spans, and sets each host's clock off by up to 90 ms.
pub fn of_execution(trace: u64, root: &Call, with_clients: bool) -> Vec<Span> {
    let skew = |call: &Call| if with_clients { call.api.bytes().map(i64::from).sum::<i64>() % 7 * 15 } else { 0 };
    let (mut spans, mut unread) = (Vec::new(), vec![(root, None::<(u64, &Call)>)]);
    while let Some((call, caller)) = unread.pop() {
        let mut add = |parent, on: &Call, kind| {
            let span =
                Span::new(spans.len() as u64 + 1, parent, &on.api, kind, call.start + skew(on), call.end + skew(on));
            let span = span
                .with("http.method", "GET")
                .with("http.url", format!("http://{}/", call.api))
                .with("http.status_code", call.status);
            spans.push(Span { trace, ..span });
            spans.len() as u64
        };
        let parent = caller.map_or(0, |(id, caller)| if with_clients { add(id, caller, "client") } else { id });
        let id = add(parent, call, "server");
        unread.extend(call.calls.iter().map(|child| (child, Some((id, call)))));
    }
    spans
}

pub(crate) fn grouped<'a, K: Ord>(spans: &'a [Span], key: impl Fn(&'a Span) -> K) -> BTreeMap<K, Vec<&'a Span>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    spans.iter().for_each(|span| groups.entry(key(span)).or_default().push(span));
    groups
}

pub fn trace_id(trace: u64) -> String {
    format!("{trace:032x}")
}

fn span_id(id: u64) -> String {
    format!("{id:016x}")
}

pub(crate) fn jaeger(span: &Span) -> Value {
    let tags = span.attributes.iter().map(|(key, value)| (*key, value.as_str())).chain([("span.kind", span.kind)]);
    let reference =
        |parent| json!({ "refType": "CHILD_OF", "traceID": trace_id(span.trace), "spanID": span_id(parent) });
    json!({
        "traceID": trace_id(span.trace), "spanID": span_id(span.id), "operationName": span.name, "processID": format!("p-{}", span.service),
        "references": Vec::from_iter(span.parent.map(reference)), "startTime": EPOCH + span.start, "duration": span.end - span.start,
        "tags": Vec::from_iter(tags.map(|(key, value)| json!({ "key": key, "type": "string", "value": value }))), "logs": [], "warnings": null,
    })
}

fn zipkin(span: &Span) -> Value {
    json!({
        "traceId": trace_id(span.trace), "id": span_id(span.id), "parentId": span.parent.map(span_id), "name": span.name,
        "kind": (span.kind != "internal").then(|| span.kind.to_uppercase()), "timestamp": EPOCH + span.start, "duration": span.end - span.start,
        "localEndpoint": { "serviceName": span.service }, "tags": BTreeMap::from_iter(span.attributes.clone()),
    })
}

fn otlp_attribute(key: &str, value: &str) -> Value {
    let field = if value.parse::<i64>().is_ok() { "intValue" } else { "stringValue" };
    json!({ "key": key, "value": { field: value } })
}

fn otlp(span: &Span) -> Value {
    let nanoseconds = |time: i64| ((EPOCH + time) * 1000).to_string();
    json!({
        "traceId": trace_id(span.trace), "spanId": span_id(span.id), "parentSpanId": span.parent.map(span_id).unwrap_or_default(), "name": span.name,
        "kind": span.otlp_kind(),
        "startTimeUnixNano": nanoseconds(span.start), "endTimeUnixNano": nanoseconds(span.end), "status": {},
        "attributes": Vec::from_iter(span.attributes.iter().map(|(key, value)| otlp_attribute(key, value))),
    })
}

/// What goes before and after the comma-separated [`elements`] of one document.
pub fn brackets(format: Format) -> [&'static str; 2] {
    match format {
        Format::Jaeger => ["{\"data\":[", "]}"],
        Format::Zipkin => ["[", "]"],
        Format::Otlp => ["{\"resourceSpans\":[", "]}"],
    }
}

pub fn elements(format: Format, spans: &[Span]) -> Vec<String> {
    let trace = |(trace, spans): (u64, Vec<&Span>)| {
        let processes = BTreeMap::from_iter(
            spans
                .iter()
                .map(|span| (format!("p-{}", span.service), json!({ "serviceName": span.service, "tags": [] }))),
        );
        json!({ "traceID": trace_id(trace), "spans": Vec::from_iter(spans.into_iter().map(jaeger)), "processes": processes }).to_string()
    };
    let resource = |(service, spans): (&String, Vec<&Span>)| {
        let scope = json!({ "scope": { "name": "test" }, "spans": Vec::from_iter(spans.into_iter().map(otlp)) });
        json!({ "resource": { "attributes": [otlp_attribute("service.name", service)] }, "scopeSpans": [scope] })
            .to_string()
    };
    match format {
        Format::Jaeger => grouped(spans, |span| span.trace).into_iter().map(trace).collect(),
        Format::Zipkin => spans.iter().map(|span| zipkin(span).to_string()).collect(),
        Format::Otlp => grouped(spans, |span| &span.service).into_iter().map(resource).collect(),
    }
}

/// One document, on one line.
pub fn document(format: Format, spans: &[Span]) -> String {
    let [before, after] = brackets(format);
    format!("{before}{}{after}", elements(format, spans).join(","))
}
