//! Log lines: one JSON object of strings, in printable ASCII whatever a request holds.

use crate::filter::protocol::findings::Loss;
use core::fmt::{self, Display, Write};

/// Characters of one field. With escapes, a line stays within its buffer.
const MAX_FIELD: usize = 400;
pub const MAX_LINE_BYTES: usize = 8 * 6 * MAX_FIELD + 512;

pub fn reason(loss: Loss) -> &'static str {
    match loss {
        Loss::NoState => "no_state",
        Loss::NoAnswer => "no_answer",
        Loss::PoolFull => "pool_full",
        Loss::Timeout => "timeout",
        Loss::StaleHandle => "stale_handle",
        Loss::OtherVersion => "other_version",
        Loss::UnknownPolicy => "unknown_policy",
        Loss::Repeated => "repeated",
        Loss::MissedAttempt => "missed_attempt",
        Loss::Misdirected => "misdirected",
        Loss::AmbiguousRequestId => "ambiguous_request_id",
        Loss::NoRoomForContext => "no_room_for_context",
        Loss::NoDirection => "no_direction",
        Loss::Rewritten => "rewritten",
        Loss::OtherReplica => "other_replica",
    }
}

/// Writes the inside of a JSON string, in printable ASCII only.
struct Escaped<'a> {
    line: &'a mut String,
    room: usize,
}

impl Write for Escaped<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for unit in text.encode_utf16() {
            self.room = self.room.checked_sub(1).ok_or(fmt::Error)?;
            match u8::try_from(unit) {
                Ok(byte @ b' '..=b'~') if byte != b'"' && byte != b'\\' => self.line.push(byte.into()),
                _ => write!(self.line, "\\u{unit:04x}")?,
            }
        }
        Ok(())
    }
}

pub fn lossy(bytes: &[u8]) -> impl Display {
    fmt::from_fn(move |out| {
        bytes.utf8_chunks().try_for_each(|chunk| {
            out.write_str(chunk.valid())?;
            out.write_str(if chunk.invalid().is_empty() { "" } else { "\u{fffd}" })
        })
    })
}

pub fn write<'a>(fields: impl Iterator<Item = &'a (&'a str, &'a dyn Display)>, line: &mut String) {
    line.clear();
    for (key, value) in fields {
        line.extend([if line.is_empty() { "{\"" } else { "\",\"" }, key, "\":\""]);
        if write!(Escaped { line, room: MAX_FIELD }, "{value}").is_err() {
            line.push_str("...");
        }
    }
    line.push_str("\"}");
}
