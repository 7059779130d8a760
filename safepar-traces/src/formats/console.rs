//! What the console exporter of OpenTelemetry's Python SDK prints: one object for each span.

use super::Recorded;
use crate::attributes::Attributes;
use crate::recorder::{Id, RawSpan, Recorder};
use crate::scalar::Scalar;
use crate::stream::first;
use serde::Deserialize;
use std::time::UNIX_EPOCH;

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"), expecting = "a span of Python's console exporter")]
struct ConsoleSpan<'a> {
    name: Scalar<'a>,
    context: Context<'a>,
    kind: Scalar<'a>,
    parent_id: Scalar<'a>,
    start_time: Scalar<'a>,
    end_time: Scalar<'a>,
    /// Its first field is the code.
    status: Scalar<'a>,
    attributes: Attributes<'a>,
    links: Option<Vec<Link<'a>>>,
    resource: Resource<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct Context<'a> {
    trace_id: Scalar<'a>,
    span_id: Scalar<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct Link<'a> {
    context: Context<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct Resource<'a> {
    attributes: Attributes<'a>,
    /// Older versions have the attributes right here.
    #[serde(rename = "service.name")]
    service: Scalar<'a>,
}

fn nanoseconds(time: &Scalar) -> Option<i64> {
    humantime::parse_rfc3339_weak(time.text()).ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}

pub fn record(bytes: &[u8], recorder: &mut Recorder) -> Recorded {
    let (mut span, length) = first::<ConsoleSpan>(bytes)?;
    span.attributes.failed |= span.status.text() == "ERROR";
    let Resource { attributes, service } = &span.resource;
    let raw = RawSpan {
        trace: Id::Written(&span.context.trace_id),
        id: Id::Written(&span.context.span_id),
        parent: Id::Written(&span.parent_id),
        links: span
            .links
            .iter()
            .flatten()
            .map(|Link { context }| [&context.trace_id, &context.span_id].map(Id::Written))
            .collect(),
        name: span.name.text(),
        kind: &span.kind,
        start: nanoseconds(&span.start_time),
        end: nanoseconds(&span.end_time),
        service: if service.is_absent() { &attributes.service } else { service }.text(),
        attributes: &span.attributes,
    };
    Ok((recorder.record(&raw), length))
}
