//! Hardware faults on demand.
//!
//! Hercules 3.13 can really check-stop a CPU and really present a machine
//! check. Other emulators cannot, and there the fault is modelled.

use super::SUPERVISOR;
use crate::psa::{self, psa};
use crate::trace::{self, Event};
use crate::{disabled, recovery, signal};
use core::sync::atomic::Ordering::Release;
use logic::abend::Abend;
use logic::cpus::{Cpu, SharedCpuSet};
use zarch::psw::{self, Mask};
use zarch::sigp::Order;

/// These CPUs stopped themselves in place of a check-stop.
static MODELLED: SharedCpuSet = SharedCpuSet::new();

/// Check-stops the caller's CPU, or else stops it by SIGP and has recovery
/// distrust its registers. Either way, only the hardware tells the other CPUs.
pub fn check_stop() -> ! {
    psa::disable();
    trace::record(Event::Damage {});
    // SAFETY: with machine checks masked, damage stops the CPU instead.
    unsafe { psw::set_mask(SUPERVISOR - Mask::MACHINE_CHECK) };
    try_to_damage();
    loop {
        MODELLED.insert(super::physical());
        stop();
    }
}

/// Stops the caller's CPU, as the operator might. Returns on the CPU that takes over.
pub fn stop() {
    disabled(|| {
        // SAFETY: recovery resumes a stopped CPU's work with nothing changed.
        unsafe { signal::direct(super::physical(), Order::Stop, 0) };
    });
}

/// Takes a machine check for processing damage. If the emulator has none to
/// give, calls `if_modelled` and enters recovery as the handler would.
pub fn machine_check(if_modelled: impl FnOnce()) -> ! {
    disabled(try_to_damage);
    if_modelled();
    recovery::abend(Abend::CPU_FAILED)
}

fn try_to_damage() {
    psa().probing.store(true, Release);
    zarch::diagnose::damage_cpu();
    psa().probing.store(false, Release);
}

pub(super) fn is_modelled(cpu: Cpu) -> bool {
    MODELLED.contains(cpu)
}

pub(super) fn forget(cpu: Cpu) {
    MODELLED.remove(cpu);
}
