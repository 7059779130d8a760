//! The filter as one of Envoy's dynamic modules. It has no sandbox, so no panic may leave a hook.

#[allow(unsafe_code)]
mod abi;
mod envoy;
mod store;
mod waker;

use super::{Flow, HeaderMap, Host, MetricType, StreamId};
use crate::bytes::Fixed;
use crate::filter::http::{Framing, Headers};
use crate::filter::protocol::member_name;
use crate::filter::{Filter, REFUSAL, REFUSAL_DETAILS};
use crate::tables::Rules;
use abi::{Body, Buffer, Configuring, Header, Pointers, Store, Stream};
use arrayvec::ArrayVec;
use core::cell::{Cell, RefCell};
use core::ffi::CStr;
use envoy::{Act, Edits, Envoy, MAX_EDITS, Scope};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

/// A hook's status. Headers that stop with 1 would be let go by the body behind them.
const CONTINUE: u32 = 0;
const STOP: u32 = 1;
const STOP_ALL: u32 = 4;

static MODULE: OnceLock<(&str, &Rules)> = OnceLock::new();

/// Called by the hook that `safepar!` exports. Returns the ABI's version.
pub fn initialize(name: &'static str, rules: &'static Rules) -> &'static CStr {
    MODULE.get_or_init(|| (name, rules));
    abi::stay_loaded();
    abi::VERSION
}

/// One configuration.
struct Plugin(Box<[Worker]>);

/// Only its own thread ever takes the lock. It is aligned so that no two share a cache line.
#[repr(align(128))]
struct Worker(Mutex<State>);

struct State {
    filter: Filter,
    store: &'static Store,
    pointers: RefCell<Pointers>,
    edits: RefCell<Edits>,
    /// The streams that are held or whose body is being buffered, with the hook that stopped them.
    stopped: Vec<(StreamId, Hook)>,
    /// Envoy's last reply of its own: the stream, and why.
    local_reply: (StreamId, Fixed<64>),
    unset_gauges: Vec<(u32, u64)>,
    panics: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Hook {
    Request,
    Headers { is_last: bool },
    Body { is_last: bool },
    Trailers,
    Wake,
    Complete,
}

/// What is left to do once the lock is free.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    Continue,
    Stop,
    Resume(HeaderMap),
    Forbid,
    Reset,
    Fail { is_grpc: bool },
}

impl Plugin {
    fn new(envoy: &Configuring, json: &[u8]) -> Option<Self> {
        catch_unwind(AssertUnwindSafe(|| Self::try_new(envoy, json)))
            .unwrap_or_else(|_| Err("a panic at start-up: standard error has its message".to_owned()))
            .inspect_err(|error| abi::error(&format!("safepar: {error}")))
            .ok()
    }

    fn try_new(envoy: &Configuring, json: &[u8]) -> Result<Self, String> {
        let &(name, rules) = MODULE.get().ok_or("the module was not initialised")?;
        if !waker::start() {
            return Err("cannot start a thread".to_owned());
        }
        if cfg!(panic = "abort") {
            abi::warn(
                "safepar: a panic in this module would end Envoy: take `panic = \"abort\"` out of its Cargo.toml",
            );
        }
        let (store, defined) = (Store::find_or_make(envoy, &member_name(name)), RefCell::default());
        let worker = |_| {
            let (pointers, edits, unset) =
                (RefCell::new(Pointers::new()), RefCell::new(Edits::with_room()), RefCell::default());
            let scope = Scope::Configuring(envoy, &defined, &unset);
            let host = Envoy {
                scope,
                store,
                pointers: &pointers,
                edits: &edits,
                body: &[],
                details: &[],
                act: Cell::new(None),
            };
            let filter = Filter::new(&host, name, rules, json)?;
            let panics = host.define_metric(MetricType::Counter, &format!("safepar.filter.{name}.panics"));
            let (stopped, local_reply, unset_gauges) =
                (Vec::with_capacity(4096), Default::default(), unset.into_inner());
            Ok(Worker(Mutex::new(State { filter, store, pointers, edits, stopped, local_reply, unset_gauges, panics })))
        };
        (0..envoy.workers().max(1)).map(worker).collect::<Result<_, _>>().map(Self)
    }

    fn worker(&self, index: u32) -> Option<&Worker> {
        self.0.get(index as usize).or(self.0.first())
    }
}

impl Worker {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the hook's status.
    fn on(&self, mut stream: Stream, hook: Hook) -> u32 {
        let mut state = self.state();
        if !state.has_business_with(&stream, hook) {
            return CONTINUE;
        }
        let next = catch_unwind(AssertUnwindSafe(|| state.on(&stream, hook)))
            .unwrap_or_else(|_| state.on_panic(&stream, hook));
        if next == Next::Forbid {
            self.with_edits(state, |edits| forbid(stream, edits));
            return STOP;
        }
        let edits = state.edits.get_mut();
        edits.iter().for_each(|(map, name, value)| stream.set_header(map, name, value));
        if edits.addition().is_some() {
            self.with_edits(state, |edits| {
                edits.addition().into_iter().for_each(|(to, bytes)| stream.append_to_body(to, bytes))
            });
        } else {
            drop(state);
        }
        match next {
            Next::Continue => return CONTINUE,
            Next::Stop if matches!(hook, Hook::Request | Hook::Headers { .. }) => return STOP_ALL,
            Next::Stop | Next::Forbid => {}
            Next::Resume(map) => stream.resume(map),
            Next::Reset => stream.reset(REFUSAL_DETAILS),
            // Envoy resets a stream whose response has begun.
            Next::Fail { is_grpc } => {
                let unavailable = is_grpc.then(|| Header(Buffer::of(b"grpc-status"), Buffer::of(b"14")));
                stream.reply(503, unavailable.as_slice(), b"", b"safepar_failed");
            }
        }
        STOP
    }

