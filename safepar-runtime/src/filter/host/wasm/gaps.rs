//! The few things that the SDK has no way to say.

use super::pool::serving;
use crate::bytes::Reader;
use crate::filter::http::Fields;
use crate::filter::{REFUSAL, REFUSAL_DETAILS};
use core::cell::{Cell, RefCell};
use proxy_wasm::types::{MapType, Status};

// SAFETY: these are the ABI's signatures.
#[cfg_attr(target_arch = "wasm32", link(wasm_import_module = "env"))]
unsafe extern "C" {
    fn proxy_get_header_map_pairs(map: MapType, bytes: *mut *mut u8, size: *mut usize) -> Status;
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
}

/// The SDK's reply has no details, by which an access log tells this 403 from others.
pub fn forbid(headers: &[(&str, &[u8])]) {
    const PERMISSION_DENIED: i32 = 7;
    let headers = headers.iter().filter(|(_, value)| !value.is_empty());
    let fields = headers.clone().flat_map(|&(name, value)| [name.as_bytes(), value]);
    let mut map = (headers.count() as u32).to_le_bytes().to_vec();
    fields.clone().for_each(|field| map.extend((field.len() as u32).to_le_bytes()));
    fields.for_each(|field| map.extend(field.iter().chain(&[0])));
    let (details, body) = (REFUSAL_DETAILS, REFUSAL);
    // SAFETY: each pointer is of a live slice, with that slice's length, and the host reads it only during the call.
    unsafe {
        proxy_send_local_response(
            403,
            details.as_ptr(),
            details.len(),
            body.as_ptr(),
            body.len(),
            map.as_ptr(),
            map.len(),
            PERMISSION_DENIED,
        )
    };
}

/// A map as Envoy writes it: a count, the lengths, then zero-terminated keys and values.
pub struct Pairs<Bytes>(pub Bytes);

impl<Bytes: AsRef<[u8]>> Fields for Pairs<Bytes> {
    fn field(&self, index: usize, offset: &mut usize) -> Option<(&[u8], &[u8])> {
        let mut text = Reader(self.0.as_ref());
        let count = text.u32()? as usize;
        let mut lengths = Reader(text.take(count.checked_mul(8)?)?.get(8 * index..)?);
        let (key, value) = (lengths.u32()? as usize, lengths.u32()? as usize);
        text.take(*offset)?;
        let (key, _, value) = (text.take(key)?, text.u8()?, text.take(value)?);
        *offset += key.len() + value.len() + 2;
        Some((key, value))
    }
}

/// The SDK's `get_map_bytes` copies each name and value into a block of its own, for a fiftieth of a sidecar's CPU.
pub fn header_map(map: MapType) -> Pairs<Vec<u8>> {
    let (mut bytes, mut size) = (core::ptr::null_mut(), 0);
    // SAFETY: the host writes only these two variables. It has had the SDK make the block, as a `Vec` of this size.
    Pairs(unsafe {
        proxy_get_header_map_pairs(map, &mut bytes, &mut size);
        if bytes.is_null() { Vec::new() } else { Vec::from_raw_parts(bytes, size, size) }
    })
}

/// The keys of released records end in raw bytes, and the SDK takes keys only as text.
pub fn with_key<T>(key: &[u8], call: impl FnOnce(&str) -> T) -> T {
    // SAFETY: the callers are the SDK's two shared-data calls, which only pass the pointer and the length to the host.
    call(unsafe { core::str::from_utf8_unchecked(key) })
}

thread_local! {
    static IS_DEFERRING: Cell<bool> = const { Cell::new(false) };
    static DEFERRED: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
}

// SAFETY: the first three are the SDK's callbacks, under the names that `build.rs` has the linker give them. It writes the last.
unsafe extern "C" {
    safe fn __real_proxy_on_done(context: u32) -> bool;
    safe fn __real_proxy_on_log(context: u32);
    safe fn __real_proxy_on_delete(context: u32);
    safe fn safepar_exports_log(context: u32);
}

// The SDK panics if a stream ends inside one of its own events. Such a stream is deleted at the next tick, and its other
// filters are told nothing more of it.
// SAFETY, for their names: `build.rs` asks for them, and nothing else defines them.

#[unsafe(no_mangle)]
extern "C" fn safepar_on_done(context: u32) -> bool {
    IS_DEFERRING.get() || __real_proxy_on_done(context)
}

#[unsafe(no_mangle)]
extern "C" fn safepar_on_log(context: u32) {
    if !IS_DEFERRING.get() {
        __real_proxy_on_log(context);
    }
}

#[unsafe(no_mangle)]
extern "C" fn safepar_on_delete(context: u32) {
    if IS_DEFERRING.get() {
        DEFERRED.with_borrow_mut(|deferred| deferred.push(context))
    } else {
        __real_proxy_on_delete(context)
    }
}

/// A module that has this inlined exports the callbacks which SafePar itself has no use for.
#[inline]
pub fn export_all_callbacks() {
    core::hint::black_box(safepar_exports_log as extern "C" fn(u32));
}

/// For a host call in which Envoy may end the stream.
pub fn deferring_deletes(call: impl FnOnce()) {
    IS_DEFERRING.set(true);
    serving(true, call);
    IS_DEFERRING.set(false);
}

pub fn delete_deferred() {
    DEFERRED.take().into_iter().for_each(|context| __real_proxy_on_delete(context));
}

/// As the SDK's `main!` does. Unless the module calls them itself, the linker wraps every export in a call of them.
pub fn run_constructors() {
    #[cfg(target_os = "wasi")]
    {
        unsafe extern "C" {
            fn __wasm_call_ctors();
        }
        // SAFETY: the linker defines it, to be called once at the start.
        unsafe { __wasm_call_ctors() };
    }
}
