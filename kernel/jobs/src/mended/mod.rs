//! Mending the instructions that the emulator gets wrong, by the rules of the `mending` crate.
//!
//! [`machine`] finds out what is wrong. [`loading`] puts traps in a program, with room for its
//! search from [`scratch`]. [`running`] does what a trap stands for. [`new_code`] deals with code
//! that a program makes as it runs.

mod loading;
mod machine;
mod new_code;
mod running;
mod scratch;

pub(crate) use loading::{announce, forget, has_begun_to_plant, mend};
pub(crate) use machine::{mends_fences, serialize};
pub(crate) use running::{carry_out, executed_fence};

use core::alloc::{GlobalAlloc, Layout};

/// The crate for soft floating point needs a heap to read and write decimal text, and so cannot be
/// linked without one. The kernel uses neither, and has no heap, so this one refuses every request.
struct NoHeap;

#[global_allocator]
static NO_HEAP: NoHeap = NoHeap;

// SAFETY: an allocator may always refuse, and is given back only what it has given.
unsafe impl GlobalAlloc for NoHeap {
    unsafe fn alloc(&self, _: Layout) -> *mut u8 {
        core::ptr::null_mut()
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}
