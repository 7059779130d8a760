//! Envoy's ABI for dynamic modules, as far as Envoy 1.38, 1.39 and 1.40 have it in common: all the native `unsafe`.
//!
//! It follows `source/extensions/dynamic_modules/abi/abi.h`, in which all this is the same from before 1.38 to after 1.40.
//! A module that names a callback which Envoy lacks does not
//! load, so the one newer callback is looked up by name.

use super::store::Cells;
use super::{Hook, Plugin, Worker};
use crate::filter::host::{HeaderMap, MetricType, Table};
use crate::filter::http::Fields;
use core::cell::RefMut;
use core::ffi::{CStr, c_void};
use core::marker::PhantomData;
use core::ptr::{null, null_mut};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::LazyLock;

/// That of Envoy 1.40. Earlier ones warn of it, and go on.
pub const VERSION: &CStr = c"v0.2.0";

/// Bytes that last for `'a`. Envoy may leave the pointer null if there are none.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Buffer<'a>(*const u8, usize, PhantomData<&'a [u8]>);

// SAFETY: it is a shared slice in all but its layout.
unsafe impl Send for Buffer<'_> {}

impl<'a> Buffer<'a> {
    const NULL: Self = Self(null(), 0, PhantomData);

    pub fn of(bytes: &'a [u8]) -> Self {
        Self(bytes.as_ptr(), bytes.len(), PhantomData)
    }

    fn bytes(self) -> &'a [u8] {
        // SAFETY: it was made of a slice, or by Envoy of memory that lasts until its next edit, which outlasts `'a`.
        if self.0.is_null() { &[] } else { unsafe { core::slice::from_raw_parts(self.0, self.1) } }
    }
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Header<'a>(pub Buffer<'a>, pub Buffer<'a>);

type Pointer = *mut c_void;

macro_rules! callbacks {
    ($(fn $name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        // SAFETY: these are the signatures of the ABI. Its enums are C's, which have 32 bits.
        unsafe extern "C" {$(
            #[link_name = concat!("envoy_dynamic_module_callback_", stringify!($name))]
            fn $name($(_: $argument),*) $(-> $result)?;
        )*}
    };
}

callbacks! {
    fn log(u32, Buffer);
    fn get_concurrency() -> u32;
    fn register_shared_data(Buffer, Pointer) -> bool;
    fn get_shared_data(Buffer, *mut Pointer) -> bool;
    fn http_filter_config_define_counter(Pointer, Buffer, *const Buffer, usize, *mut usize) -> u32;
    fn http_filter_config_define_gauge(Pointer, Buffer, *const Buffer, usize, *mut usize) -> u32;
    fn http_filter_increment_counter(Pointer, usize, *const Buffer, usize, u64) -> u32;
    fn http_filter_set_gauge(Pointer, usize, *const Buffer, usize, u64) -> u32;
    fn http_filter_increment_gauge(Pointer, usize, *const Buffer, usize, u64) -> u32;
    fn http_filter_decrement_gauge(Pointer, usize, *const Buffer, usize, u64) -> u32;
    fn http_filter_get_worker_index(Pointer) -> u32;
    fn http_get_headers_size(Pointer, u32) -> usize;
    fn http_get_headers(Pointer, u32, *mut Header) -> bool;
    fn http_set_header(Pointer, u32, Buffer, Buffer) -> bool;
    fn http_get_body_size(Pointer, u32) -> usize;
    fn http_get_body_chunks_size(Pointer, u32) -> usize;
    fn http_get_body_chunks(Pointer, u32, *mut Buffer) -> bool;
    fn http_append_body(Pointer, u32, Buffer) -> bool;
    fn http_drain_body(Pointer, u32, usize) -> bool;
    fn http_received_buffered_response_body(Pointer) -> bool;
    fn http_get_cluster_name(Pointer, *mut Buffer) -> bool;
    fn http_get_metadata_bool(Pointer, u32, Buffer, Buffer, *mut bool) -> bool;
    fn http_filter_get_attribute_int(Pointer, u32, *mut u64) -> bool;
    fn http_send_response(Pointer, u32, *const Header, usize, Buffer, Buffer);
    fn http_filter_continue_decoding(Pointer);
    fn http_filter_continue_encoding(Pointer);
    fn http_filter_reset_stream(Pointer, u32, Buffer);
    fn http_filter_scheduler_new(Pointer) -> Pointer;
    fn http_filter_scheduler_commit(Pointer, u64);
    fn http_filter_scheduler_delete(Pointer);
}

// SAFETY, for every callback below: Envoy's own pointers are wrapped only by the hook that was given them, and do not
// outlive it. Every other pointer is of a live slice or variable, with its own length, and is used only during the call.

pub fn warn(line: &str) {
    unsafe { log(3, Buffer::of(line.as_bytes())) }
}

pub fn error(line: &str) {
    unsafe { log(4, Buffer::of(line.as_bytes())) }
}

type SetGauge = unsafe extern "C" fn(Pointer, usize, *const Buffer, usize, u64) -> u32;

static CONFIG_SET_GAUGE: LazyLock<Option<SetGauge>> = LazyLock::new(|| {
    let name = c"envoy_dynamic_module_callback_http_filter_config_set_gauge";
    // SAFETY: this is that callback's signature, and a null pointer is `None`.
    unsafe { core::mem::transmute::<Pointer, Option<SetGauge>>(libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr())) }
});

