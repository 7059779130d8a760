//! OTLP's JSON, and protobuf's general JSON form of the same messages, which Tempo writes.

use super::Recorded;
use crate::attributes::{Attributes, Scalar};
use crate::recorder::{RawSpan, Recorder};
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

pub fn record(bytes: &[u8], recorder: &mut Recorder) -> Recorded {
    let (mut span, length) = first::<OtlpSpan>(bytes)?;
    span.attributes.failed |= span
        .status
        .as_ref()
        .is_some_and(|status| status.code.whole() == Some(2) || status.code.text().ends_with("ERROR"));
    let end = span.end_time_unix_nano.whole();
    // Protobuf leaves a zero out.
    let start = span.start_time_unix_nano.whole().or(end.filter(|&end| end < 1 << 50).map(|_| 0));
    let raw = RawSpan {
        trace: &span.trace_id,
        id: &span.span_id,
        parent: &span.parent_span_id,
        name: span.name.text(),
        kind: &span.kind,
        start,
        end: end.filter(|&end| start.is_some_and(|start| end >= start)),
        service: "",
        attributes: &span.attributes,
    };
    Ok((recorder.record(&raw), length))
}
