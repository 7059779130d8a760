//! Zipkin's v2 JSON.

use super::{Named, Recorded, microseconds};
use crate::attributes::Attributes;
use crate::recorder::{Id, RawSpan, Recorder};
use crate::scalar::Scalar;
use crate::stream::first;
use serde::Deserialize;
use serde::de::IgnoredAny;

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
    span.tags.peer.offer_host(5, span.remote_endpoint.take().map(|endpoint| endpoint.service_name).unwrap_or_default());
    let (start, end) = microseconds(&span.timestamp, &span.duration);
    let service = span.local_endpoint.as_ref().map_or("", |endpoint| endpoint.service_name.text());
    let raw = RawSpan {
        trace: Id::Written(&span.trace_id),
        id: Id::Written(&span.id),
        parent: Id::Written(&span.parent_id),
        links: Vec::new(),
        name: span.name.text(),
        kind: &span.kind,
        start,
        end,
        service,
        attributes: &span.tags,
    };
    Ok((recorder.record(&raw), length))
}
