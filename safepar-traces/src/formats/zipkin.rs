//! Zipkin's v2 JSON.

use super::{Named, Recorded, microseconds};
use crate::attributes::{Attributes, Scalar};
use crate::recorder::{RawSpan, Recorder};
use crate::stream::first;
use serde::Deserialize;
use serde::de::IgnoredAny;

/// An object that starts with one of these is a span.
pub const KEYS: [&[u8]; 14] = [
    b"traceId",
    b"id",
    b"parentId",
    b"kind",
    b"name",
    b"timestamp",
    b"duration",
    b"localEndpoint",
    b"remoteEndpoint",
    b"annotations",
    b"tags",
    b"shared",
    b"debug",
    b"binaryAnnotations",
];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"), expecting = "a Zipkin span")]
struct ZipkinSpan<'a> {
    trace_id: Scalar<'a>,
    id: Scalar<'a>,
    parent_id: Scalar<'a>,
    name: Scalar<'a>,
    kind: Scalar<'a>,
    timestamp: Scalar<'a>,
    duration: Scalar<'a>,
    local_endpoint: Option<Named<'a>>,
    remote_endpoint: Option<Named<'a>>,
    tags: Attributes<'a>,
    binary_annotations: Option<IgnoredAny>,
}

pub fn record(bytes: &[u8], recorder: &mut Recorder) -> Recorded {
    let (mut span, length) = first::<ZipkinSpan>(bytes)?;
    if span.binary_annotations.is_some() {
        return Ok((Err("this is a Zipkin v1 span: export it from `/api/v2`".to_owned()), length));
    }
    if span.trace_id.is_absent() {
        return Ok((
            Err("this object has no `traceId`: expected Jaeger JSON, Zipkin v2 JSON or OTLP JSON".to_owned()),
            length,
        ));
    }
    span.tags.peer.offer(2, span.remote_endpoint.take().map(|endpoint| endpoint.service_name).unwrap_or_default());
    let (start, end) = microseconds(&span.timestamp, &span.duration);
    let service = span.local_endpoint.as_ref().map_or("", |endpoint| endpoint.service_name.text());
    let raw = RawSpan {
        trace: &span.trace_id,
        id: &span.id,
        parent: &span.parent_id,
        name: span.name.text(),
        kind: &span.kind,
        start,
        end,
        service,
        attributes: &span.tags,
    };
    Ok((recorder.record(&raw), length))
}
