//! Reading and editing a response's body, through a buffer of fixed size.
//!
//! HTTP/1.1 between sidecars has no trailers, so a callee whose body goes on after its headers appends its state to the
//! response as a *marker*, and its caller's sidecar takes that out again.

use crate::filter::host::Host;
use crate::filter::http::grpc_web::Scanner;
use crate::filter::protocol::state::{CallId, Text};
use core::ops::Range;

/// Bytes read at a time.
const PIECE: usize = 16 * 1024;
/// The end of a chunk that is searched. It has room for the markers of several filters.
const WINDOW: usize = 4096;
const MARKER_END: u8 = b'\n';

/// Its first byte is in no UTF-8 text, so no event is ever held back for looking like its start. No application knows
/// the call's id.
fn magic([a, b, c, d, e, f]: CallId) -> [u8; 8] {
    [0xf8, a, b, c, d, e, f, b'=']
}

pub fn append_marker(host: &impl Host, call: CallId, state: &[u8], buffer: &mut Vec<u8>) {
    buffer.clear();
    [&magic(call), state, &[MARKER_END]].iter().for_each(|part| buffer.extend_from_slice(part));
    host.append_to_body(buffer);
}

pub enum Marker {
    Absent,
    /// The chunk ends in what may be a part of it.
    Partial,
    /// It has been taken out. Its state is in the caller's buffer, and this much of the chunk is left.
    Taken(usize),
}

pub fn take_marker(host: &impl Host, size: usize, call: CallId, buffer: &mut Vec<u8>) -> Marker {
    let (offset, magic) = (size.saturating_sub(WINDOW), magic(call));
    read(host, offset..size, buffer);
    let starts_here = |start: &usize| buffer.iter().skip(*start).zip(magic).all(|(&found, wanted)| found == wanted);
    let Some(start) = (0..buffer.len()).find(starts_here) else { return Marker::Absent };
    let rest = buffer.get(start + magic.len()..).unwrap_or_default();
    let Some(text) = rest.iter().position(|&byte| byte == MARKER_END).and_then(|end| rest.get(..end)) else {
        return Marker::Partial;
    };
    let (state, marker) = (Text::of(text), offset + start..offset + start + magic.len() + text.len() + 1);
    // Envoy can only drop the start of a chunk, or add to its end, so the chunk goes round once.
    rotate(host, marker.start, buffer);
    host.drain_body(marker.len());
    rotate(host, size - marker.end, buffer);
    buffer.clear();
    buffer.extend_from_slice(&state);
    Marker::Taken(size - marker.len())
}

fn read(host: &impl Host, range: Range<usize>, buffer: &mut Vec<u8>) {
    if range.is_empty() { buffer.clear() } else { host.read_body(range, buffer) }
}

/// Moves bytes from the start of the chunk to its end.
fn rotate(host: &impl Host, length: usize, buffer: &mut Vec<u8>) {
    for start in (0..length).step_by(PIECE) {
        read(host, 0..PIECE.min(length - start), buffer);
        host.append_to_body(buffer);
        host.drain_body(buffer.len());
    }
}

/// Returns the gRPC-Web status, if this chunk completes it.
pub fn scan(host: &impl Host, size: usize, scanner: &mut Scanner, buffer: &mut Vec<u8>) -> Option<u8> {
    let mut start = 0;
    while start < size {
        start += scanner.skip(size - start);
        let end = size.min(start + PIECE);
        read(host, start..end, buffer);
        if let Some(status) = scanner.read(buffer) {
            return Some(status);
        }
        start = end;
    }
    None
}
