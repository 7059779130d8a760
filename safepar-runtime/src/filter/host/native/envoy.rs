//! The host, for one event.
//!
//! Headers are borrowed from Envoy, and whatever ends a stream runs this module's hooks before it returns. So edits of
//! headers, additions to the body, replies and resets are only noted here, and carried out once the filter is done.

use super::abi::{self, Body, Configuring, Pointers, Store, Stream};
use crate::filter::host::{HeaderMap, Host, MetricType, Property, SharedData, Table, millis};
use crate::filter::http::Fields;
use arrayvec::ArrayVec;
use core::cell::{Cell, RefCell};
use core::ops::Range;
use std::time::SystemTime;

pub const MAX_EDITS: usize = 16;

/// Changes to headers and an addition to the body, with their bytes in one buffer.
#[derive(Default)]
pub struct Edits {
    text: Vec<u8>,
    list: ArrayVec<(HeaderMap, Range<usize>, Option<Range<usize>>), MAX_EDITS>,
    addition: Option<(Body, Range<usize>)>,
}

impl Edits {
    pub fn with_room() -> Self {
        Self { text: Vec::with_capacity(128 * 1024), ..Self::default() }
    }

    pub fn clear(&mut self) {
        self.text.clear();
        self.list.clear();
        self.addition = None;
    }

    fn keep(&mut self, bytes: &[u8]) -> Range<usize> {
        self.text.extend_from_slice(bytes);
        self.text.len() - bytes.len()..self.text.len()
    }

    pub fn addition(&self) -> Option<(Body, &[u8])> {
        self.addition.clone().and_then(|(body, range)| Some((body, self.text.get(range)?)))
    }

    pub fn push(&mut self, map: HeaderMap, name: &str, value: Option<&[u8]>) {
        let edit = (map, self.keep(name.as_bytes()), value.map(|value| self.keep(value)));
        self.list.try_push(edit).ok();
    }

    pub fn iter(&self) -> impl Iterator<Item = (HeaderMap, &[u8], Option<&[u8]>)> {
        let text = |range: &Range<usize>| self.text.get(range.clone()).unwrap_or_default();
        self.list.iter().map(move |(map, name, value)| (*map, text(name), value.as_ref().map(text)))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Act {
    Forbid,
    Reset,
}

pub enum Scope<'a> {
    /// Start-up, with the metrics that an earlier worker's filter has defined, and gauges that could not yet be set.
    Configuring(&'a Configuring, &'a RefCell<Vec<(String, u32)>>, &'a RefCell<Vec<(u32, u64)>>),
    Stream(&'a Stream),
}

pub struct Envoy<'a> {
    pub scope: Scope<'a>,
    pub store: &'static Store,
    pub pointers: &'a RefCell<Pointers>,
    pub edits: &'a RefCell<Edits>,
    /// The parts of the response's current chunk, in order.
    pub body: &'a [Body],
    /// Why Envoy has answered by itself, if it has.
    pub details: &'a [u8],
    pub act: Cell<Option<Act>>,
}

/// Envoy does not show a module its own reply, so this stands in for it.
enum Map<'a> {
    Envoys(abi::Borrowed<'a>),
    Refusal,
}

impl Fields for Map<'_> {
    fn field(&self, index: usize, offset: &mut usize) -> Option<(&[u8], &[u8])> {
        match self {
            Self::Envoys(headers) => headers.field(index, offset),
            Self::Refusal => (index == 0).then_some((b":status", b"403")),
        }
    }
}

impl Envoy<'_> {
    fn stream(&self) -> Option<&Stream> {
        if let Scope::Stream(stream) = self.scope { Some(stream) } else { None }
    }

    /// Each part of the chunk, with its size.
    fn parts(&self) -> impl Iterator<Item = (&Stream, Body, usize)> {
        self.stream()
            .into_iter()
            .flat_map(|stream| self.body.iter().map(move |&body| (stream, body, stream.body_size(body))))
    }

    pub fn body_size(&self) -> usize {
        self.parts().map(|(.., size)| size).sum()
    }
}

