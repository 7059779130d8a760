//! Spans as exporters and stores write them, where that is not one JSON document.

use crate::spans::{EPOCH, Span, grouped, jaeger, trace_id};
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1 as otlp;
use prost::Message;
use serde_json::{Value, json};
use std::collections::BTreeMap;

fn attribute(key: &str, text: &str) -> KeyValue {
    let value =
        text.parse().map_or_else(|_| any_value::Value::StringValue(text.to_owned()), any_value::Value::IntValue);
    KeyValue { key: key.to_owned(), value: Some(AnyValue { value: Some(value) }), ..KeyValue::default() }
}

/// One OTLP export request.
pub fn protobuf(spans: &[Span]) -> Vec<u8> {
    let span = |span: &Span| otlp::Span {
        trace_id: u128::from(span.trace).to_be_bytes().into(),
        span_id: span.id.to_be_bytes().into(),
        parent_span_id: span.parent.map(|parent| parent.to_be_bytes().into()).unwrap_or_default(),
        name: span.name.clone(),
        kind: span.otlp_kind().unwrap_or(0) as i32,
        start_time_unix_nano: (EPOCH + span.start) as u64 * 1000,
        end_time_unix_nano: (EPOCH + span.end) as u64 * 1000,
        attributes: span.attributes.iter().map(|(key, text)| attribute(key, text)).collect(),
        ..otlp::Span::default()
    };
    let resource = |(service, spans): (&String, Vec<&Span>)| otlp::ResourceSpans {
        resource: Some(Resource { attributes: vec![attribute("service.name", service)], ..Resource::default() }),
        scope_spans: vec![otlp::ScopeSpans { spans: spans.into_iter().map(span).collect(), ..Default::default() }],
        ..Default::default()
    };
    otlp::TracesData { resource_spans: grouped(spans, |span| &span.service).into_iter().map(resource).collect() }
        .encode_to_vec()
}

/// After its length, as the Collector's file exporter writes a message.
pub fn prefixed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_be_bytes(), message].concat()
}

/// As Jaeger keeps it in a search index.
pub fn stored(span: &Span) -> Value {
    let mut stored = jaeger(span);
    stored.as_object_mut().and_then(|fields| fields.remove("processID"));
    stored["process"] = json!({ "serviceName": span.service });
    stored
}

/// As Python's console exporter prints it. Its times must lie in the first minute.
pub fn console(span: &Span) -> String {
    let time = |time: i64| format!("2026-09-21T14:13:{:02}.{:06}Z", time / 1_000_000, time % 1_000_000);
    let printed = json!({
        "name": span.name,
        "context": { "trace_id": format!("0x{}", trace_id(span.trace)), "span_id": format!("0x{:016x}", span.id) },
        "kind": format!("SpanKind.{}", span.kind.to_uppercase()),
        "parent_id": span.parent.map(|parent| format!("0x{parent:016x}")),
        "start_time": time(span.start),
        "end_time": time(span.end),
        "status": { "status_code": "UNSET" },
        "attributes": BTreeMap::from_iter(span.attributes.clone()),
        "resource": { "attributes": { "service.name": span.service } },
    });
    format!("{printed:#}\n")
}
