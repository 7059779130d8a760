//! OTLP's protobuf. The outer messages are walked here, since they may be of any size, and each span is left to `prost`.

use super::Content;
use crate::attributes::Attributes;
use crate::recorder::{Id, RawSpan, Recorder};
use crate::scalar::Scalar;
use crate::stream::MAX_VALUE_BYTES;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value::Value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{Span, status::StatusCode};
use prost::Message;
use std::io::{self, BufRead, Read};

/// The key of field 1 is also a newline, but text has no control characters after it.
pub fn looks_like(head: &[u8]) -> bool {
    let after_length = head.iter().skip(1).position(|&byte| byte < 0x80).and_then(|end| head.get(end + 2));
    head.first() == Some(&0x0a)
        && matches!(after_length, Some(0x0a | 0x12 | 0x1a))
        && head.iter().any(|byte| matches!(byte, 1..9 | 0x0e..0x20))
}

pub fn varint(bytes: &mut dyn BufRead) -> io::Result<u64> {
    let (mut number, mut byte) = (0, [0]);
    for shift in (0..64).step_by(7) {
        bytes.read_exact(&mut byte)?;
        number |= u64::from(byte[0] & 0x7f) << shift;
        if byte[0] < 0x80 {
            return Ok(number);
        }
    }
    Err(io::Error::other("a number has no end"))
}

pub fn cause(error: &io::Error) -> String {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        "the file ends in the middle of a message".to_owned()
    } else {
        error.to_string()
    }
}

/// Runs `each` on the number and the bytes of each field that has a length.
fn fields(bytes: &mut dyn BufRead, each: &mut dyn FnMut(u64, &mut dyn BufRead) -> io::Result<()>) -> io::Result<()> {
    while !bytes.fill_buf()?.is_empty() {
        let key = varint(bytes)?;
        let length = match key & 7 {
            0 => varint(bytes).map(|_| 0)?,
            1 => 8,
            2 => varint(bytes)?,
            5 => 4,
            _ => return Err(io::Error::other("this is not protobuf")),
        };
        let mut field = bytes.take(length);
        if key & 7 == 2 {
            each(key >> 3, &mut field)?;
        }
        if field.limit() > 0 && io::copy(&mut field, &mut io::sink()).map(|_| field.limit())? > 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}

/// `None` if the bytes are no such message.
fn decode<T: Message + Default>(bytes: &mut dyn BufRead, buffer: &mut Vec<u8>) -> io::Result<Option<T>> {
    buffer.clear();
    if bytes.take(MAX_VALUE_BYTES as u64).read_to_end(buffer)? == MAX_VALUE_BYTES {
        return Err(io::Error::other(format!(
            "a span is larger than {} MiB, which is the limit",
            MAX_VALUE_BYTES >> 20
        )));
    }
    Ok(T::decode(&buffer[..]).ok())
}

/// Reads `TracesData`, which is also an export request. With an error it gives no spans.
pub fn read(bytes: &mut dyn BufRead, recorder: &mut Recorder) -> Content {
    let (before, mut buffer, mut others) = (recorder.spans.len(), Vec::new(), 0);
    let read = fields(bytes, &mut |number, resource_spans| {
        let (first, mut service) = (recorder.spans.len(), 0);
        fields(resource_spans, &mut |inner, bytes| match (number, inner) {
            (1, 1) => {
                let resource = decode::<Resource>(bytes, &mut buffer)?.unwrap_or_default();
                recorder
                    .service(attributes(&resource.attributes).service.text())
                    .map(|id| service = id)
                    .map_err(io::Error::other)
            }
            // The second is the number that this field once had.
            (1, 2 | 1000) => fields(bytes, &mut |number, bytes| match number {
                2 => match decode::<Span>(bytes, &mut buffer)?
                    .filter(|span| span.trace_id.len() == 16 && span.span_id.len() == 8)
                {
                    Some(span) => record(&span, recorder).map_err(io::Error::other),
                    None => {
                        others += 1;
                        Ok(())
                    }
                },
                _ => Ok(()),
            }),
            _ => Ok(()),
        })?;
        recorder.spans[first..].iter_mut().for_each(|span| span.service = service);
        Ok(())
    });
    let error = match (read, recorder.spans.len() > before, others) {
        (Ok(()), true, 0) => return Content::Read(Vec::new()),
        (Ok(()), false, 0) => return Content::NoSpans("this is OTLP protobuf with no spans in it".to_owned()),
        (Ok(()), false, _) => {
            return Content::NoSpans("this looks like OTLP protobuf of metrics or logs, and not of traces".to_owned());
        }
        (Ok(()), true, _) => "a span is malformed, or has an id of the wrong length".to_owned(),
        (Err(error), ..) => cause(&error),
    };
    recorder.spans.truncate(before);
    Content::Read(vec![format!(" {error}")])
}

fn scalar(value: &AnyValue) -> Scalar<'_> {
    match &value.value {
        Some(Value::StringValue(text)) => Scalar::Text(text.into()),
        Some(Value::IntValue(number)) => Scalar::Whole(*number),
        Some(Value::DoubleValue(number)) => Scalar::Real(*number),
        Some(Value::BoolValue(flag)) => Scalar::Flag(*flag),
        Some(Value::ArrayValue(list)) => Scalar::List(list.values.iter().map(scalar).collect()),
        _ => Scalar::Absent,
    }
}

fn attributes(pairs: &[KeyValue]) -> Attributes<'_> {
    let mut attributes = Attributes::default();
    pairs.iter().for_each(|pair| attributes.add(&pair.key, pair.value.as_ref().map(scalar).unwrap_or_default()));
    attributes.finish()
}

fn record(span: &Span, recorder: &mut Recorder) -> Result<(), String> {
    let mut attributes = attributes(&span.attributes);
    attributes.failed |= span.status.as_ref().is_some_and(|status| status.code == StatusCode::Error as i32);
    let (start, end) = super::otlp::times(
        [span.start_time_unix_nano, span.end_time_unix_nano].map(|time| (time != 0).then_some(time as i64)),
    );
    recorder.record(&RawSpan {
        trace: Id::Bytes(&span.trace_id),
        id: Id::Bytes(&span.span_id),
        parent: Id::Bytes(&span.parent_span_id),
        links: span.links.iter().map(|link| [Id::Bytes(&link.trace_id), Id::Bytes(&link.span_id)]).collect(),
        name: &span.name,
        kind: &Scalar::Whole(span.kind.into()),
        start,
        end,
        service: "",
        attributes: &attributes,
    })
}
