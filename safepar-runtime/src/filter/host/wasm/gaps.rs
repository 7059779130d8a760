//! The few things that the SDK has no way to say.

use super::pool::serving;
use crate::bytes::Reader;
use crate::filter::{REFUSAL, REFUSAL_DETAILS};
use core::cell::{Cell, RefCell};

// SAFETY: this is the ABI's signature.
#[cfg_attr(target_arch = "wasm32", link(wasm_import_module = "env"))]
unsafe extern "C" {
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

/// A property that is a map: a count, the lengths, then zero-terminated keys and values.
pub fn pairs(map: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut text = Reader(map);
    let lengths = text.u32().and_then(|count| text.take((count as usize).checked_mul(8)?));
    let mut lengths = Reader(lengths.unwrap_or_default());
    core::iter::from_fn(move || {
        let mut field = || {
            let field = text.take(lengths.u32()? as usize)?;
            text.u8().map(|_| field)
        };
        Some((field()?, field()?))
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

// SAFETY: the SDK defines it so.
unsafe extern "C" {
    safe fn proxy_on_delete(context: u32);
}

/// The `safepar` command exports this in place of the SDK's, which panics if a stream ends inside one of its own events.
// SAFETY: no other name starts so.
#[unsafe(no_mangle)]
extern "C" fn safepar_on_delete(context: u32) {
    if IS_DEFERRING.get() {
        DEFERRED.with_borrow_mut(|deferred| deferred.push(context))
    } else {
        proxy_on_delete(context)
    }
}

/// For a host call in which Envoy may end the stream.
pub fn deferring_deletes(call: impl FnOnce()) {
    IS_DEFERRING.set(true);
    serving(true, call);
    IS_DEFERRING.set(false);
}

pub fn delete_deferred() {
    DEFERRED.take().into_iter().for_each(|context| proxy_on_delete(context));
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
