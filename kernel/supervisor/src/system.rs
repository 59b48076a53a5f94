//! Stopping the whole system: at the operator's wish, or for an error that nothing can recover.
//!
//! A mainframe has no screen of its own to show a panic on. By custom it loads a *disabled wait*:
//! a PSW that waits with all interruptions masked, and whose address field is a code for the reason.

use crate::psa::psa;
use crate::{console, cpu, signal, wto};
use core::fmt;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use logic::cpus::{Cpu, CpuSet};
use logic::wait::WaitCode;
use zarch::psw;
use zarch::sigp::Order;

/// Zero, or the [`Stopper`] as a word.
static STOPPER: AtomicU32 = AtomicU32::new(0);

/// The physical CPU that is stopping the system, and its wait code. One swap sets both.
#[derive(Clone, Copy)]
struct Stopper {
    cpu: Cpu,
    code: u16,
}

impl Stopper {
    fn to_word(self) -> u32 {
        u32::from(self.cpu.address()) << 16 | u32::from(self.code)
    }

    fn from_word(word: u32) -> Option<Self> {
        (word != 0).then(|| Self { cpu: Cpu::from_bits((word >> 16).into()), code: word as u16 })
    }
}

/// Stops every CPU, prints what is queued and then `why`, and loads a disabled wait.
pub fn stop(code: WaitCode, why: fmt::Arguments<'_>) -> ! {
    // Disabled for good: not even the release of a lock may enable this CPU again.
    psw::disable();
    psa().reenable.store(false, Release);
    become_stopper(code);

    for other in CpuSet::ALL.iter() {
        // If this CPU is stopped here, a survivor carries on with this very loop.
        // So the code asks each time which physical CPU it is on.
        if cpu::online().without(cpu::physical()).contains(other) {
            // SAFETY: nothing is going to run again, so it does not matter what `other` holds.
            unsafe { signal::direct(other, Order::Stop, 0) };
            cpu::await_stop(other);
        }
    }

    // No interruption will come to print the messages, so this calls up to the console itself.
    // SAFETY: this CPU is disabled, and the loop above has stopped all the others.
    unsafe { console::drain() };
    if code == WaitCode::EndOfDay {
        wto!(Ending, "{why}; wait code {:03X}", code as u16);
    } else {
        wto!(Fatal, "{why}");
        wto!(Fatal, "the system stops with wait code {:03X}: {}", code as u16, code.meaning());
    }
    // SAFETY: this CPU is still disabled, and still the only one running.
    unsafe { console::drain() };
    psw::halt(code as u16)
}

/// Of the CPUs that want to stop the system, one returns from here. The rest
/// wait until it stops them, or until it fails and one of them takes its place.
fn become_stopper(code: WaitCode) {
    loop {
        let me = cpu::physical();
        let word = STOPPER.load(Acquire);
        let is_vacant = match Stopper::from_word(word) {
            None => true,
            // This routine has itself failed. The first code is the one that matters.
            Some(first) if first.cpu == me => psw::halt(first.code),
            Some(first) => cpu::has_halted(first.cpu),
        };
        let mine = Stopper { cpu: me, code: code as u16 }.to_word();
        if is_vacant && STOPPER.compare_exchange(word, mine, AcqRel, Acquire).is_ok() {
            return;
        }
        zarch::diagnose::yield_host();
    }
}

/// Stops this CPU too, if the system has been stopped. It may find itself running because
/// the stopper failed half-way, or because the operator has started it again.
pub(crate) fn stop_if_stopping() {
    if let Some(stopper) = Stopper::from_word(STOPPER.load(Acquire))
        && let Some(code) = WaitCode::from_address(stopper.code.into())
    {
        stop(code, format_args!("the system is ending"));
    }
}
