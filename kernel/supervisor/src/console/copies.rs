//! Copies of the messages, for a full-screen 3270 console. Its driver is in the nucleus.
//!
//! The line consoles never wait for it: if it falls behind, copies are counted and dropped.

use crate::cpu;
use crate::io::{Device, Kind};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use logic::line::Line;
use logic::line_queue::LineQueue;

/// The 3270. A kernel with no driver for it does not look for it, so there it is never present.
pub static DISPLAY: Device = Device::new(Kind::Display, 0x0700);

/// The messages that the driver has yet to take.
pub static COPIES: LineQueue<64> = LineQueue::new();
static MISSED: AtomicU32 = AtomicU32::new(0);

/// Queues a copy of `line`, if there is a 3270. The caller is disabled.
pub(super) fn offer(line: &Line) {
    if DISPLAY.is_present() && !COPIES.push(cpu::id(), line) {
        MISSED.fetch_add(1, Relaxed);
    }
}

/// Wakes the driver, if it has copies to take.
pub(super) fn wake_driver() {
    if DISPLAY.is_present() && COPIES.in_use() > 0 {
        DISPLAY.wake_driver();
    }
}

/// How many copies have found no room since this was last asked.
pub fn take_missed() -> u32 {
    MISSED.swap(0, Relaxed)
}
