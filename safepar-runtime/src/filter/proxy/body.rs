//! Reading and editing a response's body, through a buffer of fixed size.
//!
//! HTTP/1.1 between sidecars has no trailers, so a callee whose body goes on after its headers puts its state into the
//! response as *markers*, and its caller's sidecar takes them out again.

use crate::bytes::Fixed;
use crate::filter::host::Host;
use crate::filter::http::grpc_web::Scanner;
use crate::filter::protocol::state::CallId;
use core::ops::Range;

/// Bytes read at a time.
const PIECE: usize = 16 * 1024;
/// Pieces overlap by this much, so that each marker lies whole in one.
const MARKER_BYTES: usize = 512;
const MARKER_END: u8 = b'\n';

/// Its first byte is in no UTF-8 text, so no event is ever held back for looking like its start. No application knows
/// the call's id.
fn magic([a, b, c, d, e, f]: CallId) -> [u8; 8] {
    [0xf8, a, b, c, d, e, f, b'=']
}

pub fn append_marker(host: &impl Host, call: CallId, state: &[u8], buffer: &mut Vec<u8>) {
    buffer.clear();
    [&magic(call), state, &[MARKER_END]].iter().for_each(|part| buffer.extend_from_slice(part));
    host.grow_body(buffer);
}

/// Whether the caller would take the end of this chunk for the start of a marker, and wait for more.
pub fn ends_like_a_marker(host: &impl Host, size: usize, call: CallId, buffer: &mut Vec<u8>) -> bool {
    read(host, size.saturating_sub(magic(call).len())..size, buffer);
    marker_start(buffer, call).is_some()
}

fn marker_start(bytes: &[u8], call: CallId) -> Option<usize> {
    let magic = magic(call);
    (0..bytes.len()).find(|&start| bytes.iter().skip(start).zip(magic).all(|(&found, wanted)| found == wanted))
}

/// A chunk with its markers taken out.
pub struct Unmarked {
    pub size: usize,
    pub last_state: Option<Fixed<MARKER_BYTES>>,
    /// It ends in a part of one.
    pub is_cut: bool,
}

pub fn take_markers(host: &impl Host, size: usize, call: CallId, buffer: &mut Vec<u8>) -> Unmarked {
    let (mut chunk, mut offset) = (Unmarked { size, last_state: None, is_cut: false }, 0);
    while offset < chunk.size {
        read(host, offset..chunk.size.min(offset + PIECE + MARKER_BYTES), buffer);
        let Some(start) = marker_start(buffer, call).filter(|&start| start < PIECE) else {
            offset += PIECE;
            continue;
        };
        let rest = buffer.get(start + magic(call).len()..).unwrap_or_default();
        let Some(text) = rest.iter().position(|&byte| byte == MARKER_END).and_then(|end| rest.get(..end)) else {
            return Unmarked { is_cut: true, ..chunk };
        };
        let length = magic(call).len() + text.len() + 1;
        (chunk.last_state, chunk.size, offset) = (Some(Fixed::of(text)), chunk.size - length, offset + start);
        // Envoy can only drop the start of a chunk, or add to its end, so the chunk goes round once.
        rotate(host, offset, buffer);
        host.drain_body(length);
        rotate(host, chunk.size - offset, buffer);
    }
    chunk
}

fn read(host: &impl Host, range: Range<usize>, buffer: &mut Vec<u8>) {
    if range.is_empty() { buffer.clear() } else { host.read_body(range, buffer) }
}

/// Moves bytes from the start of the chunk to its end.
fn rotate(host: &impl Host, length: usize, buffer: &mut Vec<u8>) {
    for start in (0..length).step_by(PIECE) {
        read(host, 0..PIECE.min(length - start), buffer);
        // In this order, so that the chunk never passes Envoy's buffer limit.
        host.drain_body(buffer.len());
        host.append_to_body(buffer);
    }
}

/// Returns the gRPC-Web status, if this part of the chunk completes it.
pub fn scan(host: &impl Host, unread: Range<usize>, scanner: &mut Scanner, buffer: &mut Vec<u8>) -> Option<u8> {
    let Range { mut start, end: size } = unread;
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