/// Envoy does not tell a module its version.
pub fn is_envoy_1_38() -> bool {
    CONFIG_SET_GAUGE.is_none()
}

/// A configuration that Envoy is making, on its main thread.
pub struct Configuring(Pointer);

impl Configuring {
    pub fn workers(&self) -> u32 {
        unsafe { get_concurrency() }
    }

    pub fn define(&self, kind: MetricType, name: &str) -> u32 {
        let define = if kind == MetricType::Counter {
            http_filter_config_define_counter
        } else {
            http_filter_config_define_gauge
        };
        let mut id = usize::MAX;
        unsafe { define(self.0, Buffer::of(name.as_bytes()), null(), 0, &mut id) };
        id as u32
    }

    /// Fails in Envoy 1.38, where only a stream can.
    pub fn set_gauge(&self, gauge: u32, value: u64) -> Option<()> {
        let set = (*CONFIG_SET_GAUGE)?;
        (unsafe { set(self.0, gauge as usize, null(), 0, value) } == 0).then_some(())
    }
}

#[derive(Clone, Copy)]
pub enum Body {
    Received = 2,
    Buffered = 3,
}

/// A stream, during one of its hooks. What is read borrows it, and so ends before any edit of headers.
pub struct Stream(Pointer);

fn header_type(map: HeaderMap) -> u32 {
    match map {
        HeaderMap::Request => 0,
        HeaderMap::Response => 2,
        HeaderMap::ResponseTrailers => 3,
    }
}

/// Room for the pointers of a header map or a body, which mean nothing once the read is over.
pub struct Pointers(Vec<Buffer<'static>>);

impl Pointers {
    pub fn new() -> Self {
        Self(Vec::with_capacity(1024))
    }

    fn fill(&mut self, count: usize, fill: impl FnOnce(*mut Buffer<'static>) -> bool) {
        self.0.clear();
        self.0.resize(count, Buffer::NULL);
        if count == 0 || !fill(self.0.as_mut_ptr()) {
            self.0.clear();
        }
    }
}

pub struct Borrowed<'a>(RefMut<'a, Pointers>);

impl Fields for Borrowed<'_> {
    fn field(&self, index: usize, _: &mut usize) -> Option<(&[u8], &[u8])> {
        self.0.0.as_chunks().0.get(index).map(|[name, value]| (name.bytes(), value.bytes()))
    }
}

impl Stream {
    pub fn id(&self) -> usize {
        self.0.addr()
    }

