//! All that is kept of a span: 80 bytes.

use safepar_runtime::outcome::Answer;

/// An index into a table of texts. 0 is the empty text.
pub type TextId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Also a span with no kind.
    Internal,
    Client,
    Messaging,
    Server,
}

/// How a trace's id is printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum IdForm {
    Hex16,
    Hex32,
    /// It is no number, and is in the table of texts.
    Text,
}

/// A span with no time has this one.
pub const NO_TIME: i64 = i64::MIN;

#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub trace: [u64; 2],
    pub id: u64,
    pub parent: u64,
    /// Nanoseconds.
    pub start: i64,
    pub end: i64,
    pub service: TextId,
    pub peer: TextId,
    pub name: TextId,
    /// Says which APIs its method, path and name fit: see [`crate::recorder::Tables::fits`].
    pub route: TextId,
    pub answer: Answer,
    pub form: IdForm,
    pub kind: Kind,
    pub has_parent: bool,
    /// HTTP or gRPC, which a sidecar would see.
    pub is_request: bool,
    pub is_proxy: bool,
    /// How much it says of the answer: 0 nothing, 1 an HTTP status, 2 a gRPC status or an error.
    pub answer_detail: u8,
    /// A hash of its path; 0 if it has none.
    pub path: u16,
}

const _: () = assert!(size_of::<Span>() == 80);
