//! A tiny program for a CPU on which the orders of SIGP are being tried out.
//!
//! It needs only a prefix area: no stack, and nothing of the kernel. It marks register 7, sets its
//! clock comparator and control register 0, then counts for ever, and notes each signal that
//! interrupts it. Another CPU reads those notes through a [`Probe`], and so sees what an order did.

use crate::control::Cr0;
use crate::interruption::Class;
use crate::lowcore::{self, External, Lowcore, PrefixArea};
use crate::psw::{Mask, Psw};
use core::arch::global_asm;

// The probe's variables, each a doubleword in the free part of its prefix area.
const COUNT: usize = lowcore::FREE;
const STARTS: usize = COUNT + 8;
const SIGNALS: usize = COUNT + 16;
const LAST_SIGNAL: usize = COUNT + 24;
const MARK_VALUE: usize = COUNT + 32;
const CR0_VALUE: usize = COUNT + 40;

global_asm!(
    ".text",
    ".globl zarch_probe, zarch_probe_external, zarch_probe_end",
    ".type zarch_probe, @function",
    // A restart comes here. Give three registers values that a stored status will show.
    "zarch_probe:",
    "   lg    %r7, {mark}",     // load
    "   sckc  {mark}",          // set clock comparator
    "   lctlg %c0, %c0, {cr0}", // load control register
    // Count the start, and then count for ever, offering the host's core to other CPUs.
    "   agsi  {starts}, 1", // add an immediate value to storage
    "2: agsi  {count}, 1",
    "   diag  %r0, %r0, {yield_host}", // diagnose: a request to the emulator
    "   j     2b",                     // jump
    // An external interruption comes here. Note its cause, count it, and go back.
    "zarch_probe_external:",
    "   mvc   {last_signal}({cause_bytes}), {external}", // move characters
    "   agsi  {signals}, 1",
    "   lpswe {external_old}", // load PSW extended
    "zarch_probe_end:",
    ".size zarch_probe, . - zarch_probe",
    count = const COUNT,
    starts = const STARTS,
    signals = const SIGNALS,
    last_signal = const LAST_SIGNAL,
    mark = const MARK_VALUE,
    cr0 = const CR0_VALUE,
    yield_host = const crate::diagnose::YIELD_HOST,
    cause_bytes = const size_of::<External>(),
    external = const lowcore::EXTERNAL,
    external_old = const Class::External.old_psw(),
);

unsafe extern "C" {
    safe static zarch_probe: u8;
    safe static zarch_probe_external: u8;
    safe static zarch_probe_end: u8;
}

/// The view of the probe from another CPU.
#[derive(Clone, Copy)]
pub struct Probe(Lowcore);

impl Probe {
    /// What the probe puts in register 7 and the clock comparator.
    pub const MARK: u64 = 0xFEED_FACE_CAFE_0000;
    /// What it puts in control register 0, which allows the two kinds of signal.
    pub const CR0: Cr0 = Cr0::EMERGENCY_SIGNAL.union(Cr0::EXTERNAL_CALL);

    /// Prepares `area`, so that a CPU with that prefix runs the probe when it
    /// is restarted. If `listening` is false, signals stay pending.
    ///
    /// # Safety
    /// No running CPU may have that prefix.
    pub unsafe fn prepare(area: &'static PrefixArea, listening: bool) -> Self {
        let mask = if listening { Mask::EXTERNAL } else { Mask::empty() };
        let start = Psw::new(mask, &raw const zarch_probe as usize);
        let external = Psw::new(Mask::empty(), &raw const zarch_probe_external as usize);
        // SAFETY: a `PrefixArea` is set aside for just this.
        let area = unsafe { Lowcore::at(area.address()) };
        // SAFETY: the PSWs address the code above, and the caller vouches that no CPU is using
        // them.
        unsafe {
            area.set_new_psw(Class::Restart, start);
            area.set_new_psw(Class::External, external);
        }
        // All six variables, in the order of their offsets.
        area.field(COUNT).write([0, 0, 0, 0, Self::MARK, Self::CR0.bits()]);
        Self(area)
    }

    /// How often the probe has gone round its loop. It rises only while the CPU runs.
    pub fn count(self) -> u64 {
        self.0.field(COUNT).read()
    }

    /// How often it has been restarted.
    pub fn starts(self) -> u64 {
        self.0.field(STARTS).read()
    }

    /// How many external interruptions it has taken.
    pub fn signals(self) -> u64 {
        self.0.field(SIGNALS).read()
    }

    /// The cause of the last of them.
    pub fn last_signal(self) -> External {
        self.0.field(LAST_SIGNAL).read()
    }

    /// Whether `psw` addresses the probe's code.
    pub fn contains(psw: Psw) -> bool {
        (&raw const zarch_probe..&raw const zarch_probe_end).contains(&(psw.address as _))
    }
}
