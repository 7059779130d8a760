//! Envoy as a filter sees it, in memory.

use crate::executor::World;
use safepar_runtime::filter::host::versioned::{self, Versioned};
use safepar_runtime::filter::host::{HeaderMap, Host, MetricType, Property, SharedData, StreamId, Table};
use safepar_runtime::filter::http::Fields;
use std::cell::{Cell, RefCell, RefMut};
use std::collections::HashMap;
use std::rc::Rc;

#[derive(Clone, Default)]
pub struct Headers(pub Vec<(Vec<u8>, Vec<u8>)>);

impl std::fmt::Debug for Headers {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.iter().try_for_each(|(name, value)| write!(out, "[{}: {}]", name.escape_ascii(), value.escape_ascii()))
    }
}

impl Headers {
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.0.iter().find(|(found, _)| found == name.as_bytes()).map(|(_, value)| &value[..])
    }

    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.0.retain(|(found, _)| found != name.as_bytes());
        self.0.push((name.into(), value.as_ref().to_vec()));
        self
    }
}

/// What a filter has done to a stream, besides editing it.
#[derive(Clone, Debug)]
pub enum Act {
    Forbade(Headers),
    Reset,
}

#[derive(Default)]
pub struct Stream {
    pub request: Headers,
    pub response: Headers,
    pub body: Vec<u8>,
    pub cluster: String,
    pub act: Option<Act>,
}

/// A value, and its version.
type Entry = (Vec<u8>, u32);

/// What the workers of one sidecar have in common.
pub struct Process {
    pub world: Rc<World>,
    pub workload: String,
    /// As Istio lists them.
    pub services: Vec<u8>,
    pub shared: RefCell<HashMap<Vec<u8>, Entry>>,
    pub metrics: RefCell<Vec<(String, i64)>>,
    pub log: RefCell<Vec<String>>,
}

/// One filter's Envoy, on one worker.
pub struct Envoy {
    pub process: Rc<Process>,
    pub streams: RefCell<HashMap<StreamId, Stream>>,
    pub current: Cell<StreamId>,
}

impl Envoy {
    pub fn stream(&self, id: StreamId) -> RefMut<'_, Stream> {
        RefMut::map(self.streams.borrow_mut(), |streams| streams.get_mut(&id).expect("the stream is open"))
    }

    fn current(&self) -> RefMut<'_, Stream> {
        self.stream(self.current.get())
    }

    fn map(&self, map: HeaderMap) -> RefMut<'_, Headers> {
        RefMut::map(
            self.current(),
            |stream| if map == HeaderMap::Request { &mut stream.request } else { &mut stream.response },
        )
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
        versioned::update(self, ("day", table, cell), new, change)
    }
}

impl Versioned for Envoy {
    fn get(&self, key: &[u8]) -> Option<Entry> {
        self.process.shared.borrow().get(key).cloned()
    }

    fn set(&self, key: &[u8], value: &[u8], version: u32) -> bool {
        // Other workers get in between the read and this write.
        while !self.streams.borrow().is_empty() && self.process.world.one_in(2) {
            self.process.world.turn();
        }
        let mut shared = self.process.shared.borrow_mut();
        let current = shared.get(key).map(|(_, version)| *version);
        let succeeds = version == 0 || current.is_none_or(|current| current == version);
        if succeeds {
            shared.insert(key.to_vec(), (value.to_vec(), current.unwrap_or(0) + 1));
        }
        succeeds
    }
}

impl Host for Envoy {
    fn headers(&self, map: HeaderMap) -> impl Fields {
        self.map(map).0.clone()
    }

    fn set_header(&self, map: HeaderMap, name: &str, value: &[u8]) {
        self.remove_header(map, name);
        self.map(map).0.push((name.into(), value.to_vec()));
    }

    fn remove_header(&self, map: HeaderMap, name: &str) {
        self.map(map).0.retain(|(found, _)| found != name.as_bytes());
    }

    fn read_body(&self, range: std::ops::Range<usize>, into: &mut Vec<u8>) {
        into.clear();
        into.extend(&self.current().body[range]);
    }

    fn append_to_body(&self, bytes: &[u8]) {
        self.current().body.extend(bytes);
    }

    fn drain_body(&self, length: usize) {
        self.current().body.drain(..length);
    }

    fn property(&self, property: Property, into: &mut Vec<u8>) {
        into.clear();
        match property {
            Property::Cluster => into.extend(self.current().cluster.bytes()),
            Property::Services => into.extend(&self.process.services),
            Property::External => into.push(1),
            Property::Node("NAMESPACE") => into.extend(b"shop"),
            Property::Node("WORKLOAD_NAME") => into.extend(self.process.workload.bytes()),
            _ => {}
        }
    }

    fn forbid(&self, headers: &[(&str, &[u8])]) {
        let headers = headers.iter().filter(|(_, value)| !value.is_empty());
        let headers = Headers(headers.map(|(name, value)| (name.as_bytes().to_vec(), value.to_vec())).collect());
        self.current().act = Some(Act::Forbade(headers.with(":status", "403")));
    }

    fn reset(&self) {
        self.current().act = Some(Act::Reset);
    }

    fn now_millis(&self) -> u64 {
        self.process.world.now_millis()
    }

    fn random_seed(&self) -> Option<[u8; 16]> {
        Some(self.process.world.random(|random| random.u128(..)).to_le_bytes())
    }

    fn warn(&self, line: &str) {
        self.process.log.borrow_mut().push(line.to_owned());
    }

    fn define_metric(&self, _: MetricType, name: &str) -> u32 {
        let mut metrics = self.process.metrics.borrow_mut();
        metrics.push((name.to_owned(), 0));
        metrics.len() as u32 - 1
    }

    fn add_to_counter(&self, counter: u32) {
        self.add_to_gauge(counter, 1);
    }

    fn add_to_gauge(&self, gauge: u32, amount: i64) {
        self.process.metrics.borrow_mut()[gauge as usize].1 += amount;
    }

    fn set_gauge(&self, gauge: u32, value: u64) {
        self.process.metrics.borrow_mut()[gauge as usize].1 = value as i64;
    }
}
