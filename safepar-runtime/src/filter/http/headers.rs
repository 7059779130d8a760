//! What the filter needs of header maps.

use crate::bytes::{Fixed, split_once};
use crate::outcome::{Outcome, Response};
use crate::request::{Fields, Headers, Target};

impl<Name: AsRef<[u8]>, Value: AsRef<[u8]>> Fields for Vec<(Name, Value)> {
    fn field(&self, index: usize, _: &mut usize) -> Option<(&[u8], &[u8])> {
        self.get(index).map(|(name, value)| (name.as_ref(), value.as_ref()))
    }
}

/// The headers of one name.
#[derive(Clone, Copy, Default)]
pub enum Field<'a> {
    #[default]
    Absent,
    One(&'a [u8]),
    Repeated,
}

impl<'a> Field<'a> {
    fn add(&mut self, value: &'a [u8]) {
        *self = if self.is_present() { Self::Repeated } else { Self::One(value) };
    }

    pub fn is_present(self) -> bool {
        !matches!(self, Self::Absent)
    }

    pub fn value(self) -> Option<&'a [u8]> {
        if let Self::One(value) = self { Some(value) } else { None }
    }

    /// The value of a list's one member, if that has this key as it is spelt here. Most carriers are no more than that.
    pub fn only_member(self, key: &[u8]) -> Option<&'a [u8]> {
        let value = self.value()?.strip_prefix(key)?.strip_prefix(b"=")?;
        value.iter().all(|byte| !matches!(byte, b',' | b';' | ..=b' ')).then_some(value)
    }
}

/// What the filter needs of a request, found in one pass.
#[derive(Default)]
pub struct Request<'a> {
    pub method: &'a [u8],
    pub path: &'a [u8],
    pub authority: &'a [u8],
    pub request_id: &'a [u8],
    pub trace_id: &'a [u8],
    pub state: Field<'a>,
    /// Envoy's count of its tries, where the route asks for it.
    pub attempt: Option<u8>,
    /// Those of [`super::carriers::CARRIERS`].
    pub carriers: [Field<'a>; 3],
    /// It is a browser's CORS preflight.
    pub is_preflight: bool,
    /// Of all its headers.
    pub bytes: usize,
}

pub(super) fn number<T: core::str::FromStr>(text: &[u8]) -> Option<T> {
    core::str::from_utf8(text).ok()?.trim_ascii().parse().ok()
}

impl<'a> Request<'a> {
    pub fn parse(headers: Headers<'a>, state_name: &str) -> Self {
        let (mut request, mut has_origin, mut asks_for_method) = (Self::default(), false, false);
        for (name, value) in headers.pairs() {
            request.bytes += name.len() + value.len();
            match name {
                b":method" => request.method = value,
                b":path" => request.path = value,
                b":authority" => request.authority = value,
                b"baggage" => request.carriers[0].add(value),
                b"x-safepar-context" => request.carriers[1].add(value),
                b"tracestate" => request.carriers[2].add(value),
                b"x-request-id" => request.request_id = value,
                b"traceparent" => request.trace_id = value.get(3..35).unwrap_or_default(),
                b"x-b3-traceid" if request.trace_id.is_empty() => request.trace_id = value,
                b"x-envoy-attempt-count" => request.attempt = Some(number(value).unwrap_or(u8::MAX)),
                b"origin" => has_origin = true,
                b"access-control-request-method" => asks_for_method = true,
                _ if name == state_name.as_bytes() => request.state.add(value),
                _ => {}
            }
        }
        request.is_preflight = has_origin && asks_for_method && request.method == b"OPTIONS";
        request
    }

    pub fn target(&self, headers: Headers<'a>) -> Target<'a> {
        Target { method: self.method, path: self.path, headers }
    }

    /// Envoy marks the copy that it sends to a mirror.
    pub fn is_mirrored(&self) -> bool {
        split_once(self.authority, b':').0.ends_with(b"-shadow") || self.authority.ends_with(b"-shadow")
    }

    pub fn ids(&self) -> Ids {
        Ids { trace: Fixed::of(self.trace_id), request: Fixed::of(self.request_id) }
    }
}

/// Kept for log lines, since request headers cannot be read once the response has begun.
#[derive(Clone, Copy, Default)]
pub struct Ids {
    pub trace: Fixed<32>,
    pub request: Fixed<64>,
}

/// Where a response ends, by its content type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    #[default]
    Plain,
    /// Its status is in its trailers.
    Grpc,
    /// Its status is in its body, which may be in base64.
    GrpcWeb {
        text: bool,
    },
    Events,
}

impl Framing {
    pub fn of(content_type: &[u8]) -> Self {
        let essence = split_once(split_once(content_type, b';').0, b'+').0.trim_ascii();
        let known = [
            ("application/grpc", Self::Grpc),
            ("application/grpc-web", Self::GrpcWeb { text: false }),
            ("application/grpc-web-text", Self::GrpcWeb { text: true }),
            ("text/event-stream", Self::Events),
        ];
        known
            .iter()
            .find(|(name, _)| essence.eq_ignore_ascii_case(name.as_bytes()))
            .map_or(Self::Plain, |known| known.1)
    }
}

pub const GRPC_UNKNOWN: u8 = 2;

/// What the filter needs of response headers or trailers, besides the outcome.
#[derive(Default)]
pub struct Reply<'a> {
    pub state: Field<'a>,
    pub framing: Framing,
    pub has_length: bool,
}

impl<'a> Reply<'a> {
    pub fn parse(headers: Headers<'a>, state_name: &str, outcomes: &[Outcome], response: &mut Response) -> Self {
        let mut reply = Self::default();
        for (name, value) in headers.pairs() {
            match name {
                b":status" => response.status = number(value),
                b"grpc-status" => response.grpc = Some(number(value).unwrap_or(GRPC_UNKNOWN)),
                b"content-type" => reply.framing = Framing::of(value),
                b"content-length" => reply.has_length = true,
                _ if name == state_name.as_bytes() => reply.state.add(value),
                _ => {}
            }
            response.add_header(outcomes, name, value);
        }
        reply
    }
}
