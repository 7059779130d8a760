//! The proxy-wasm ABI, version 0.2.1: the filter's only `unsafe`.
//!
//! The Rust SDK is not used, for three reasons. It exports every callback, so each body chunk would enter the VM; it
//! allocates for each context and each read; and it panics on statuses that Envoy does return.

use super::host::{Flow, HeaderMap, Host, Level, MetricType, Property, SharedData};
use super::http::Headers;
use super::{Filter, REFUSAL};
use crate::tables::Rules;
use core::cell::{Cell, RefCell};

const OK: u32 = 0;
const PLUGIN_CONFIGURATION: u32 = 7;
const RESPONSE_BODY: u32 = 1;

// SAFETY: these are the signatures of the ABI. Those marked `safe` take no pointer.
#[cfg_attr(target_arch = "wasm32", link(wasm_import_module = "env"))]
unsafe extern "C" {
    fn proxy_get_header_map_pairs(map: u32, data: *mut *mut u8, size: *mut usize) -> u32;
    fn proxy_replace_header_map_value(
        map: u32,
        name: *const u8,
        name_size: usize,
        value: *const u8,
        size: usize,
    ) -> u32;
    fn proxy_remove_header_map_value(map: u32, name: *const u8, name_size: usize) -> u32;
    fn proxy_get_property(path: *const u8, path_size: usize, data: *mut *mut u8, size: *mut usize) -> u32;
    fn proxy_get_buffer_bytes(buffer: u32, start: usize, max: usize, data: *mut *mut u8, size: *mut usize) -> u32;
    fn proxy_set_buffer_bytes(buffer: u32, start: usize, length: usize, data: *const u8, size: usize) -> u32;
    fn proxy_get_shared_data(
        key: *const u8,
        key_size: usize,
        data: *mut *mut u8,
        size: *mut usize,
        cas: *mut u32,
    ) -> u32;
    fn proxy_set_shared_data(key: *const u8, key_size: usize, value: *const u8, size: usize, cas: u32) -> u32;
    fn proxy_send_local_response(
        status: u32,
        details: *const u8,
        details_size: usize,
        body: *const u8,
        body_size: usize,
        headers: *const u8,
        headers_size: usize,
        grpc_status: i32,
    ) -> u32;
    fn proxy_get_current_time_nanoseconds(time: *mut u64) -> u32;
    fn proxy_log(level: u32, line: *const u8, size: usize) -> u32;
    fn proxy_define_metric(kind: u32, name: *const u8, name_size: usize, id: *mut u32) -> u32;
    safe fn proxy_increment_metric(id: u32, amount: i64) -> u32;
    safe fn proxy_record_metric(id: u32, value: u64) -> u32;
    safe fn proxy_set_effective_context(context: u32) -> u32;
    safe fn proxy_continue_stream(stream: u32) -> u32;
    safe fn proxy_close_stream(stream: u32) -> u32;
    safe fn proxy_set_tick_period_milliseconds(period: u32) -> u32;
}

// SAFETY: this is WASI's signature.
#[cfg_attr(target_arch = "wasm32", link(wasm_import_module = "wasi_snapshot_preview1"))]
unsafe extern "C" {
    fn random_get(buffer: *mut u8, size: usize) -> u32;
}

/// The filters of one VM: Envoy gives all plugins with the same module and `vm_id` one VM on each worker.
struct Vm {
    module: Option<(&'static str, &'static Rules)>,
    filters: Vec<(u32, Filter)>,
    /// The root context of recent streams, by their id. Envoy creates a stream just before it passes the headers.
    roots: [u32; 256],
}

thread_local! {
    static VM: RefCell<Vm> = const { RefCell::new(Vm { module: None, filters: Vec::new(), roots: [0; 256] }) };
    /// The buffer that the host's next allocation is served from.
    static LENT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    static REPLY_HEADERS: RefCell<Vec<u8>> = RefCell::new(Vec::with_capacity(32 * 1024));
}

fn with_vm<T: Default>(act: impl FnOnce(&mut Vm) -> T) -> T {
    VM.try_with(|vm| vm.try_borrow_mut().map(|mut vm| act(&mut vm)).unwrap_or_default()).unwrap_or_default()
}

/// Runs a host call that returns bytes, so that they land in `into`.
fn read(into: &mut Vec<u8>, call: impl FnOnce(*mut *mut u8, *mut usize) -> u32) -> bool {
    into.clear();
    LENT.set(core::mem::take(into));
    let (mut data, mut size) = (core::ptr::null_mut(), 0);
    let found = call(&mut data, &mut size) == OK;
    *into = LENT.take();
    if found && data == into.as_mut_ptr() && size <= into.capacity() {
        // SAFETY: the host has written `size` bytes at `data`, which is the start of this buffer.
        unsafe { into.set_len(size) };
    }
    found
}

#[derive(Clone, Copy)]
struct Envoy;

