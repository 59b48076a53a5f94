//! What this machine gets wrong.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicU32};
use mending::Code;
use mending::execution::Registers;
use mending::faults::Faults;
use zarch::{arithmetic, control, float, interlock};

/// The machine's faults, with [`PROBED`] once they are known.
static FAULTS: AtomicU16 = AtomicU16::new(0);
const PROBED: u16 = 0x8000;

/// The facility that came with the z14, and has vector instructions for short numbers.
const VECTOR_ENHANCEMENTS: usize = 135;

/// The machine's faults. The first caller probes for them. If there are two at once, or the first
/// loses its CPU, it is only done again.
pub(super) fn probe() -> Faults {
    if FAULTS.load(Relaxed) == 0 {
        let has_short_vectors = float::has_vectors() && control::has_facility(VECTOR_ENHANCEMENTS);
        let faults = Faults::probe(control::facilities(), has_short_vectors, &mut try_out);
        FAULTS.store(PROBED | faults.bits(), Relaxed);
    }
    faults()
}

/// The same, for a caller that comes after a program has been loaded.
#[inline(always)]
pub(super) fn faults() -> Faults {
    Faults::from_bits_retain(FAULTS.load(Relaxed) & !PROBED)
}

#[inline(always)]
pub fn mends_fences() -> bool {
    faults().contains(Faults::FENCE)
}

/// Does what a fence should. CS (compare and swap) keeps the order of accesses on every emulator.
#[inline(always)]
pub fn serialize() {
    interlock::compare_and_swap(&AtomicU32::new(0), 0, 0);
}

/// Copies this CPU's floating-point registers and FPC into `registers`.
#[inline(always)]
pub(super) fn store_floating(registers: &mut Registers) {
    arithmetic::store_numbers(&mut registers.floating);
    registers.control = float::control().to_be_bytes();
}

/// The reverse.
#[inline(always)]
pub(super) fn load_floating(registers: &Registers) {
    arithmetic::load_numbers(&registers.floating);
    float::set_control(u32::from_be_bytes(registers.control));
}

/// Has the machine itself execute one of the trials.
fn try_out(code: Code, registers: &mut Registers) {
    // The dispatcher does not keep a kernel task's floating-point registers, so it is kept out.
    supervisor::disabled(|| {
        let mut before = Registers::default();
        store_floating(&mut before);
        load_floating(registers);
        // SAFETY: `Faults::probe` gives only instructions of the facilities that the machine has.
        // They use no general register but 2, and none branches or touches storage.
        registers.condition = unsafe { arithmetic::execute(code, &mut registers.general[2]) };
        store_floating(registers);
        load_floating(&before);
    });
}