    /// For an act that may run other hooks, which need the lock.
    fn with_edits(&self, state: MutexGuard<'_, State>, act: impl FnOnce(&Edits)) {
        let edits = state.edits.take();
        drop(state);
        act(&edits);
        self.state().edits.replace(edits);
    }

    /// Envoy 1.38 cannot resume a held response once its request has gone on, so there the hold ends first.
    fn on_request_data(&self, stream: Stream) -> u32 {
        if abi::is_envoy_1_38() && self.state().filter.stop_holding_response(stream.id()) {
            self.on(stream, Hook::Wake);
        }
        CONTINUE
    }

    fn on_local_reply(&self, stream: &Stream, details: &[u8]) {
        self.state().local_reply = (stream.id(), Fixed::of(details));
    }
}

fn forbid(stream: Stream, edits: &Edits) {
    let additions = edits.iter().filter(|(map, ..)| *map == HeaderMap::Response);
    let headers: ArrayVec<_, MAX_EDITS> =
        additions.filter_map(|(_, name, value)| Some(Header(Buffer::of(name), Buffer::of(value?)))).collect();
    stream.reply(403, &headers, REFUSAL, REFUSAL_DETAILS);
}

/// Unless a reply has a status of gRPC's, Envoy tells such a client that all is well.
fn is_grpc(stream: &Stream, pointers: &RefCell<Pointers>) -> bool {
    let headers = stream.headers(HeaderMap::Request, pointers.borrow_mut());
    Headers(&headers).values("content-type").any(|value| Framing::of(value) == Framing::Grpc)
}

impl State {
    fn stopped_at(&self, stream: &Stream) -> Option<Hook> {
        self.stopped.iter().find(|(id, _)| *id == stream.id()).map(|(_, hook)| *hook)
    }

    fn has_business_with(&mut self, stream: &Stream, hook: Hook) -> bool {
        matches!(hook, Hook::Request | Hook::Wake)
            || self.filter.follows(stream.id())
            || self.stopped_at(stream).is_some()
            || self.local_reply.0 == stream.id()
    }

    fn on(&mut self, stream: &Stream, hook: Hook) -> Next {
        let (id, stopped_at) = (stream.id(), self.stopped_at(stream));
        self.edits.get_mut().clear();
        self.unset_gauges.drain(..).for_each(|(gauge, value)| stream.set_gauge(gauge, value));
        // Filters share one buffer, so it is a part of the chunk only if this one has filled it.
        let body: &[Body] = match (hook, stopped_at) {
            (Hook::Wake, _) => &[Body::Buffered],
            (Hook::Body { .. }, Some(Hook::Body { .. })) if !stream.has_received_buffered_body() => {
                &[Body::Buffered, Body::Received]
            }
            _ => &[Body::Received],
        };
        let details = if self.local_reply.0 == id { &*self.local_reply.1 } else { &[] };
        let (scope, act) = (Scope::Stream(stream), Cell::new(None));
        let host =
            &Envoy { scope, store: self.store, pointers: &self.pointers, edits: &self.edits, body, details, act };
        let (filter, mut map) = (&mut self.filter, HeaderMap::Response);
        let flow = match hook {
            Hook::Request => filter.on_request(host, id),
            Hook::Headers { is_last } => filter.on_response_headers(host, id, is_last),
            Hook::Body { is_last } => filter.on_response_body(host, id, || host.body_size(), is_last),
            Hook::Trailers => filter.on_response_trailers(host, id),
            Hook::Wake => {
                let flow;
                (flow, map) = filter.on_wake(host, id);
                flow
            }
            Hook::Complete => {
                filter.on_delete(host, id);
                Flow::Continue
            }
        };
        let next = match (host.act.get(), flow) {
            (Some(Act::Forbid), _) => {
                if hook == Hook::Request || map == HeaderMap::Request {
                    filter.on_response_headers(host, id, true);
                }
                if is_grpc(stream, &self.pointers) {
                    host.set_header(HeaderMap::Response, "grpc-status", b"7");
                }
                Next::Forbid
            }
            (Some(Act::Reset), _) => Next::Reset,
            (None, Flow::Continue) if hook == Hook::Wake => Next::Resume(map),
            (None, Flow::Continue) => Next::Continue,
            (None, Flow::Stop | Flow::Hold) => Next::Stop,
        };
        if flow == Flow::Hold {
            waker::wake_soon(stream);
        }
        if hook == Hook::Complete && self.local_reply.0 == id {
            self.local_reply.0 = 0;
        }
        match (stopped_at, next) {
            (None, Next::Stop) if hook != Hook::Wake => self.stopped.push((id, hook)),
            (Some(_), next) if next != Next::Stop => self.forget(stream),
            _ => {}
        }
        next
    }

    fn forget(&mut self, stream: &Stream) {
        self.stopped.retain(|(id, _)| *id != stream.id());
        waker::cancel(stream);
    }

    /// As Envoy treats a Wasm module that fails: `audit` lets the request go on, and `enforce` does not.
    fn on_panic(&mut self, stream: &Stream, hook: Hook) -> Next {
        stream.add_to_counter(self.panics);
        self.edits.get_mut().clear();
        let stopped_at = self.stopped_at(stream);
        self.forget(stream);
        self.filter.forget(stream.id());
        match (hook, stopped_at) {
            (Hook::Complete, _) => Next::Continue,
            _ if self.filter.enforces_any() => Next::Fail { is_grpc: is_grpc(stream, &self.pointers) },
            (Hook::Wake, Some(Hook::Request)) => Next::Resume(HeaderMap::Request),
            (Hook::Wake, _) => Next::Resume(HeaderMap::Response),
            _ => Next::Continue,
        }
    }
}
