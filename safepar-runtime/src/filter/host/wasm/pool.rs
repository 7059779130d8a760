//! The allocator. What the SDK asks for on each request comes from a fixed pool, and all else from the heap.
//!
//! The pool has a free list for each power of two, and carves a new block only when that list is empty. So it touches
//! as much memory as the busiest moment needs, and no more. Once it is used up, the heap takes over.

use core::cell::{Cell, UnsafeCell};
use core::ptr::null_mut;
use std::alloc::{GlobalAlloc, Layout};

/// Room for headers of 96 KiB in several copies, and for the contexts of some 30,000 streams.
const POOL_BYTES: usize = 4 << 20;
const SMALLEST: usize = 16;
const CLASSES: usize = (POOL_BYTES / SMALLEST).ilog2() as usize;

#[repr(C, align(16))]
struct Pool {
    bytes: UnsafeCell<[u8; POOL_BYTES]>,
    carved: Cell<usize>,
    /// Each free block starts with the address of the next.
    free: [Cell<*mut u8>; CLASSES],
    is_serving: Cell<bool>,
}

thread_local! {
    static POOL: Pool = const {
        Pool {
            bytes: UnsafeCell::new([0; POOL_BYTES]),
            carved: Cell::new(0),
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

impl Pool {
    fn list(&self, layout: Layout) -> Option<(&Cell<*mut u8>, usize)> {
        let size = layout.size().max(SMALLEST).checked_next_power_of_two().filter(|_| layout.align() <= SMALLEST)?;
        Some((self.free.get((size / SMALLEST).trailing_zeros() as usize)?, size))
    }

    fn take(&self, layout: Layout) -> Option<*mut u8> {
        let (list, size) = self.list(layout).filter(|_| self.is_serving.get())?;
        if !list.get().is_null() {
            // SAFETY: a block in a list is in the pool, aligned and unused, and `give` has written an address in it.
            return Some(list.replace(unsafe { list.get().cast::<*mut u8>().read() }));
        }
        let end = Some(self.carved.get() + size).filter(|&end| end <= POOL_BYTES)?;
        Some(self.bytes.get().cast::<u8>().wrapping_add(self.carved.replace(end)))
    }

    /// Fails if the block is not the pool's.
    fn give(&self, block: *mut u8, layout: Layout) -> Option<()> {
        (block.addr().wrapping_sub(self.bytes.get().addr()) < POOL_BYTES).then_some(())?;
        let (list, _) = self.list(layout)?;
        // SAFETY: the block came from `take`, so it is aligned and has room for an address, and its owner is done.
        unsafe { block.cast::<*mut u8>().write(list.replace(block)) };
        Some(())
    }
}

/// The pool, in front of a heap.
pub struct Pooled<Heap>(pub Heap);

// SAFETY: a block of the pool has at least its layout's size and alignment, and is handed out once until it is given
// back. A module has one thread, so it goes back to the pool that it came from. All others are the heap's.
unsafe impl<Heap: GlobalAlloc> GlobalAlloc for Pooled<Heap> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the ones that the heap needs.
        POOL.with(|pool| pool.take(layout)).unwrap_or_else(|| unsafe { self.0.alloc(layout) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        POOL.with(|pool| pool.give(block, layout)).unwrap_or_else(|| unsafe { self.0.dealloc(block, layout) });
    }
}

#[cfg(all(feature = "pool", target_arch = "wasm32"))]
#[global_allocator]
static ALLOCATOR: Pooled<std::alloc::System> = Pooled(std::alloc::System);
