//! OTLP's JSON, and protobuf's general JSON form of the same messages, which Tempo writes.

use super::Recorded;
use crate::attributes::Attributes;
use crate::recorder::{Id, RawSpan, Recorder};
use crate::scalar::Scalar;
use crate::stream::{Parsed, first};
use serde::Deserialize;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"), expecting = "an OTLP span")]
struct OtlpSpan<'a> {
    #[serde(alias = "trace_id")]
    trace_id: Scalar<'a>,
    #[serde(alias = "span_id")]
    span_id: Scalar<'a>,
    #[serde(alias = "parent_span_id")]
    parent_span_id: Scalar<'a>,
    name: Scalar<'a>,
    kind: Scalar<'a>,
    #[serde(alias = "start_time_unix_nano")]
    start_time_unix_nano: Scalar<'a>,
    #[serde(alias = "end_time_unix_nano")]
    end_time_unix_nano: Scalar<'a>,
    attributes: Attributes<'a>,
    status: Option<Status<'a>>,
    links: Option<Vec<Link<'a>>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
struct Link<'a> {
    #[serde(alias = "trace_id")]
    trace_id: Scalar<'a>,
    #[serde(alias = "span_id")]
    span_id: Scalar<'a>,
}

#[derive(Deserialize)]
struct Status<'a> {
    #[serde(default, borrow)]
    code: Scalar<'a>,
}

#[derive(Deserialize)]
struct Resource<'a> {
    #[serde(default, borrow)]
    attributes: Attributes<'a>,
}

/// The service of a resource.
pub fn service(bytes: &[u8]) -> Parsed<String> {
    let (resource, length) = first::<Option<Resource>>(bytes)?;
    Ok((resource.map(|resource| resource.attributes.service.text().to_owned()).unwrap_or_default(), length))
}

pub fn times([start, end]: [Option<i64>; 2]) -> (Option<i64>, Option<i64>) {
    // Protobuf leaves a zero out.
    let start = start.or(end.filter(|&end| end < 1 << 50).map(|_| 0));
    (start, end.filter(|&end| start.is_some_and(|start| end >= start)))
}

pub fn record(bytes: &[u8], recorder: &mut Recorder) -> Recorded {
    let (mut span, length) = first::<OtlpSpan>(bytes)?;
    span.attributes.failed |= span
        .status
        .as_ref()
        .is_some_and(|status| status.code.whole() == Some(2) || status.code.text().ends_with("ERROR"));
    let (start, end) = times([&span.start_time_unix_nano, &span.end_time_unix_nano].map(Scalar::whole));
    let raw = RawSpan {
        trace: Id::Written(&span.trace_id),
        id: Id::Written(&span.span_id),
        parent: Id::Written(&span.parent_span_id),
        links: span.links.iter().flatten().map(|link| [&link.trace_id, &link.span_id].map(Id::Written)).collect(),
        name: span.name.text(),
        kind: &span.kind,
        start,
        end,
        service: "",
        attributes: &span.attributes,
    };
    Ok((recorder.record(&raw), length))
}
