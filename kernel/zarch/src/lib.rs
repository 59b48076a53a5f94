//! z/Architecture, IBM's 64-bit mainframe, for bare-metal Rust. All the kernel's assembly is here.
//!
//! Most modules wrap a few instructions and would suit any operating system. Some are shaped by
//! this one: [`park`] and [`detain`] exist so that one CPU can take over the work of another that
//! has failed, [`interruption::window`] serves VS2's spin locks, and [`probe`] is a small
//! program on which to try the orders of SIGP.
//!
//! Everything here assumes supervisor state (the CPU's privileged mode) and storage key 0, and that
//! virtual addresses equal real ones.
//!
//! | For | Modules |
//! |---|---|
//! | A CPU's state | [`psw`], [`lowcore`], [`control`], [`float`] |
//! | Entering and leaving the kernel | [`boot`], [`interruption`], [`stack`], [`single_step`] |
//! | Several CPUs | [`sigp`], [`interlock`], [`park`], [`detain`], [`probe`] |
//! | Time | [`clock`] |
//! | Storage | [`dat`], [`key`] |
//! | Devices | [`channel`], [`sclp`] |
//! | The emulator, and its faults | [`diagnose`], [`arithmetic`] |
//!
//! # IBM's words
//!
//! *Storage* is memory. A *halfword* has 2 bytes, a *word* 4 and a *doubleword* 8, all big-endian.
//! Bits are numbered from the left, so bit 0 is the most significant. To *fetch* is to read
//! storage, and to *store* is to write it. An *interruption* is an interrupt or a trap, and a CPU
//! is *disabled* while I/O and external interruptions are masked. *IPL*, initial program load, is
//! booting.
//!
//! # Reading the assembly
//!
//! - There are 16 general registers, `%r0` to `%r15`. The first operand is usually the
//!   destination, except in a store from a register.
//! - `8(%r2)` is the storage at register 2 plus 8, and `8(16,%r2)` in a move is 16 bytes there.
//!   An operand with no register is a low address, and so lies in this CPU's own prefix area. Code
//!   can use those before it has saved any register.
//! - A `g` in a mnemonic usually means 64 bits: `l` loads a word, and `lg` a doubleword.
//! - Many instructions set the *condition code*, a number from 0 to 3 that branches test.
//! - A call has its arguments in registers 2 to 6, the return address in 14, and the stack
//!   pointer in 15. The function that is called must preserve 6 to 13, and 15.
//! - `2f` is the next label `2:`, and `2b` the one before.
#![no_std]
#![warn(missing_docs)]

pub mod arithmetic;
pub mod boot;
pub mod channel;
pub mod clock;
pub mod control;
pub mod dat;
pub mod detain;
pub mod diagnose;
pub mod float;
pub mod interlock;
pub mod interruption;
pub mod key;
pub mod lowcore;
pub mod park;
pub mod probe;
pub mod psw;
pub mod sclp;
pub mod sigp;
pub mod single_step;
pub mod stack;

/// Gives `value` back, but keeps the compiler from joining the operations before and after it.
///
/// The compiler likes to do a shift and a mask with one instruction, RISBG or one of its kin. On
/// Hercules 3.13 that costs as much as 15 others. So the few hottest paths keep the two apart.
#[inline(always)]
pub fn apart(mut value: usize) -> usize {
    // SAFETY: there is no instruction.
    unsafe { core::arch::asm!("/* {} */", inout(reg) value, options(pure, nomem, nostack)) };
    value
}

/// Extracts the condition code from a register that IPM (insert program mask) has filled. IPM is
/// how the assembly here passes an instruction's condition code to Rust.
const fn condition_code(ipm: u32) -> u8 {
    (ipm >> 28 & 3) as u8
}
