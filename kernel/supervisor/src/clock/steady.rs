//! The clock by which the kernel waits, and the comparator that ends its waits.
//!
//! The TOD clock wraps to zero in September 2042, and a machine may be set to any year.
//! So deadlines are in *steady* time: the TOD clock minus an origin that IPL chooses.

use super::hardware;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use zarch::clock::{NOT_SET, comparator, set_clock, set_comparator, store_clock_and_state};

/// Steady time at IPL. It leaves 35 years for a clock that is set back, and 107 to run.
const AT_IPL: u64 = 1 << 62;

/// The TOD value that is steady time zero.
static ORIGIN: AtomicU64 = AtomicU64::new(0);

/// Chooses the origin. For IPL.
pub(crate) fn open() {
    // After power-on, a machine's clock may never have been set. VS2 would ask the operator for the
    // time. Here it is set to what it shows, so the date is wrong, but intervals are right.
    let (time, state) = store_clock_and_state();
    if state == NOT_SET {
        set_clock(time);
    }
    ORIGIN.store(hardware().wrapping_sub(AT_IPL), Relaxed);
}

/// The emulator's one clock, as steady time.
#[inline]
pub fn steady() -> u64 {
    from_tod(hardware())
}

#[inline]
pub(crate) fn from_tod(tod: u64) -> u64 {
    tod.wrapping_sub(ORIGIN.load(Relaxed))
}

#[inline]
pub(crate) fn to_tod(time: u64) -> u64 {
    time.wrapping_add(ORIGIN.load(Relaxed))
}

/// Sets this CPU's clock comparator, so that it is interrupted at `deadline`. If the wrap lies
/// before that, the interruption comes at once.
#[inline]
pub(crate) fn set_alarm(deadline: u64) {
    set_comparator(to_tod(deadline));
}

/// Sets the comparator again after its interruption: for `deadline`, or the wrap if that is sooner.
pub(crate) fn renew_alarm(now: u64, deadline: Option<u64>) {
    let tod = to_tod(now);
    // Hercules keeps the carry out of a clock that has wrapped, and so finds it past
    // every comparator for ever. Setting the clock to what it shows drops that carry.
    // The clock loses whatever time passes between the two instructions, so waits only get longer.
    if tod < comparator() && tod < 1 << 63 {
        set_clock(hardware());
    }
    let left = deadline.map_or(u64::MAX, |deadline| deadline.saturating_sub(now));
    set_comparator(tod.saturating_add(left));
}
