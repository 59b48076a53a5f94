//! QUIESCE: every CPU pauses in a disabled wait, until the restart key is pressed on one of them.
//!
//! Each CPU sees the order at its next tick. The one that is restarted withdraws it. That CPU then
//! finds its peers stopped, just as if they had failed, but restarts them in place of fencing them.
//!
//! So a CPU that is stopped while it enters or leaves the pause looks paused, and is resumed with
//! the rest.

use super::capture;
use super::record::Record;
use crate::recovery::{Progress, Step};
use crate::{dispatch, signal};
use core::sync::atomic::{AtomicU64, Ordering};
use core::time::Duration;
use logic::cpus::{Cpu, SharedCpuSet};
use logic::wait::WaitCode;
use zarch::sigp::Order;

/// One while the CPUs are to pause, and otherwise zero.
static ORDERED: AtomicU64 = AtomicU64::new(0);
/// The CPUs that have obeyed. They may be found stopped without having failed.
static PAUSED: SharedCpuSet = SharedCpuSet::new();

fn is_ordered() -> bool {
    ORDERED.load(Ordering::Acquire) != 0
}

/// Returns when all CPUs have paused and carried on again.
pub fn quiesce() {
    quiesce_once(Progress::new().step(1));
}

/// As [`quiesce`], but if `step` is done already, only waits for the end of that pause.
pub(crate) fn quiesce_once(step: Step<'_>) {
    if !step.is_done() {
        step.swap(&ORDERED, 0, 1);
    }
    // The way out of this wait is the restart key.
    while is_ordered() || !PAUSED.get().is_empty() {
        dispatch::sleep(Duration::from_millis(1));
    }
}

/// Pauses this CPU, if that has been ordered. An orphan goes on, so that its recovery ends first.
pub(super) fn pause_if_ordered() {
    if is_ordered() && !super::is_orphan() {
        let me = super::id();
        PAUSED.insert(me);
        while is_ordered() {
            zarch::interruption::pause(WaitCode::Quiesced as u16);
        }
        PAUSED.remove(me);
    }
}

/// For the restart handler: if this CPU is paused, ends the quiesce for all.
pub fn end_quiesce() -> bool {
    let paused = is_paused(super::physical());
    if paused {
        ORDERED.store(0, Ordering::Release);
    }
    paused
}

/// Whether `cpu` is in its pause.
pub(super) fn is_paused(cpu: Cpu) -> bool {
    PAUSED.contains(cpu)
}

/// Sets a paused CPU going again, if the quiesce has ended. Only the fencer may call it.
pub(super) fn wake_if_over(cpu: Cpu) {
    if is_ordered() {
        return;
    }
    let Some(status) = capture::store_status(cpu, &Record::of(cpu).status) else { return };
    // The operator may have stopped it on its way into the wait, or out of it. A restart could then
    // overwrite the PSW that an earlier one has saved, so it is only started.
    let order = if capture::is_in_disabled_wait(&status) { Order::Restart } else { Order::Start };
    // SAFETY: nothing of its own has been touched, and its restart handler only ends the pause.
    unsafe { signal::direct(cpu, order, 0) };
}

/// Takes a CPU that has really failed off the list of those that are paused.
pub(super) fn clear_record(cpu: Cpu) {
    PAUSED.remove(cpu);
}
