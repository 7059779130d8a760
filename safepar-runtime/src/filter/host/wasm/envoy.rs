//! The host's calls, through the SDK. It panics on a status that it does not expect, so each is made only in an event
//! in which Envoy has what it asks for, and on text that is not UTF-8, so none of its `String` calls is used.

use super::gaps;
use super::pool::serving;
use crate::filter::host::versioned::{self, Versioned};
use crate::filter::host::{HeaderMap, Host, MetricType, Property, SharedData, Table, millis};
use crate::filter::http::{Fields, Headers};
use core::cell::Cell;
use proxy_wasm::hostcalls;
use proxy_wasm::types::{self, BufferType, LogLevel, MapType};

pub struct Envoy {
    /// The prefix of its shared data.
    id: String,
    /// A gauge, and how far it is above its true value. It falls only at a tick, which spares most calls for it.
    surplus: Cell<(u32, i64)>,
}

impl Envoy {
    pub fn new(id: String) -> Self {
        Self { id, surplus: Cell::default() }
    }

    pub fn settle_gauge(&self) {
        if let (gauge, surplus @ 1..) = self.surplus.take() {
            hostcalls::increment_metric(gauge, -surplus).ok();
        }
    }
}

impl Drop for Envoy {
    fn drop(&mut self) {
        self.settle_gauge();
    }
}

pub fn memory_bytes() -> u64 {
    #[cfg(target_arch = "wasm32")]
    return core::arch::wasm32::memory_size::<0>() as u64 * 65536;
    #[cfg(not(target_arch = "wasm32"))]
    0
}

fn map_type(map: HeaderMap) -> MapType {
    match map {
        HeaderMap::Request => MapType::HttpRequestHeaders,
        HeaderMap::Response => MapType::HttpResponseHeaders,
        HeaderMap::ResponseTrailers => MapType::HttpResponseTrailers,
    }
}

impl Versioned for Envoy {
    fn get(&self, key: &[u8]) -> Option<(Vec<u8>, u32)> {
        let (value, version) = serving(true, || gaps::with_key(key, hostcalls::get_shared_data)).ok()?;
        Some((value.unwrap_or_default(), version?))
    }

    fn set(&self, key: &[u8], value: &[u8], version: u32) -> bool {
        gaps::with_key(key, |key| hostcalls::set_shared_data(key, Some(value), Some(version))).is_ok()
    }
}

impl SharedData for Envoy {
    fn update<T>(
        &self,
        table: Table,
        cell: u32,
        new: &mut Vec<u8>,
        change: impl FnMut(&[u8], &mut Vec<u8>) -> T,
    ) -> Option<T> {
        versioned::update(self, (&self.id, table, cell), new, change)
    }
}

impl Host for Envoy {
    fn headers(&self, map: HeaderMap) -> impl Fields {
        serving(true, || gaps::header_map(map_type(map)))
    }

    fn set_header(&self, map: HeaderMap, name: &str, value: &[u8]) {
        hostcalls::set_map_value_bytes(map_type(map), name, Some(value)).ok();
    }

    fn remove_header(&self, map: HeaderMap, name: &str) {
        hostcalls::remove_map_value(map_type(map), name).ok();
    }

    fn read_body(&self, range: core::ops::Range<usize>, into: &mut Vec<u8>) {
        let bytes = serving(true, || hostcalls::get_buffer(BufferType::HttpResponseBody, range.start, range.len()));
        into.clear();
        into.extend_from_slice(&bytes.ok().flatten().unwrap_or_default());
    }

    fn append_to_body(&self, bytes: &[u8]) {
        hostcalls::set_buffer(BufferType::HttpResponseBody, i32::MAX as usize, 0, bytes).ok();
    }

    fn grow_body(&self, bytes: &[u8]) {
        gaps::deferring_deletes(|| self.append_to_body(bytes));
    }

    fn drain_body(&self, length: usize) {
        hostcalls::set_buffer(BufferType::HttpResponseBody, 0, length, &[]).ok();
    }

    fn property(&self, property: Property, into: &mut Vec<u8>) {
        let path: &[&str] = match property {
            Property::Direction => &["xds\0listener_direction"],
            Property::Cluster => &["xds\0cluster_name"],
            Property::FilterChain => &["xds\0filter_chain_name"],
            Property::Services => &["xds\0cluster_metadata\0filter_metadata\0istio\0services"],
            Property::External => &["xds\0cluster_metadata\0filter_metadata\0istio\0external"],
            Property::ResponseDetails => &["response\0code_details"],
            Property::Node(field) => &["xds\0node\0metadata", field],
        };
        let value = serving(true, || hostcalls::get_property(path.to_vec())).ok().flatten().unwrap_or_default();
        into.clear();
        if property != Property::Services {
            return into.extend_from_slice(&value);
        }
        // A list is a map whose keys are its entries.
        for (entry, _) in Headers(&gaps::Pairs(value)).pairs() {
            Headers(&gaps::Pairs(entry)).values("host").for_each(|host| into.extend(host.iter().chain(b" ")));
        }
    }

    fn forbid(&self, headers: &[(&str, &[u8])]) {
        serving(true, || gaps::forbid(headers));
    }

    fn reset(&self) {
        hostcalls::reset_http_response().ok();
    }

    fn now_millis(&self) -> u64 {
        hostcalls::get_current_time().map_or(0, millis)
    }

    fn warn(&self, line: &str) {
        hostcalls::log(LogLevel::Warn, line).ok();
    }

    fn define_metric(&self, kind: MetricType, name: &str) -> u32 {
        let kind = if kind == MetricType::Counter { types::MetricType::Counter } else { types::MetricType::Gauge };
        hostcalls::define_metric(kind, name).unwrap_or(u32::MAX)
    }

    fn add_to_counter(&self, counter: u32) {
        hostcalls::increment_metric(counter, 1).ok();
    }

    fn add_to_gauge(&self, gauge: u32, amount: i64) {
        if self.surplus.get().0 != gauge {
            self.settle_gauge();
        }
        let surplus = self.surplus.get().1 - amount;
        self.surplus.set((gauge, surplus.max(0)));
        if surplus < 0 {
            hostcalls::increment_metric(gauge, -surplus).ok();
        }
    }

    fn set_gauge(&self, gauge: u32, value: u64) {
        hostcalls::record_metric(gauge, value).ok();
    }
}
