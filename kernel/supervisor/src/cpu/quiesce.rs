//! QUIESCE: every CPU pauses in a disabled wait until the restart key is pressed on one.

use crate::recovery::{Progress, Step};
use crate::{dispatch, signal};
use core::sync::atomic::{AtomicU64, Ordering};
use core::time::Duration;
use logic::cpus::{Cpu, SharedCpuSet};
use logic::wait::WaitCode;
use zarch::sigp::Order;

/// One while the CPUs are to pause, and otherwise zero.
static ORDERED: AtomicU64 = AtomicU64::new(0);
/// These may be stopped without having failed.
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

pub(super) fn is_paused(cpu: Cpu) -> bool {
    PAUSED.contains(cpu)
}

/// The first CPU to wake finds its peers stopped, as if they had failed, and comes here.
pub(super) fn wake_if_over(cpu: Cpu) {
    if !is_ordered() {
        // SAFETY: the restart handler of a paused CPU only ends the pause.
        unsafe { signal::direct(cpu, Order::Restart, 0) };
    }
}

pub(super) fn forget(cpu: Cpu) {
    PAUSED.remove(cpu);
}
