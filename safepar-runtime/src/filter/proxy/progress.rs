//! How far a watched stream's response has come.

use crate::filter::host::{Flow, HeaderMap, Host};
use crate::filter::http::grpc_web::Scanner;
use crate::filter::http::{Framing, GRPC_UNKNOWN, Headers, Reply};
use crate::filter::protocol::Sidecar;
use crate::filter::protocol::wait::Wait;
use crate::outcome::Response;
use crate::tables::ApiId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Headers { is_last: bool },
    Body { size: usize, is_last: bool },
    Trailers,
}

impl Event {
    pub fn map(self) -> Option<HeaderMap> {
        match self {
            Self::Headers { .. } => Some(HeaderMap::Response),
            Self::Body { .. } => None,
            Self::Trailers => Some(HeaderMap::ResponseTrailers),
        }
    }
}

/// What becomes of a row after an event.
#[derive(Clone, Copy)]
pub enum Then {
    Keep(Flow),
    Remove(Flow),
    /// The same, and a refusal has taken the place of an answer with this gRPC status.
    Refused(Flow, Option<u8>),
    Wait(Wait),
}

impl Then {
    pub fn is_last(self) -> bool {
        matches!(self, Self::Remove(_) | Self::Refused(..))
    }

    pub fn flow(self) -> Flow {
        match self {
            Self::Keep(flow) | Self::Remove(flow) | Self::Refused(flow, _) => flow,
            Self::Wait(_) => Flow::Hold,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub response: Response,
    /// The response goes on until its body ends.
    pub streams: bool,
    /// While a gRPC-Web status is still to come.
    pub scanner: Option<Scanner>,
}

/// Where a response ends, going by its headers.
#[derive(PartialEq, Eq)]
pub enum Ends {
    Here,
    InTrailers,
    WithBody,
}

impl Progress {
    /// Adds headers or trailers to what is known, and takes any state out of them.
    pub fn read<'a>(&mut self, host: &impl Host, sidecar: &Sidecar, map: HeaderMap, headers: Headers<'a>) -> Reply<'a> {
        let state_header = &sidecar.state_header;
        let reply = Reply::parse(headers, state_header, sidecar.rules.outcomes, &mut self.response);
        if reply.state.is_present() {
            host.remove_header(map, state_header);
        }
        reply
    }

    pub fn ends(&self, sidecar: &Sidecar, api: ApiId, event: Event, framing: Framing) -> Ends {
        match framing {
            _ if event != (Event::Headers { is_last: false }) => Ends::Here,
            Framing::Grpc | Framing::GrpcWeb { .. } if self.response.grpc.is_some() => Ends::Here,
            Framing::Grpc => Ends::InTrailers,
            Framing::GrpcWeb { .. } | Framing::Events => Ends::WithBody,
            Framing::Plain if sidecar.rules.api(api).is_some_and(|api| api.streams) => Ends::WithBody,
            Framing::Plain => Ends::Here,
        }
    }

    pub fn start_stream(&mut self, framing: Framing) {
        self.streams = true;
        self.scanner = if let Framing::GrpcWeb { text } = framing { Some(Scanner::new(text)) } else { None };
    }

    /// Returns whether this part of the chunk has completed a gRPC-Web status.
    pub fn scan(&mut self, host: &impl Host, unread: core::ops::Range<usize>, buffer: &mut Vec<u8>) -> bool {
        let status = self.scanner.as_mut().and_then(|scanner| super::body::scan(host, unread, scanner, buffer));
        if status.is_some() {
            (self.response.grpc, self.scanner) = (status, None);
        }
        status.is_some()
    }

    pub fn answer(&self, sidecar: &Sidecar) -> crate::outcome::Answer {
        // gRPC-Web with no status has failed.
        let grpc = self.response.grpc.or(self.scanner.map(|_| GRPC_UNKNOWN));
        let mut response = self.response;
        response.grpc = grpc;
        response.answer(sidecar.rules.outcomes)
    }
}

/// Whether these are the details of a response that Envoy has stopped waiting for.
pub fn is_timeout(details: &[u8]) -> bool {
    details.ends_with(b"timeout") || details.ends_with(b"max_stream_duration_reached")
}
