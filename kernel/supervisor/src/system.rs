//! The end of the system, wanted or not.

use crate::{console, cpu, signal, wto};
use core::fmt;
use core::sync::atomic::{AtomicU32, Ordering};
use logic::cpus::{Cpu, CpuSet};
use logic::wait::WaitCode;
use zarch::psw;
use zarch::sigp::Order;

/// The CPU that is stopping the system, and the code, once one is.
static STOPPER: AtomicU32 = AtomicU32::new(0);

/// Stops every CPU, prints what is queued and then `why`, and loads a disabled wait.
pub fn stop(code: WaitCode, why: fmt::Arguments<'_>) -> ! {
    psw::disable();
    crate::psa::psa().reenable.store(false, Ordering::Release);
    become_stopper(code);
    // This code moves to a survivor if its CPU is stopped, so it asks each time where it is.
    for other in
        CpuSet::ALL.iter().filter(|&other| cpu::online().without(cpu::physical()).contains(other))
    {
        // SAFETY: nothing is going to run again.
        unsafe { signal::direct(other, Order::Stop, 0) };
        cpu::await_stop(other);
    }
    // SAFETY: no other CPU is running, and what this one was doing is abandoned.
    unsafe { console::drain() };
    if code == WaitCode::EndOfDay {
        wto!(Ending, "{why}; wait code {:03X}", code as u16);
    } else {
        wto!(Fatal, "{why}");
        wto!(Fatal, "the system stops with wait code {:03X}: {}", code as u16, code.meaning());
    }
    // SAFETY: as above.
    unsafe { console::drain() };
    psw::halt(code as u16)
}

/// Of the CPUs that want to stop the system, one goes ahead. The rest wait for
/// it to stop them, or to fail.
fn become_stopper(code: WaitCode) {
    loop {
        let (me, first) = (cpu::physical(), STOPPER.load(Ordering::Acquire));
        let stopper = Cpu::from_bits((first >> 16).into());
        if first != 0 && stopper == me {
            // This routine has itself failed. The first code is the one that matters.
            psw::halt(first as u16);
        }
        let claim = u32::from(me.address()) << 16 | code as u32;
        if (first == 0 || cpu::has_halted(stopper))
            && STOPPER.compare_exchange(first, claim, Ordering::AcqRel, Ordering::Acquire).is_ok()
        {
            return;
        }
        zarch::diagnose::yield_host();
    }
}

/// For a CPU that is running although the system has been stopped: the
/// stopper failed half-way, or the operator has started it again.
pub fn stop_if_stopping() {
    let stopper = STOPPER.load(Ordering::Acquire);
    if let Some(code) = WaitCode::from_address((stopper as u16).into()) {
        stop(code, format_args!("the system is ending"));
    }
}
