//! All that is kept of a span: 80 bytes.

use crate::texts::TextId;
use safepar_runtime::outcome::Answer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Also a span with no kind.
    Internal,
    Client,
    Messaging,
    Server,
}

/// Which side of a proxy has written a span.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Proxy {
    None,
    /// It may be a gateway, or stand in front of one application.
    Unknown,
    Inbound,
    Outbound,
}

/// How a trace's id is printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum IdForm {
    Hex16,
    Hex32,
    /// It is no number, and is in the table of texts.
    Text,
}

/// Stands for the id 0, which is no span's in W3C's format, and as a parent mostly means none.
pub const ZERO_ID: u64 = u64::MAX;

/// A span with no time has this one.
pub const NO_TIME: i64 = i64::MIN;

pub type TraceId = [u64; 2];

#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub trace: TraceId,
    pub id: u64,
    /// 0 if it has none.
    pub parent: u64,
    /// Nanoseconds.
    pub start: i64,
    pub end: i64,
    pub service: TextId,
    /// The host that a client has called, or that a server was called as.
    pub peer: TextId,
    pub name: TextId,
    /// Says which APIs its method, path and name fit: see [`crate::route`].
    pub route: TextId,
    pub answer: Answer,
    pub form: IdForm,
    pub kind: Kind,
    /// Its file says that its trace is not whole.
    pub is_partial: bool,
    /// HTTP or gRPC, which a sidecar would see.
    pub is_request: bool,
    pub proxy: Proxy,
    /// How much it says of the answer: 0 nothing, 1 an HTTP status, 2 a gRPC status or an error.
    pub answer_detail: u8,
    /// A hash of its path; 0 if it has none.
    pub path: u16,
}

impl Span {
    /// Whether it says that it had a parent.
    pub fn claims_parent(&self) -> bool {
        self.parent != 0 && self.parent != ZERO_ID
    }

    pub fn is_proxy(&self) -> bool {
        self.proxy != Proxy::None
    }
}

/// A span's reference to one in another trace.
#[derive(Clone, Copy)]
pub struct Link {
    pub from: (TraceId, u64),
    pub to: (TraceId, u64),
}

const _: () = assert!(size_of::<Span>() == 80);
