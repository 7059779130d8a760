//! Keeps the code for values, conditions and `par first` out of a Wasm module whose policies have none.
//!
//! The filter reads its tables through a reference, so the optimiser cannot see what they lack. It can see that nothing
//! ever sets this flag, and then drops all that the flag guards.

use core::sync::atomic::{AtomicBool, Ordering};

static ARE_USED: AtomicBool = AtomicBool::new(false);

#[inline(always)]
pub fn are_used() -> bool {
    cfg!(not(target_arch = "wasm32")) || ARE_USED.load(Ordering::Relaxed)
}

#[inline(always)]
pub fn turn_on() {
    ARE_USED.store(true, Ordering::Relaxed);
}
