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

/// Data that all workers share. A read leaves its result in the caller's buffer, so that nothing is allocated.
pub trait SharedData {
    /// Returns the entry's version, or `None` if there is no such key.
    fn get_shared(&self, key: &[u8], into: &mut Vec<u8>) -> Option<u32>;
    /// Succeeds if the entry still has this version, and always if there is no such key.
    fn set_shared(&self, key: &[u8], value: &[u8], version: u32) -> bool;
}

/// No method fails: a read that the proxy refuses leaves the buffer empty.
pub trait Host: SharedData + Copy {
    /// All of a map, in the form that [`super::headers::Headers`] reads. It is the only way to see repeated headers.
    fn read_headers(&self, map: HeaderMap, into: &mut Vec<u8>);
    /// Replaces every header of this name.
    fn set_header(&self, map: HeaderMap, name: &[u8], value: &[u8]);
    fn remove_header(&self, map: HeaderMap, name: &[u8]);
    /// The parts of `path` are separated by zero bytes.
    fn property(&self, path: &[u8], into: &mut Vec<u8>);
    /// Answers 403, or PERMISSION_DENIED to a gRPC request.
    fn forbid(&self, serialized_headers: &[u8]);
    fn now_millis(&self) -> u64;
    fn random_seed(&self) -> Option<[u8; 16]>;
    fn log(&self, level: Level, line: &[u8]);
    fn define_metric(&self, kind: MetricType, name: &str) -> u32;
    fn add_to_metric(&self, metric: u32, amount: i64);
    fn set_metric(&self, metric: u32, value: u64);
    fn memory_bytes(&self) -> u64;
}