    pub fn headers<'a>(&'a self, map: HeaderMap, mut room: RefMut<'a, Pointers>) -> Borrowed<'a> {
        let count = unsafe { http_get_headers_size(self.0, header_type(map)) };
        room.fill(2 * count, |headers| unsafe { http_get_headers(self.0, header_type(map), headers.cast()) });
        Borrowed(room)
    }

    /// Without a value it removes the header.
    pub fn set_header(&mut self, map: HeaderMap, name: &[u8], value: Option<&[u8]>) {
        unsafe { http_set_header(self.0, header_type(map), Buffer::of(name), value.map_or(Buffer::NULL, Buffer::of)) };
    }

    pub fn body_size(&self, body: Body) -> usize {
        unsafe { http_get_body_size(self.0, body as u32) }
    }

    /// Adds a part of a body to `into`.
    pub fn read_body(&self, body: Body, range: core::ops::Range<usize>, room: &mut Pointers, into: &mut Vec<u8>) {
        let count = unsafe { http_get_body_chunks_size(self.0, body as u32) };
        room.fill(count, |chunks| unsafe { http_get_body_chunks(self.0, body as u32, chunks) });
        room.0.iter().fold(0, |offset, chunk| {
            let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(offset).min(chunk.1));
            into.extend_from_slice(chunk.bytes().get(start..end).unwrap_or_default());
            offset + chunk.1
        });
    }

    pub fn append_to_body(&self, body: Body, bytes: &[u8]) {
        unsafe { http_append_body(self.0, body as u32, Buffer::of(bytes)) };
    }

    pub fn drain_body(&self, body: Body, length: usize) {
        unsafe { http_drain_body(self.0, body as u32, length) };
    }

    /// Whether the two bodies are one and the same.
    pub fn has_received_buffered_body(&self) -> bool {
        unsafe { http_received_buffered_response_body(self.0) }
    }

    pub fn cluster(&self) -> &[u8] {
        let mut name = Buffer::NULL;
        unsafe { http_get_cluster_name(self.0, &mut name) };
        name.bytes()
    }

    pub fn cluster_flag(&self, namespace: &[u8], key: &[u8]) -> bool {
        const CLUSTER: u32 = 2;
        let mut flag = false;
        unsafe { http_get_metadata_bool(self.0, CLUSTER, Buffer::of(namespace), Buffer::of(key), &mut flag) && flag }
    }

    /// 0 before Envoy 1.40.
    pub fn listener_direction(&self) -> u64 {
        const LISTENER_DIRECTION: u32 = 59;
        let mut direction = 0;
        unsafe { http_filter_get_attribute_int(self.0, LISTENER_DIRECTION, &mut direction) };
        direction
    }

    pub fn add_to_counter(&self, counter: u32) {
        unsafe { http_filter_increment_counter(self.0, counter as usize, null(), 0, 1) };
    }

    pub fn add_to_gauge(&self, gauge: u32, amount: i64) {
        let change = if amount < 0 { http_filter_decrement_gauge } else { http_filter_increment_gauge };
        unsafe { change(self.0, gauge as usize, null(), 0, amount.unsigned_abs()) };
    }

    pub fn set_gauge(&self, gauge: u32, value: u64) {
        unsafe { http_filter_set_gauge(self.0, gauge as usize, null(), 0, value) };
    }

    pub fn scheduler(&self) -> Scheduler {
        Scheduler(unsafe { http_filter_scheduler_new(self.0) })
    }

    // The next three can run hooks and end the stream before they return, so they are the last use of it.

    pub fn reply(self, status: u32, headers: &[Header], body: &[u8], details: &[u8]) {
        unsafe {
            http_send_response(self.0, status, headers.as_ptr(), headers.len(), Buffer::of(body), Buffer::of(details))
        }
    }

    pub fn reset(self, details: &[u8]) {
        unsafe { http_filter_reset_stream(self.0, 0, Buffer::of(details)) }
    }

    pub fn resume(self, map: HeaderMap) {
        let resume =
            if map == HeaderMap::Request { http_filter_continue_decoding } else { http_filter_continue_encoding };
        unsafe { resume(self.0) }
    }
}

