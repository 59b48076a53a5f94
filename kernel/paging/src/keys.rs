//! Storage keys, which protect frames whatever the page tables say.
//!
//! Each frame has a key from 0 to 15, and so has the running program. The hardware lets a program
//! store into a frame only if the two match, or the program's is 0, which is the kernel's. If the
//! frame is *fetch-protected*, the same goes for reading it.

use core::ops::Range;
use zarch::dat::PAGE;
use zarch::key::{self, Bits};

/// The key of the kernel, and of the frames that jobs must not change.
pub const KERNEL_KEY: u8 = 0;
/// The key of every job that is not V=R. They can share one, as their tables keep them apart.
pub const JOB_KEY: u8 = 8;
/// The keys for V=R jobs. Each needs its own, as all of them have the whole V=R area mapped.
pub const REAL_JOB_KEYS: Range<u8> = JOB_KEY + 1..16;

/// Gives every frame of `storage` this key, with fetch protection.
pub fn set_keys(storage: Range<usize>, key: u8) {
    for frame in storage.step_by(PAGE) {
        key::set(frame, key, Bits::FETCH_PROTECTED);
    }
}
