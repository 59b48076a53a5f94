//! The library's assembly: the instruction that calls the kernel, and recovery from an abend.

use core::arch::{asm, global_asm};

/// Makes system call `N` by the instruction SVC (supervisor call), with arguments in registers 2 to
/// 5 and the result in register 2.
///
/// # Safety
/// The service may store wherever the arguments tell it to.
#[inline]
pub unsafe fn call<const N: u8>([r2, r3, r4, r5]: [usize; 4]) -> usize {
    let result;
    // SAFETY: a service changes no register but 2, and the caller vouches for what it stores.
    unsafe {
        asm!("svc {}", const N, inout("r2") r2 => result, in("r3") r3, in("r4") r4, in("r5") r5,
            options(nostack));
    }
    result
}

/// As [`call`], in Linux's way for a number that is too large for the instruction: in register 1.
/// Linux's calls have up to six arguments.
///
/// # Safety
/// As for [`call`].
#[inline]
pub unsafe fn call_linux(number: usize, [r2, r3, r4, r5, r6, r7]: [usize; 6]) -> usize {
    let result;
    // SAFETY: a call changes no register but 2, and the caller vouches for what it stores.
    unsafe {
        asm!("svc 0", in("r1") number, inout("r2") r2 => result, in("r3") r3, in("r4") r4,
            in("r5") r5, in("r6") r6, in("r7") r7, options(nostack));
    }
    result
}

/// As [`call`], for a service that has no argument but that in register 2.
///
/// # Safety
/// As for [`call`].
#[inline]
pub unsafe fn call_with_one<const N: u8>(r2: usize) -> usize {
    let result;
    // SAFETY: a service changes no register but 2, and the caller vouches for what it stores.
    unsafe { asm!("svc {}", const N, inout("r2") r2 => result, options(nostack)) };
    result
}

/// The bytes above the stack pointer that a caller leaves for the next function to save registers
/// in.
const CALL_AREA: usize = 160;
/// Where among them register 6 is saved. Registers 7 to 15 follow it.
const SAVED_R6: usize = 6 * 8;
/// The service that sets a task's recovery routine, or with a routine of zero cancels it.
const ESTAE: u8 = 60;

global_asm!(
    ".section .text.vs2mp_guard, \"ax\"",
    ".globl vs2mp_guard",
    // guard(r2: data, r3: body)
    "vs2mp_guard:",
    // Save the caller's registers, push a call area, and put the arguments aside.
    "   stmg  %r6, %r15, {saved_r6}(%r15)", // store multiple
    "   aghi  %r15, -{call_area}",          // add halfword immediate
    "   lgr   %r12, %r2",                   // load from a register
    "   lgr   %r13, %r3",
    // Set the recovery routine below. Its parameter and its stack are both this stack pointer.
    "   larl  %r2, 3f", // load address relative long
    "   lgr   %r3, %r15",
    "   lgr   %r4, %r15",
    "   svc   {estae}",
    // Call body(r2: data).
    "   lgr   %r2, %r12",
    "   basr  %r14, %r13", // branch and save
    // It has returned. Cancel the routine, which leaves the result, zero, in register 2.
    "   lghi  %r2, 0", // load halfword immediate
    "   svc   {estae}",
    // Load the caller's registers, and return.
    "2: lmg   %r6, %r15, {call_area} + {saved_r6}(%r15)", // load multiple
    "   br    %r14",                                      // branch to a register
    // The recovery routine (r2: its parameter, r3: the abend code). Go back to that stack
    // pointer, and return the code.
    "3: lgr   %r15, %r2",
    "   lgr   %r2, %r3",
    "   j     2b", // jump
    call_area = const CALL_AREA,
    saved_r6 = const SAVED_R6,
    estae = const ESTAE,
);

unsafe extern "C" {
    /// Calls `body`, and returns zero. If `body` abends (ends abnormally), it is abandoned without
    /// running destructors, and the result is the abend code.
    ///
    /// # Safety
    /// `data` must be what `body` expects.
    #[link_name = "vs2mp_guard"]
    pub fn guard(data: *mut (), body: unsafe extern "C" fn(*mut ())) -> u16;
}
