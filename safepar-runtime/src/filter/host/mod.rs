//! All that the filter asks of a proxy, and the two hosts that give it.

#[cfg(all(feature = "native", not(target_arch = "wasm32")))]
pub mod native;
pub mod versioned;
// Clippy has no standard library for every wasm toolchain, so it reads this on the machine's own target.
#[cfg(any(target_arch = "wasm32", clippy))]
pub mod wasm;

use super::http::Fields;
use std::time::{SystemTime, UNIX_EPOCH};

/// Unique among a worker's open streams.
pub type StreamId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderMap {
    Request,
    Response,
    ResponseTrailers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricType {
    Counter,
    Gauge,
}

/// How long a host waits before it wakes a stream that is held.
pub const WAKE_MILLIS: u64 = 2;

/// What becomes of a stream after one of its events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flow {
    #[default]
    Continue,
    /// It has been answered or reset, or it waits for more of its body.
    Stop,
    /// It stops until the host has called [`super::Filter::on_wake`].
    Hold,
}

/// What a proxy knows of the current stream, or of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    /// 1 for inbound, 2 for outbound.
    Direction,
    Cluster,
    /// A waypoint names it after the Service whose address was dialled.
    FilterChain,
    /// The hosts of the Services that Istio has behind an inbound cluster, each followed by a space.
    Services,
    /// 1 if Istio has the cluster for one outside the mesh.
    External,
    /// `via_upstream`, or else why Envoy has answered by itself.
    ResponseDetails,
    /// A field of the node's metadata, with a zero byte between the parts of its path.
    Node(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Table {
    Slots = 0,
    Visits = 1,
    Marks = 2,
}

/// For [`Host::now_millis`]. A time before 1970 is 0.
pub fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() * 1000 + u64::from(since.subsec_millis()))
}

/// Numbered cells that all workers share, and that outlast a reload.
pub trait SharedData {
    /// Says at start-up how many cells will be written, and how large this build makes them.
    fn reserve(&self, _table: Table, _cells: u32, _bytes: usize) {}

    /// Runs `change` on a cell's value, empty if it has none, so that what it writes in `new` replaces just that value.
    /// It may run several times. If it writes nothing, the cell is left alone.
    fn update<T>(
        &self,
        table: Table,
        cell: u32,
        new: &mut Vec<u8>,
        change: impl FnMut(&[u8], &mut Vec<u8>) -> T,
    ) -> Option<T>;
}

/// No method fails: a read that the proxy refuses leaves the buffer empty. An edit of headers may take effect only once
/// the event is over.
pub trait Host: SharedData {
    /// All of a map. It is the only way to see repeated headers.
    fn headers(&self, map: HeaderMap) -> impl Fields;
    /// Replaces every header of this name.
    fn set_header(&self, map: HeaderMap, name: &str, value: &[u8]);
    fn remove_header(&self, map: HeaderMap, name: &str);
    /// A part of the response's current chunk, which includes earlier ones that were stopped.
    fn read_body(&self, range: core::ops::Range<usize>, into: &mut Vec<u8>);
    /// Puts back bytes that have been drained.
    fn append_to_body(&self, bytes: &[u8]);
    /// Appends new bytes, as an event's last edit. If they pass its buffer limit, Envoy ends the stream at once.
    fn grow_body(&self, bytes: &[u8]) {
        self.append_to_body(bytes);
    }
    /// Drops bytes from the start of the chunk.
    fn drain_body(&self, length: usize);
    fn property(&self, property: Property, into: &mut Vec<u8>);
    /// Answers 403, or PERMISSION_DENIED to a gRPC request, with those of the headers that have a value.
    fn forbid(&self, headers: &[(&str, &[u8])]);
    fn reset(&self);
    fn now_millis(&self) -> u64;
    fn random_seed(&self) -> Option<[u8; 16]> {
        let mut seed = [0; 16];
        getrandom::fill(&mut seed).ok().map(|()| seed)
    }
    fn warn(&self, line: &str);
    fn define_metric(&self, kind: MetricType, name: &str) -> u32;
    fn add_to_counter(&self, counter: u32);
    fn add_to_gauge(&self, gauge: u32, amount: i64);
    fn set_gauge(&self, gauge: u32, value: u64);
}
