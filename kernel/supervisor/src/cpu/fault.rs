//! Hardware faults on demand, for the demos.
//!
//! A CPU that finds itself damaged takes a *machine check* interruption. If that is masked, it
//! stops for good, in the *check-stop* state, and the other CPUs get a *malfunction alert*.
//! Hercules 3.13 can really do all this. Other emulators cannot, and there the fault is modelled.

use super::SUPERVISOR;
use crate::trace::{self, Event};
use crate::{disabled, psa, recovery, signal};
use logic::abend::Abend;
use logic::cpus::{Cpu, SharedCpuSet};
use logic::wait::WaitCode;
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
    if try_to_damage() {
        // Hercules 3.13 has begun the check-stop, but a race in it has let the CPU run on. It would
        // answer "busy" to every SIGP for ever. A wait makes the emulator look at the CPU again.
        psw::halt(WaitCode::NotOnline as u16);
    }
    // This emulator cannot check-stop a CPU.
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

/// Asks the emulator to damage this CPU. Returns false if it has no such instruction.
fn try_to_damage() -> bool {
    psa::probe(zarch::diagnose::damage_cpu)
}

/// Whether `cpu` has stopped itself in place of a check-stop.
pub(super) fn is_modelled(cpu: Cpu) -> bool {
    MODELLED.contains(cpu)
}

/// Forgets that, for a CPU that is about to be started.
pub(crate) fn clear_record(cpu: Cpu) {
    MODELLED.remove(cpu);
}
