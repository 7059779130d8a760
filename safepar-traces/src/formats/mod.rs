//! Finding the spans in a file. Formats are told apart by their content.

mod console;
mod foreign;
mod jaeger;
pub mod json;
mod otlp;
pub mod protobuf;
mod zipkin;

use crate::recorder::Recorder;
use crate::scalar::Scalar;
use crate::source::{Bytes, GZIP, ZSTD, as_text, decompressed, peek};
use crate::stream::Stream;
use std::io::{self, BufRead, BufReader, Read};

const HEAD_BYTES: usize = 512;
/// What an application may print before its console exporter's first span.
const LOG_BYTES: usize = 64 << 10;
const EXPECTED: &str =
    "expected Jaeger JSON, Zipkin v2 JSON, OTLP as JSON or protobuf, or what Python's console exporter prints";

pub enum Content {
    /// With its errors, each of which follows the file's name and a colon.
    Read(Vec<String>),
    /// It is in a known format, and holds this in place of spans.
    NoSpans(String),
    Foreign(String),
}

/// A span that is good JSON can still be refused.
type Recorded = crate::stream::Parsed<Result<(), String>>;

#[derive(serde::Deserialize)]
struct Named<'a> {
    #[serde(default, borrow, rename = "serviceName")]
    service_name: Scalar<'a>,
}

/// How the length before each message is written.
#[derive(Clone, Copy)]
enum Prefix {
    BigEndian,
    /// As in a gRPC stream: a byte of flags comes first.
    Flagged,
    Varint,
}

impl Prefix {
    fn of(head: &[u8]) -> Option<Self> {
        let is_message = |bytes: &[u8]| {
            protobuf::looks_like(bytes) || [GZIP, ZSTD, b"{"].iter().any(|start| bytes.starts_with(start))
        };
        let varint = head.iter().position(|&byte| byte < 0x80).filter(|&end| end < 5);
        match head {
            [0..4, _, _, _, message @ ..] if is_message(message) => Some(Self::BigEndian),
            [0 | 1, 0..4, _, _, _, message @ ..] if is_message(message) => Some(Self::Flagged),
            _ => varint
                .filter(|&end| protobuf::looks_like(&head[end + 1..]) && !protobuf::looks_like(head))
                .map(|_| Self::Varint),
        }
    }

    fn read(self, bytes: &mut dyn BufRead) -> io::Result<u64> {
        let mut word = [0; 5];
        match self {
            Self::Varint => return protobuf::varint(bytes),
            Self::BigEndian => bytes.read_exact(&mut word[1..])?,
            Self::Flagged => bytes.read_exact(&mut word)?,
        }
        Ok(word[1..].iter().fold(0, |length, &byte| length << 8 | u64::from(byte)))
    }
}

/// A file that `may_be_foreign` is not blamed for being in no known format.
pub fn read(bytes: Bytes, recorder: &mut Recorder, may_be_foreign: bool) -> Content {
    let read = || {
        let (head, bytes) = peek(decompressed(bytes)?, HEAD_BYTES)?;
        match Prefix::of(&head) {
            Some(prefix) => Ok(read_messages(prefix, bytes, recorder)),
            None => read_message((&head, bytes), recorder),
        }
    };
    match read().unwrap_or_else(|error: io::Error| Content::Read(vec![format!(" {error}")])) {
        Content::Foreign(what) if !may_be_foreign => Content::Read(vec![format!("1:1: {what}")]),
        content => content,
    }
}

fn read_message((head, bytes): (&[u8], Bytes), recorder: &mut Recorder) -> io::Result<Content> {
    if protobuf::looks_like(head) {
        return Ok(protobuf::read(&mut BufReader::new(bytes), recorder));
    }
    let (text, bytes) = peek(as_text(bytes)?, LOG_BYTES)?;
    if memchr::memmem::find(&text, br#""trace_id": "0x"#).is_some() {
        return Ok(json::read_among_logs(&mut Stream::new(bytes), recorder));
    }
    match foreign::text(head, &text[..text.len().min(HEAD_BYTES)]) {
        Some(what) => Ok(Content::Foreign(format!("{what}: {EXPECTED}"))),
        None => Ok(json::read(&mut Stream::new(bytes), recorder)),
    }
}

/// As the Collector's file exporter writes them. Each may be compressed, and one with an error hides no other.
fn read_messages(prefix: Prefix, bytes: Bytes, recorder: &mut Recorder) -> Content {
    let (mut bytes, mut errors, mut other) = (BufReader::new(bytes), Vec::new(), None);
    for number in 1.. {
        let before = recorder.spans.len();
        let mut read = || {
            if bytes.fill_buf()?.is_empty() {
                return Ok(None);
            }
            let length = prefix.read(&mut bytes)?;
            let mut message = bytes.by_ref().take(length);
            let content = peek(decompressed(Box::new(&mut message))?, HEAD_BYTES)
                .and_then(|(head, bytes)| read_message((&head, bytes), recorder));
            io::copy(&mut message, &mut io::sink())?;
            if message.limit() > 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { content.map(Some) }
        };
        match read() {
            Ok(None) => break,
            Ok(Some(Content::Read(found))) => {
                errors.extend(found.iter().map(|error| format!(" message {number}:{error}")))
            }
            Ok(Some(Content::NoSpans(what))) => other = Some(what),
            Ok(Some(Content::Foreign(what))) => errors.push(format!(" message {number}: {what}")),
            Err(error) => {
                recorder.spans.truncate(before);
                errors.push(format!(" message {number}: {}", protobuf::cause(&error)));
                break;
            }
        }
        if errors.len() >= json::MAX_ERRORS {
            errors.push(format!(" the messages after number {number} were not read"));
            break;
        }
    }
    other.filter(|_| errors.is_empty() && recorder.spans.is_empty()).map_or(Content::Read(errors), Content::NoSpans)
}

/// The start and end of a span that has microseconds and a duration.
fn microseconds(start: &Scalar, duration: &Scalar) -> (Option<i64>, Option<i64>) {
    let nanoseconds = |time: &Scalar| {
        if let Scalar::Real(real) = time {
            Some((real * 1000.0) as i64)
        } else {
            Some(time.whole()?.saturating_mul(1000))
        }
    };
    let start = nanoseconds(start);
    (start, start.zip(nanoseconds(duration)).map(|(start, duration)| start.saturating_add(duration.max(0))))
}
