//! All that the filter asks of the proxy.

/// The numbers are the proxy-wasm ABI's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderMap {
    Request = 0,
    Response = 2,
    ResponseTrailers = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Warn = 3,
    Error = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricType {
    Counter = 0,
    Gauge = 1,
}

/// What becomes of a stream after one of its events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flow {
    #[default]
    Continue,
    /// It has been answered or reset, or it waits: for more of its body, or for [`Host::resume`].
    Stop,
}

/// What a proxy knows of the current stream, or of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    /// 1 for inbound, 2 for outbound.
    Direction,
    Cluster,
    /// Istio's list of the Services behind an inbound cluster.
    Services,
    /// 1 if Istio has the cluster for one outside the mesh.
    External,
    /// `via_upstream`, or else why Envoy has answered by itself.
    ResponseDetails,
    /// A field of the node's metadata, with a zero byte between the parts of its path.
    Node(&'static str),
}

/// Data that all workers share. A read leaves its result in the caller's buffer, so that nothing is allocated.
pub trait SharedData {
    /// Returns the entry's version, or `None` if there is no such key.
    fn get_shared(&self, key: &[u8], into: &mut Vec<u8>) -> Option<u32>;
    /// Succeeds if the entry still has this version, and always if there is no such key.
    fn set_shared(&self, key: &[u8], value: &[u8], version: u32) -> bool;
}

/// No method fails: a read that the proxy refuses leaves the buffer empty.
pub trait Host: SharedData {
    /// All of a map, in the form that [`super::http::Headers`] reads. It is the only way to see repeated headers.
    fn read_headers(&self, map: HeaderMap, into: &mut Vec<u8>);
    /// Replaces every header of this name.
    fn set_header(&self, map: HeaderMap, name: &[u8], value: &[u8]);
    fn remove_header(&self, map: HeaderMap, name: &[u8]);
    /// A part of the response's current chunk, which includes earlier ones that were stopped.
    fn read_body(&self, range: core::ops::Range<usize>, into: &mut Vec<u8>);
    fn append_to_body(&self, bytes: &[u8]);
    /// Drops bytes from the start of the chunk.
    fn drain_body(&self, length: usize);
    fn property(&self, property: Property, into: &mut Vec<u8>);
    /// Answers 403, or PERMISSION_DENIED to a gRPC request.
    fn forbid(&self, headers: &[(&[u8], &[u8])]);
    fn reset(&self);
    /// Makes a stream the current one, during a tick.
    fn enter(&self, stream: u32);
    /// Lets the current stream's request, or its response, go on after [`Flow::Stop`].
    fn resume(&self, map: HeaderMap);
    fn set_tick_millis(&self, period: u32);
    fn now_millis(&self) -> u64;
    fn random_seed(&self) -> Option<[u8; 16]>;
    fn log(&self, level: Level, line: &[u8]);
    fn define_metric(&self, kind: MetricType, name: &str) -> u32;
    fn add_to_metric(&self, metric: u32, amount: i64);
    fn set_metric(&self, metric: u32, value: u64);
    fn memory_bytes(&self) -> u64;
}
