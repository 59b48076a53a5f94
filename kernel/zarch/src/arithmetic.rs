//! What the kernel needs to try an arithmetic instruction, or to carry one out for a program.
//!
//! As in [`crate::float`], the assembler does not know the floating-point instructions, and control
//! register 0 must allow all sixteen registers.

use crate::condition_code;
use core::arch::asm;

/// Copies this CPU's floating-point registers into `numbers`.
#[inline]
pub fn store_numbers(numbers: &mut [u64; 16]) {
    // SAFETY: it stores only into `numbers`.
    unsafe {
        asm!(
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            ".insn rx, 0x60000000, \\n, 8 * \\n({})", // STD
            ".endr",
            in(reg_addr) numbers,
            options(nostack),
        );
    }
}

/// Loads this CPU's floating-point registers from `numbers`.
#[inline]
pub fn load_numbers(numbers: &[u64; 16]) {
    // SAFETY: compiled code keeps nothing in these registers.
    unsafe {
        asm!(
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            ".insn rx, 0x68000000, \\n, 8 * \\n({})", // LD
            ".endr",
            in(reg_addr) numbers,
            options(nostack),
        );
    }
}

/// Executes the instruction `code`, with `register_2` in general register 2 and a condition code of
/// zero. Returns the condition code that it leaves.
///
/// # Safety
/// The machine must have the instruction. It may change only general register 2, the floating-point
/// and vector registers and the FPC, and must not branch.
pub unsafe fn execute(code: [u8; 6], register_2: &mut u64) -> u8 {
    // An instruction must be at an even address, as a doubleword is.
    let [a, b, c, d, e, f] = code;
    let aligned = u64::from_be_bytes([a, b, c, d, e, f, 0, 0]);
    let mask: u32;
    // SAFETY: the caller vouches for what the instruction does.
    unsafe {
        asm!(
            "cr %r2, %r2", // compare, which finds them equal and so sets condition code 0
            "ex %r0, 0({code})",
            "ipm {mask}",
            code = in(reg_addr) &raw const aligned,
            mask = lateout(reg) mask,
            inout("r2") *register_2,
            options(nostack),
        );
    }
    condition_code(mask)
}