/// Has Envoy run a stream's `scheduled` hook on its worker, unless the stream has ended.
pub struct Scheduler(Pointer);

// SAFETY: the ABI lets any thread commit and delete a scheduler, also after its stream has ended.
unsafe impl Send for Scheduler {}

impl Scheduler {
    pub fn commit(&self) {
        unsafe { http_filter_scheduler_commit(self.0, 0) }
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        unsafe { http_filter_scheduler_delete(self.0) }
    }
}

/// Returns the new value, or nothing. `change` is whatever its caller passed beside it.
type Change = for<'a> extern "C" fn(change: Pointer, old: Buffer<'a>) -> Buffer<'a>;

/// The cells of the first build that a process loaded. Each build has statics of its own, so all later ones go through
/// this, in C's terms. Its layout must never change.
#[repr(C)]
pub struct Store {
    cells: &'static Cells,
    reserve: extern "C" fn(&Cells, table: u32, count: u32, bytes: usize),
    update: extern "C" fn(&Cells, table: u32, cell: u32, Change, Pointer),
}

impl Store {
    /// Only the main thread comes here, so no other can register in between.
    pub fn find_or_make(_: &Configuring, id: &str) -> &'static Self {
        extern "C" fn reserve(cells: &Cells, table: u32, count: u32, bytes: usize) {
            cells.reserve(table, count, bytes);
        }
        extern "C" fn update(cells: &Cells, table: u32, cell: u32, run: Change, change: Pointer) {
            cells.update(table, cell, |value| {
                let new = run(change, Buffer::of(value));
                // It is in the caller's memory, which outlasts this call.
                Buffer(new.0, new.1, PhantomData).bytes()
            });
        }
        let (key, mut store) = (format!("{id}/store"), null_mut());
        if !unsafe { get_shared_data(Buffer::of(key.as_bytes()), &mut store) } {
            store = Box::into_raw(Box::new(Self { cells: Box::leak(Box::default()), reserve, update })).cast();
            unsafe { register_shared_data(Buffer::of(key.as_bytes()), store) };
        }
        // SAFETY: some build has leaked a `Store` under this key, and no build is ever unloaded.
        unsafe { &*store.cast() }
    }

    pub fn reserve(&self, table: Table, count: u32, bytes: usize) {
        (self.reserve)(self.cells, table as u32, count, bytes);
    }

    /// A cell that was never reserved reads as empty, and keeps nothing.
    pub fn update<T>(
        &self,
        table: Table,
        cell: u32,
        new: &mut Vec<u8>,
        mut change: impl FnMut(&[u8], &mut Vec<u8>) -> T,
    ) -> Option<T> {
        type Erased<'a> = &'a mut dyn FnMut(&[u8]) -> Buffer<'static>;
        extern "C" fn run<'a>(change: Pointer, old: Buffer<'a>) -> Buffer<'a> {
            // SAFETY: it is the pointer that is made below, whose target lives until the update is over.
            unsafe { (*change.cast::<Erased>())(old.bytes()) }
        }
        let mut result = None;
        // A panic must not unwind through another build's code, so it waits here.
        let mut erased: Erased = &mut |old| {
            new.clear();
            let outcome = result.insert(catch_unwind(AssertUnwindSafe(|| change(old, new))));
            if outcome.is_ok() { Buffer(new.as_ptr(), new.len(), PhantomData) } else { Buffer::NULL }
        };
        (self.update)(self.cells, table as u32, cell, run, (&raw mut erased).cast());
        result.map(|result| result.unwrap_or_else(|panic| resume_unwind(panic)))
    }
}

