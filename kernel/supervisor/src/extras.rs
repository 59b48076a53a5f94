//! Two *extras* that can be laid over locks and interruptions, and that are normally off.
//!
//! They share one byte, so that a fast path pays for both with one test.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// An extra. Its value is its bit in the byte.
#[derive(Clone, Copy)]
pub enum Extra {
    /// Each lock, signal and dispatch is recorded in the trace table.
    Tracing = 1,
    /// The locks of one of VS2's predecessors are modelled.
    PredecessorsLocks = 2,
}

static ON: AtomicU8 = AtomicU8::new(0);

/// Whether either is on.
#[inline(always)]
pub fn any_is_on() -> bool {
    ON.load(Relaxed) != 0
}

/// Whether `extra` is on.
#[inline(always)]
pub fn is_on(extra: Extra) -> bool {
    ON.load(Relaxed) & extra as u8 != 0
}

/// Switches `extra` on or off, and tells whether it was on.
pub fn switch(extra: Extra, on: bool) -> bool {
    let bit = extra as u8;
    let before = if on { ON.fetch_or(bit, Relaxed) } else { ON.fetch_and(!bit, Relaxed) };
    before & bit != 0
}