// SAFETY, for each host call below: every pointer comes from a live slice or variable, with that slice's own length,
// and the host uses it only during the call.
impl SharedData for Envoy {
    fn get_shared(&self, key: &[u8], into: &mut Vec<u8>) -> Option<u32> {
        let mut version = 0;
        read(into, |data, size| unsafe { proxy_get_shared_data(key.as_ptr(), key.len(), data, size, &mut version) })
            .then_some(version)
    }

    fn set_shared(&self, key: &[u8], value: &[u8], version: u32) -> bool {
        unsafe { proxy_set_shared_data(key.as_ptr(), key.len(), value.as_ptr(), value.len(), version) == OK }
    }
}

// SAFETY: as above.
impl Host for Envoy {
    fn read_headers(&self, map: HeaderMap, into: &mut Vec<u8>) {
        read(into, |data, size| unsafe { proxy_get_header_map_pairs(map as u32, data, size) });
    }

    fn set_header(&self, map: HeaderMap, name: &[u8], value: &[u8]) {
        unsafe { proxy_replace_header_map_value(map as u32, name.as_ptr(), name.len(), value.as_ptr(), value.len()) };
    }

    fn remove_header(&self, map: HeaderMap, name: &[u8]) {
        unsafe { proxy_remove_header_map_value(map as u32, name.as_ptr(), name.len()) };
    }

    fn read_body(&self, range: core::ops::Range<usize>, into: &mut Vec<u8>) {
        read(into, |data, size| unsafe { proxy_get_buffer_bytes(RESPONSE_BODY, range.start, range.len(), data, size) });
    }

    fn append_to_body(&self, bytes: &[u8]) {
        unsafe { proxy_set_buffer_bytes(RESPONSE_BODY, i32::MAX as usize, 0, bytes.as_ptr(), bytes.len()) };
    }

    fn drain_body(&self, length: usize) {
        unsafe { proxy_set_buffer_bytes(RESPONSE_BODY, 0, length, b"".as_ptr(), 0) };
    }

    fn reset(&self) {
        proxy_close_stream(1);
    }

    fn enter(&self, stream: u32) {
        proxy_set_effective_context(stream);
    }

    fn resume(&self, map: HeaderMap) {
        proxy_continue_stream((map != HeaderMap::Request).into());
    }

    fn set_tick_millis(&self, period: u32) {
        proxy_set_tick_period_milliseconds(period);
    }

    fn property(&self, property: Property, into: &mut Vec<u8>) {
        let node;
        let path = match property {
            Property::Direction => "xds\0listener_direction",
            Property::Cluster => "xds\0cluster_name",
            Property::Services => "xds\0cluster_metadata\0filter_metadata\0istio\0services",
            Property::External => "xds\0cluster_metadata\0filter_metadata\0istio\0external",
            Property::ResponseDetails => "response\0code_details",
            Property::Node(field) => {
                node = format!("xds\0node\0metadata\0{field}");
                &node
            }
        };
        read(into, |data, size| unsafe { proxy_get_property(path.as_ptr(), path.len(), data, size) });
    }

    fn forbid(&self, pairs: &[(&[u8], &[u8])]) {
        let mut headers = REPLY_HEADERS.take();
        Headers::serialize(pairs, &mut headers);
        const PERMISSION_DENIED: i32 = 7;
        let (details, body) = (b"safepar_refused", REFUSAL);
        unsafe {
            proxy_send_local_response(
                403,
                details.as_ptr(),
                details.len(),
                body.as_ptr(),
                body.len(),
                headers.as_ptr(),
                headers.len(),
                PERMISSION_DENIED,
            )
        };
        REPLY_HEADERS.set(headers);
    }

    fn now_millis(&self) -> u64 {
        let mut nanoseconds = 0;
        unsafe { proxy_get_current_time_nanoseconds(&mut nanoseconds) };
        nanoseconds / 1_000_000
    }

    fn random_seed(&self) -> Option<[u8; 16]> {
        let mut seed = [0; 16];
        (unsafe { random_get(seed.as_mut_ptr(), seed.len()) } == OK).then_some(seed)
    }

    fn log(&self, level: Level, line: &[u8]) {
        unsafe { proxy_log(level as u32, line.as_ptr(), line.len()) };
    }

    fn define_metric(&self, kind: MetricType, name: &str) -> u32 {
        let mut id = u32::MAX;
        unsafe { proxy_define_metric(kind as u32, name.as_ptr(), name.len(), &mut id) };
        id
    }

    fn add_to_metric(&self, metric: u32, amount: i64) {
        proxy_increment_metric(metric, amount);
    }

    fn set_metric(&self, metric: u32, value: u64) {
        proxy_record_metric(metric, value);
    }

    fn memory_bytes(&self) -> u64 {
        #[cfg(target_arch = "wasm32")]
        return core::arch::wasm32::memory_size::<0>() as u64 * 65536;
        #[cfg(not(target_arch = "wasm32"))]
        0
    }
}

