//! Header maps as the proxy-wasm ABI serializes them: a count, the lengths, then zero-terminated names and values.

use crate::bytes::{Fixed, Reader, split_once};
use crate::outcome::{Outcome, Response};

#[derive(Clone, Copy)]
pub struct Headers<'a>(pub &'a [u8]);

impl<'a> Headers<'a> {
    pub fn pairs(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let mut text = Reader(self.0);
        let lengths = text.u32().and_then(|count| text.take((count as usize).checked_mul(8)?));
        let mut lengths = Reader(lengths.unwrap_or_default());
        core::iter::from_fn(move || {
            let mut field = || {
                let field = text.take(lengths.u32()? as usize)?;
                text.u8().map(|_| field)
            };
            Some((field()?, field()?))
        })
    }

    pub fn values(self, name: &[u8]) -> impl Iterator<Item = &'a [u8]> {
        self.pairs().filter(move |(found, _)| *found == name).map(|(_, value)| value)
    }

    /// The members of a comma-separated list, over all headers of this name.
    pub fn members(self, name: &[u8]) -> impl Iterator<Item = &'a [u8]> {
        let members = self.values(name).flat_map(|value| value.split(|&byte| byte == b','));
        members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
    }

    /// Serializes the pairs whose value is not empty.
    pub fn serialize(pairs: &[(&[u8], &[u8])], into: &mut Vec<u8>) {
        let pairs = pairs.iter().filter(|(_, value)| !value.is_empty());
        let fields = pairs.clone().flat_map(|&(name, value)| [name, value]);
        into.clear();
        into.extend((pairs.count() as u32).to_le_bytes());
        fields.clone().for_each(|field| into.extend((field.len() as u32).to_le_bytes()));
        fields.for_each(|field| into.extend(field.iter().chain(&[0])));
    }
}

/// The state header of a request or a response.
#[derive(Clone, Copy, Default)]
pub enum StateHeader<'a> {
    #[default]
    Absent,
    One(&'a [u8]),
    /// A sidecar never sends two.
    Repeated,
}

impl<'a> StateHeader<'a> {
    fn add(&mut self, value: &'a [u8]) {
        *self = if self.is_present() { Self::Repeated } else { Self::One(value) };
    }

    pub fn is_present(self) -> bool {
        !matches!(self, Self::Absent)
    }

    pub fn value(self) -> Option<&'a [u8]> {
        if let Self::One(value) = self { Some(value) } else { None }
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
    pub state: StateHeader<'a>,
    /// Envoy's count of its tries, where the route asks for it.
    pub attempt: Option<u8>,
    /// Which of [`super::carriers::CARRIERS`] are there.
    pub carriers: [bool; 3],
    /// It is a browser's CORS preflight.
    pub is_preflight: bool,
}

pub(super) fn number<T: core::str::FromStr>(text: &[u8]) -> Option<T> {
    core::str::from_utf8(text).ok()?.trim_ascii().parse().ok()
}

impl<'a> Request<'a> {
    pub fn parse(headers: Headers<'a>, state_name: &[u8]) -> Self {
        let (mut request, mut has_origin, mut asks_for_method) = (Self::default(), false, false);
        for (name, value) in headers.pairs() {
            match name {
                b":method" => request.method = value,
                b":path" => request.path = value,
                b":authority" => request.authority = value,
                b"baggage" => request.carriers[0] = true,
                b"x-safepar-context" => request.carriers[1] = true,
                b"tracestate" => request.carriers[2] = true,
                b"x-request-id" => request.request_id = value,
                b"traceparent" => request.trace_id = value.get(3..35).unwrap_or_default(),
                b"x-b3-traceid" if request.trace_id.is_empty() => request.trace_id = value,
                b"x-envoy-attempt-count" => request.attempt = Some(number(value).unwrap_or(u8::MAX)),
                b"origin" => has_origin = true,
                b"access-control-request-method" => asks_for_method = true,
                _ if name == state_name => request.state.add(value),
                _ => {}
            }
        }
        request.is_preflight = has_origin && asks_for_method && request.method == b"OPTIONS";
        request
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
    fn of(content_type: &[u8]) -> Self {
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
    pub state: StateHeader<'a>,
    pub framing: Framing,
    pub has_length: bool,
}

impl<'a> Reply<'a> {
    pub fn parse(headers: Headers<'a>, state_name: &[u8], outcomes: &[Outcome], response: &mut Response) -> Self {
        let mut reply = Self::default();
        for (name, value) in headers.pairs() {
            match name {
                b":status" => response.status = number(value),
                b"grpc-status" => response.grpc = Some(number(value).unwrap_or(GRPC_UNKNOWN)),
                b"content-type" => reply.framing = Framing::of(value),
                b"content-length" => reply.has_length = true,
                _ if name == state_name => reply.state.add(value),
                _ => {}
            }
            response.add_header(outcomes, name, value);
        }
        reply
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_or_damaged_map_yields_only_whole_pairs() {
        let pairs: [(&[u8], &[u8]); 3] = [(b":path", b"/a"), (b"baggage", b"\xff\xfe"), (b"baggage", b"k=v")];
        let (mut bytes, mut random) = (Vec::new(), fastrand::Rng::with_seed(3));
        Headers::serialize(&pairs, &mut bytes);
        assert_eq!(Headers(&bytes).pairs().collect::<Vec<_>>(), pairs);
        for length in 0..bytes.len() {
            assert!(pairs.starts_with(&Headers(&bytes[..length]).pairs().collect::<Vec<_>>()));
        }
        for _ in 0..2000 {
            let mut damaged = bytes.clone();
            damaged[random.usize(..bytes.len())] = random.u8(..);
            assert!(
                Headers(&damaged).pairs().map(|(name, value)| name.len() + value.len()).sum::<usize>() < bytes.len()
            );
        }
    }
}
