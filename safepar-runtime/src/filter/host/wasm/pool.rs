//! What stands in front of `malloc`. What the SDK asks for on each request comes from a fixed pool, and all else from the heap.
//!
//! The pool has a free list for each power of two, and carves a new block only when that list is empty. So it touches
//! as much memory as the busiest moment needs, and no more. Once it is used up, the heap takes over.

use core::cell::{Cell, UnsafeCell};
use core::ptr::null_mut;

/// Room for headers of 96 KiB in several copies, and for the contexts of some 30,000 streams.
const POOL_BYTES: usize = 4 << 20;
const SMALLEST: usize = 16;
const CLASSES: usize = (POOL_BYTES / SMALLEST).ilog2() as usize;

/// What each allocation needs lies on the page of the first blocks.
#[repr(C)]
struct Pool {
    carved: Cell<usize>,
    /// Each free block starts with the address of the next.
    free: [Cell<*mut u8>; CLASSES],
    is_serving: Cell<bool>,
    bytes: Blocks,
    /// For each address at which a block starts, the index of its list.
    classes: [Cell<u8>; POOL_BYTES / SMALLEST],
}

#[repr(align(16))]
struct Blocks(UnsafeCell<[u8; POOL_BYTES]>);

thread_local! {
    static POOL: Pool = const {
        Pool {
            bytes: Blocks(UnsafeCell::new([0; POOL_BYTES])),
            carved: Cell::new(0),
            classes: [const { Cell::new(0) }; POOL_BYTES / SMALLEST],
            free: [const { Cell::new(null_mut()) }; CLASSES],
            is_serving: Cell::new(false),
        }
    };
}

/// Says whether allocations are the SDK's from now on. Returns whether they were.
pub fn serve(is_serving: bool) -> bool {
    POOL.with(|pool| pool.is_serving.replace(is_serving))
}

pub fn serving<T>(is_serving: bool, act: impl FnOnce() -> T) -> T {
    let was_serving = serve(is_serving);
    let result = act();
    serve(was_serving);
    result
}

/// Whether a block is the pool's, and not the heap's.
pub fn holds(block: *mut u8) -> bool {
    POOL.with(|pool| block.addr().wrapping_sub(pool.bytes.0.get().addr()) < POOL_BYTES)
}

impl Pool {
    /// The place of a block in `classes`.
    fn class_of(&self, block: *mut u8) -> Option<&Cell<u8>> {
        self.classes.get(block.addr().wrapping_sub(self.bytes.0.get().addr()) / SMALLEST)
    }

    fn take(&self, size: usize) -> Option<*mut u8> {
        let class = usize::BITS - (size.saturating_sub(1) / SMALLEST).leading_zeros();
        let list = self.free.get(class as usize).filter(|_| self.is_serving.get())?;
        if !list.get().is_null() {
            // SAFETY: a block in a list is in the pool, aligned and unused, and `give` has written an address in it.
            return Some(list.replace(unsafe { list.get().cast::<*mut u8>().read() }));
        }
        let end = Some(self.carved.get() + (SMALLEST << class)).filter(|&end| end <= POOL_BYTES)?;
        let block = self.bytes.0.get().cast::<u8>().wrapping_add(self.carved.replace(end));
        self.class_of(block)?.set(class as u8);
        Some(block)
    }

    /// Fails if the block is not the pool's.
    fn give(&self, block: *mut u8) -> Option<()> {
        let list = self.free.get(usize::from(self.class_of(block)?.get()))?;
        // SAFETY: the block came from `take`, so it is aligned and has room for an address, and its owner is done.
        unsafe { block.cast::<*mut u8>().write(list.replace(block)) };
        Some(())
    }
}

// SAFETY: these are the C library's, under the names that `build.rs` has the linker give them.
unsafe extern "C" {
    safe fn __real_malloc(size: usize) -> *mut u8;
    fn __real_free(block: *mut u8);
    fn __real_realloc(block: *mut u8, size: usize) -> *mut u8;
}

// SAFETY, for these three: the linker asks for their names, and their callers keep C's rules. A block of the pool has at
// least the size asked for and `malloc`'s alignment, and is handed out once until it is given back. A module has one thread.

#[unsafe(no_mangle)]
extern "C" fn __wrap_malloc(size: usize) -> *mut u8 {
    POOL.with(|pool| pool.take(size)).unwrap_or_else(|| __real_malloc(size))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_free(block: *mut u8) {
    POOL.with(|pool| pool.give(block)).unwrap_or_else(|| unsafe { __real_free(block) });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_realloc(block: *mut u8, size: usize) -> *mut u8 {
    let Some(room) = POOL.with(|pool| pool.class_of(block).map(|class| SMALLEST << class.get())) else {
        return unsafe { __real_realloc(block, size) };
    };
    if size <= room {
        return block;
    }
    let larger = __wrap_malloc(size);
    if !larger.is_null() {
        unsafe {
            larger.copy_from_nonoverlapping(block, room);
            __wrap_free(block);
        }
    }
    larger
}
