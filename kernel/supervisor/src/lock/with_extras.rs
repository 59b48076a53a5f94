//! What locks and handlers do while an [extra](crate::extras) is on: they are traced, and are
//! covered by the coarse locks of one of VS2's predecessors.
//!
//! This is the one seam between VS2's locks and the model in `policy.rs`. No other file takes or
//! frees a coarse lock.

use super::policy;
use super::spin::RawLock;
use crate::extras;
use crate::trace::{self, Event};
use logic::lock::Released;

/// An unconditional request.
pub(super) fn obtain(lock: &'static RawLock) {
    policy::obtain_coarse(lock.level);
    if !lock.try_once() {
        lock.spin();
    }
    trace::detail(|| Event::Obtain { level: lock.level, lockword: lock.address() });
}

/// A conditional request. Tells whether this CPU now has the lock.
pub(super) fn obtain_if_free(lock: &'static RawLock) -> bool {
    let obtained = policy::try_obtain_coarse(lock.level) && lock.try_once();
    if obtained {
        trace::detail(|| Event::Obtain { level: lock.level, lockword: lock.address() });
    } else {
        policy::release_coarse();
    }
    obtained
}

/// Frees the lock, if this CPU holds it.
#[cold]
#[inline(never)]
pub(super) fn release(lock: &RawLock) -> Released {
    trace::detail(|| Event::Release { level: lock.level, lockword: lock.address() });
    let released = lock.free_lockword();
    policy::release_coarse();
    released
}

/// After an error: frees any coarse lock that the abandoned code had taken for a lock it never got.
pub(super) fn free_abandoned() {
    policy::release_coarse();
}

/// Marks the start of an interruption handler, which the trace shows as `event`.
#[inline(always)]
pub(crate) fn enter_handler(event: impl FnOnce() -> Event) {
    if extras::any_is_on() {
        core::hint::cold_path();
        trace::detail(event);
        policy::enter_supervisor();
    }
}

/// Marks the end of a handler, or the point from which it may wait for other CPUs.
#[inline(always)]
pub(crate) fn leave_handler() {
    policy::leave_supervisor();
}