/// Called by the `_initialize` that `safepar!` exports.
pub fn initialize(name: &'static str, rules: &'static Rules) {
    #[cfg(target_os = "wasi")]
    {
        unsafe extern "C" {
            fn __wasm_call_ctors();
        }
        // SAFETY: the linker defines it, to be called once at the start. Unless it is called here, the linker wraps
        // every export in a call of it.
        unsafe { __wasm_call_ctors() };
    }
    REPLY_HEADERS.with_borrow_mut(Vec::clear);
    with_vm(|vm| vm.module = Some((name, rules)));
}

/// Exports the filter for a crate's rules. Anywhere but in a module it only keeps them in use.
#[doc(hidden)]
#[macro_export]
macro_rules! export_filter {
    ($rules:ident) => {
        // SAFETY: the host calls this name, and a module has it once.
        #[cfg_attr(target_arch = "wasm32", unsafe(no_mangle))]
        #[allow(dead_code)]
        extern "C" fn _initialize() {
            $crate::filter::abi::initialize(::core::env!("CARGO_CRATE_NAME"), &$rules);
        }
    };
}

/// The callbacks. Envoy skips those that are not exported, such as the one for a request's body.
macro_rules! exports {
    ($(fn $name:ident($($argument:tt)*) $(-> $result:ty)? $body:block)*) => {$(
        // SAFETY: these names belong to the ABI, and nothing else in a module defines them.
        #[cfg_attr(target_arch = "wasm32", unsafe(no_mangle))]
        pub extern "C" fn $name($($argument)*) $(-> $result)? $body
    )*};
}

// A callback's result is 0 to go on, and 1 to stop.
exports! {
    fn proxy_abi_version_0_2_1() {}

    fn proxy_on_memory_allocate(size: usize) -> *mut u8 {
        let mut buffer = LENT.take();
        let place = if buffer.try_reserve(size).is_ok() { buffer.as_mut_ptr() } else { core::ptr::null_mut() };
        LENT.set(buffer);
        place
    }

    fn proxy_on_context_create(context: u32, root: u32) {
        with_vm(|vm| vm.roots.get_mut(usize::from(context as u8)).map(|place| *place = root));
    }

    fn proxy_on_configure(root: u32, size: usize) -> u32 {
        with_vm(|vm| vm.configure(root, size).inspect_err(|error| Envoy.log(Level::Error, error.as_bytes())).is_ok().into())
    }

    fn proxy_on_request_headers(context: u32, _headers: usize, _is_last: u32) -> u32 {
        with_vm(|vm| {
            let root = vm.roots.get(usize::from(context as u8)).copied();
            vm.filter(root.unwrap_or(0)).map(|filter| filter.on_request(&Envoy, context)).unwrap_or_default() as u32
        })
    }

    fn proxy_on_response_headers(context: u32, _headers: usize, is_last: u32) -> u32 {
        with_vm(|vm| vm.on_response(|filter| filter.on_response_headers(&Envoy, context, is_last != 0)))
    }

    fn proxy_on_response_body(context: u32, size: usize, is_last: u32) -> u32 {
        with_vm(|vm| vm.on_response(|filter| filter.on_response_body(&Envoy, context, size, is_last != 0)))
    }

    fn proxy_on_response_trailers(context: u32, _trailers: usize) -> u32 {
        with_vm(|vm| vm.on_response(|filter| filter.on_response_trailers(&Envoy, context)))
    }

    fn proxy_on_delete(context: u32) {
        with_vm(|vm| {
            vm.filters.retain(|(root, _)| *root != context);
            vm.filters.iter_mut().for_each(|(_, filter)| filter.on_delete(&Envoy, context));
        });
    }

    fn proxy_on_tick(root: u32) {
        with_vm(|vm| vm.filter(root).map(|filter| filter.on_tick(&Envoy)));
    }
}

impl Vm {
    fn filter(&mut self, root: u32) -> Option<&mut Filter> {
        self.filters.iter_mut().find(|(id, _)| *id == root).map(|(_, filter)| filter)
    }

    fn on_response(&mut self, event: impl Fn(&mut Filter) -> Flow) -> u32 {
        self.filters.iter_mut().any(|(_, filter)| event(filter) == Flow::Stop).into()
    }

    fn configure(&mut self, root: u32, size: usize) -> Result<(), String> {
        let (name, rules) = self.module.ok_or("safepar: the module was not initialised")?;
        let mut json = Vec::new();
        // SAFETY: `read` passes pointers to its own variables.
        read(&mut json, |data, length| unsafe { proxy_get_buffer_bytes(PLUGIN_CONFIGURATION, 0, size, data, length) });
        let filter = Filter::new(&Envoy, name, rules, &json).map_err(|error| format!("safepar: {error}"))?;
        // Envoy configures a root again with the same text when a listener is updated. Its streams must survive.
        if self.filter(root).is_none() {
            self.filters.push((root, filter));
        }
        Ok(())
    }
}
