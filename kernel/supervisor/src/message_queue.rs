//! The lines on their way between the kernel and the operator: messages out, and commands in.
//!
//! These queues need no lock, so any code may add to them. They know nothing of the devices. The
//! [`console`](crate::console) empties and fills them.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use logic::cpus::Cpu;
use logic::line::Line;
use logic::line_queue::LineQueue;

pub(crate) const OUTPUT_LINES: usize = 128;
pub(crate) const INPUT_LINES: usize = 16;

/// Messages that have yet to be printed.
pub(crate) static OUTPUT: LineQueue<OUTPUT_LINES> = LineQueue::new();
/// How many messages have found that queue full, since the operator was last told so.
pub(crate) static LINES_LOST: AtomicU32 = AtomicU32::new(0);

/// Commands that have been typed and have yet to end.
pub(crate) static INPUT: LineQueue<INPUT_LINES> = LineQueue::new();
/// The service processor's console may have a line to give. Looking when it has none does no harm.
static MAY_HAVE_INPUT: AtomicBool = AtomicBool::new(false);

/// Copies of the messages, for a 3270 terminal, whose driver is in the nucleus. Nothing waits for
/// that driver: if it falls behind, copies are counted and dropped.
pub static COPIES: LineQueue<64> = LineQueue::new();
static IS_COPYING: AtomicBool = AtomicBool::new(false);
static MISSED_COPIES: AtomicU32 = AtomicU32::new(0);

/// Has the console look for input when it is next idle.
pub(crate) fn note_possible_input() {
    MAY_HAVE_INPUT.store(true, Release);
}

/// Whether there may have been input since this was last asked.
pub(crate) fn take_possible_input() -> bool {
    // A load is much cheaper than a swap, and nearly always enough.
    MAY_HAVE_INPUT.load(Acquire) && MAY_HAVE_INPUT.swap(false, AcqRel)
}

/// Says whether there is a 3270 to take copies.
pub(crate) fn set_copying(is_copying: bool) {
    IS_COPYING.store(is_copying, Release);
}

/// Queues a copy of `line`, if there is a 3270. The caller is disabled, on the logical CPU `me`.
pub(crate) fn offer_copy(me: Cpu, line: &Line) {
    if IS_COPYING.load(Acquire) && !COPIES.push(me, line) {
        MISSED_COPIES.fetch_add(1, Relaxed);
    }
}

/// How many copies have found no room since this was last asked.
pub fn take_missed_copies() -> u32 {
    MISSED_COPIES.swap(0, Relaxed)
}

/// After an error on `cpu`: frees the cells of the queues that it was filling, and looks again for
/// input that it may have been told of.
pub(crate) fn recover(cpu: Cpu) {
    OUTPUT.reclaim(cpu);
    COPIES.reclaim(cpu);
    INPUT.reclaim(cpu);
    note_possible_input();
}