impl SharedData for Envoy<'_> {
    fn reserve(&self, table: Table, cells: u32, bytes: usize) {
        self.store.reserve(table, cells, bytes);
    }

    fn update<T>(
        &self,
        table: Table,
        cell: u32,
        new: &mut Vec<u8>,
        change: impl FnMut(&[u8], &mut Vec<u8>) -> T,
    ) -> Option<T> {
        self.store.update(table, cell, new, change)
    }
}

impl Host for Envoy<'_> {
    fn headers(&self, map: HeaderMap) -> impl Fields {
        match self.stream() {
            Some(stream) if self.act.get().is_none() || map == HeaderMap::Request => {
                Map::Envoys(stream.headers(map, self.pointers.borrow_mut()))
            }
            _ => Map::Refusal,
        }
    }

    fn set_header(&self, map: HeaderMap, name: &str, value: &[u8]) {
        self.edits.borrow_mut().push(map, name, Some(value));
    }

    fn remove_header(&self, map: HeaderMap, name: &str) {
        self.edits.borrow_mut().push(map, name, None);
    }

    fn read_body(&self, range: Range<usize>, into: &mut Vec<u8>) {
        into.clear();
        self.parts().fold(range, |range, (stream, body, size)| {
            stream.read_body(body, range.clone(), &mut self.pointers.borrow_mut(), into);
            range.start.saturating_sub(size)..range.end.saturating_sub(size)
        });
    }

    fn append_to_body(&self, bytes: &[u8]) {
        self.parts().last().into_iter().for_each(|(stream, body, _)| stream.append_to_body(body, bytes));
    }

    fn grow_body(&self, bytes: &[u8]) {
        let mut edits = self.edits.borrow_mut();
        edits.addition = self.body.last().map(|&body| (body, edits.keep(bytes)));
    }

    fn drain_body(&self, length: usize) {
        self.parts().fold(length, |length, (stream, body, size)| {
            stream.drain_body(body, length.min(size));
            length.saturating_sub(size)
        });
    }

    fn property(&self, property: Property, into: &mut Vec<u8>) {
        into.clear();
        match (property, self.stream()) {
            (Property::Direction, Some(stream)) => into.push(stream.listener_direction() as u8),
            (Property::Cluster, Some(stream)) => into.extend_from_slice(stream.cluster()),
            (Property::External, Some(stream)) => into.push(stream.cluster_flag(b"istio", b"external").into()),
            (Property::ResponseDetails, _) => into.extend_from_slice(self.details),
            // The ABI has neither the node nor a list of Services, but Istio puts this in its proxy's environment.
            (Property::Node("NAMESPACE"), _) => into.extend(std::env::var("POD_NAMESPACE").unwrap_or_default().bytes()),
            _ => {}
        }
    }

    fn forbid(&self, headers: &[(&str, &[u8])]) {
        for (name, value) in headers.iter().filter(|(_, value)| !value.is_empty()) {
            self.set_header(HeaderMap::Response, name, value);
        }
        self.act.set(Some(Act::Forbid));
    }

    fn reset(&self) {
        self.act.set(Some(Act::Reset));
    }

    fn now_millis(&self) -> u64 {
        millis(SystemTime::now())
    }

    fn warn(&self, line: &str) {
        abi::warn(line);
    }

    fn define_metric(&self, kind: MetricType, name: &str) -> u32 {
        let Scope::Configuring(envoy, defined, _) = self.scope else { return u32::MAX };
        let known = defined.borrow().iter().find(|(known, _)| known == name).map(|(_, id)| *id);
        known.unwrap_or_else(|| {
            let id = envoy.define(kind, name);
            defined.borrow_mut().push((name.to_owned(), id));
            id
        })
    }

    fn add_to_counter(&self, counter: u32) {
        self.stream().into_iter().for_each(|stream| stream.add_to_counter(counter));
    }

    fn add_to_gauge(&self, gauge: u32, amount: i64) {
        self.stream().into_iter().for_each(|stream| stream.add_to_gauge(gauge, amount));
    }

    fn set_gauge(&self, gauge: u32, value: u64) {
        match self.scope {
            Scope::Configuring(envoy, _, unset) => {
                envoy.set_gauge(gauge, value).unwrap_or_else(|| unset.borrow_mut().push((gauge, value)))
            }
            Scope::Stream(stream) => stream.set_gauge(gauge, value),
        }
    }
}
