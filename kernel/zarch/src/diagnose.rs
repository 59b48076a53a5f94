//! DIAGNOSE (DIAG): the instruction by which a guest asks something of its emulator or hypervisor.

use core::arch::asm;

/// The request to give up the host's core.
pub(crate) const YIELD_HOST: u16 = 0x44;
/// The request for the number of instructions that this CPU has executed.
const COUNT_INSTRUCTIONS: u16 = 0xF08;
/// The request to damage this CPU.
const DAMAGE_CPU: u16 = 0xFF0;

/// Lets the host run another CPU's thread. A CPU that spins for a lock would otherwise use up the
/// host's time slice, which the lock's holder may need.
#[inline]
pub fn yield_host() {
    // SAFETY: it has no effect on the machine.
    unsafe { asm!("diag %r0, %r0, {}", const YIELD_HOST, options(nostack)) };
}

/// Makes a harmless request that only Hercules knows, in any of its versions. Anywhere else it is a
/// program check.
pub fn ask_hercules() {
    // SAFETY: it only puts a count in register 0.
    unsafe { asm!("diag %r0, %r0, {}", const COUNT_INSTRUCTIONS, out("r0") _, options(nostack)) };
}

/// Damages this CPU, by a test aid of Hercules 3.x. That is a machine check if the PSW allows one.
/// Otherwise the CPU check-stops, which is to halt until it is reset, and the others get a
/// malfunction alert. Anywhere else than Hercules 3.x it is a program check.
pub fn damage_cpu() {
    // SAFETY: it changes no storage beyond what an interruption does.
    unsafe { asm!("diag %r0, %r0, {}", const DAMAGE_CPU, options(nostack)) };
}