/// Keeps this build loaded for good, whatever `do_not_close` says: its store and its thread may outlive its filters.
pub fn stay_loaded() {
    // SAFETY: zeroes are a valid `Dl_info`, and `dladdr` fills in a name that lasts while the library is loaded.
    unsafe {
        let mut library = core::mem::zeroed::<libc::Dl_info>();
        if libc::dladdr(stay_loaded as *const c_void, &mut library) != 0 {
            libc::dlopen(library.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD);
        }
    }
}

/// The hooks. One that panics returns its type's default, which for a status is to go on.
macro_rules! hooks {
    ($(fn $name:ident($($argument:tt)*) $(-> $result:ty)? $body:block)*) => {$(
        // SAFETY: these names belong to the ABI, and nothing else in a module defines them.
        #[unsafe(export_name = concat!("envoy_dynamic_module_on_http_filter_", stringify!($name)))]
        extern "C" fn $name($($argument)*) $(-> $result)? {
            catch_unwind(AssertUnwindSafe(|| $body)).unwrap_or_default()
        }
    )*};
}

// SAFETY, for their references and boxes: Envoy passes back what `config_new` and `new` have returned, and destroys a
// configuration only after its last stream. A stream needs no object of its own, so it gets its worker.
hooks! {
    fn config_new(envoy: Pointer, _name: Buffer, json: Buffer) -> Option<Box<Plugin>> {
        Plugin::new(&Configuring(envoy), json.bytes()).map(Box::new)
    }
    fn config_destroy(plugin: Box<Plugin>) { drop(plugin) }
    fn new(plugin: &Plugin, envoy: Pointer) -> Option<&Worker> {
        plugin.worker(unsafe { http_filter_get_worker_index(envoy) })
    }
    fn request_headers(envoy: Pointer, worker: &Worker, _is_last: bool) -> u32 { worker.on(Stream(envoy), Hook::Request) }
    fn request_body(envoy: Pointer, worker: &Worker, _is_last: bool) -> u32 { worker.on_request_data(Stream(envoy)) }
    fn request_trailers(envoy: Pointer, worker: &Worker) -> u32 { worker.on_request_data(Stream(envoy)) }
    fn response_headers(envoy: Pointer, worker: &Worker, is_last: bool) -> u32 { worker.on(Stream(envoy), Hook::Headers { is_last }) }
    fn response_body(envoy: Pointer, worker: &Worker, is_last: bool) -> u32 { worker.on(Stream(envoy), Hook::Body { is_last }) }
    fn response_trailers(envoy: Pointer, worker: &Worker) -> u32 { worker.on(Stream(envoy), Hook::Trailers) }
    fn scheduled(envoy: Pointer, worker: &Worker, _event: u64) { worker.on(Stream(envoy), Hook::Wake); }
    fn stream_complete(envoy: Pointer, worker: &Worker) { worker.on(Stream(envoy), Hook::Complete); }
    fn local_reply(envoy: Pointer, worker: &Worker, _status: u32, details: Buffer, _resets: bool) -> u32 {
        worker.on_local_reply(&Stream(envoy), details.bytes());
        0
    }

    // Envoy wants these too. C lets them leave out the arguments that they do not read.
    fn destroy() {}
    fn http_callout_done() {}
    fn http_stream_headers() {}
    fn http_stream_data() {}
    fn http_stream_trailers() {}
    fn http_stream_complete() {}
    fn http_stream_reset() {}
    fn downstream_above_write_buffer_high_watermark() {}
    fn downstream_below_write_buffer_low_watermark() {}
}

/// The one hook that knows the crate's rules.
#[doc(hidden)]
#[macro_export]
macro_rules! export_native {
    ($module:ident) => {
        // SAFETY: Envoy calls this name, and a module has it once.
        #[unsafe(no_mangle)]
        extern "C" fn envoy_dynamic_module_on_program_init() -> *const ::core::ffi::c_char {
            $crate::filter::host::native::initialize($module.0, $module.1).as_ptr()
        }
    };
}
