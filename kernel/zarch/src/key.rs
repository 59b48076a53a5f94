//! Storage keys, and the PSW key that must match them: protection that needs no page tables.
//!
//! Each frame of real storage has a key from 0 to 15, and so has the PSW. Code may store into a
//! frame only if the two are equal, or if its PSW key is 0. A
//! [fetch-protected](Bits::FETCH_PROTECTED) frame has the same rule for reading. Channel programs
//! have a key too.

use crate::stack::{self, Top};
use core::arch::{asm, global_asm};

bitflags::bitflags! {
    /// The bits that a frame has beside its key.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Bits: u8 {
        /// The key must match for a fetch, as well as for a store.
        const FETCH_PROTECTED = 0x08;
        /// The hardware sets this at any use of the frame.
        const REFERENCED = 0x04;
        /// The hardware sets this at any store into the frame.
        const CHANGED = 0x02;
    }
}

/// Sets the key and the bits of the frame at address `frame`, by SSKE (set storage key extended).
/// Code in key 0 can reach the frame whatever is set.
pub fn set(frame: usize, key: u8, bits: Bits) {
    let byte = u32::from(key << 4 | bits.bits());
    // SAFETY: a key can only make an access fail.
    unsafe { asm!("sske {}, {}", in(reg) byte, in(reg_addr) frame, options(nostack)) };
}

/// The key and the bits of the frame at address `frame`, by ISKE (insert storage key extended).
pub fn get(frame: usize) -> (u8, Bits) {
    let byte: u32;
    // SAFETY: it only sets a register.
    unsafe { asm!("iske {}, {}", out(reg) byte, in(reg_addr) frame, options(nostack)) };
    (byte as u8 >> 4, Bits::from_bits_truncate(byte as u8))
}

/// Turns the frame's reference bit off, and tells whether it was on, by RRBE (reset reference bit
/// extended). That is how a pager finds the frames that are not being used.
pub fn reset_reference(frame: usize) -> bool {
    let ipm: u32;
    // SAFETY: the bit has no bearing on memory safety.
    unsafe {
        asm!("rrbe %r0, {}", "ipm {}", in(reg_addr) frame, lateout(reg) ipm, options(nostack))
    };
    // The condition code is the old reference bit, followed by the change bit.
    crate::condition_code(ipm) >= 2
}

/// The key in the PSW, by IPK (insert PSW key).
pub fn current() -> u8 {
    let r2: u64;
    // SAFETY: it only sets register 2.
    unsafe { asm!("ipk", out("r2") r2, options(nostack)) };
    r2 as u8 >> 4
}

/// Runs one instruction in a caller's key, so that the hardware checks the caller's right to the
/// storage. This is the paper's sequence: IPK saves our key in register 2, SPKA (set PSW key from
/// address) takes the caller's, and a second SPKA puts ours back.
macro_rules! under_key {
    ($key:expr, $instruction:literal, $($operands:tt)*) => {
        asm!("ipk", "spka 0({key})", $instruction, "spka 0(%r2)", $($operands)*,
            key = in(reg_addr) usize::from($key) << 4, out("r2") _, options(nostack))
    };
}

/// Fetches a byte as a program in `key` would, or takes its protection exception.
///
/// # Safety
/// The address must be mapped, and must not be in use by Rust code.
#[inline]
pub unsafe fn fetch(key: u8, address: usize) -> u8 {
    let byte: u32;
    // SAFETY: LLC (load logical character) fetches only the byte that the caller vouches for.
    unsafe { under_key!(key, "llc {0}, 0({1})", out(reg) byte, in(reg_addr) address) };
    byte as u8
}

/// Stores a byte as a program in `key` would, or takes its protection exception.
///
/// # Safety
/// As for [`fetch`].
#[inline]
pub unsafe fn store(key: u8, address: usize, byte: u8) {
    // SAFETY: STC (store character) stores only the byte that the caller vouches for.
    unsafe { under_key!(key, "stc {0}, 0({1})", in(reg) u32::from(byte), in(reg_addr) address) };
}

/// Stores `new` in the word at `address` if that holds `old`, as a program in `key` would. Returns
/// what the word held.
///
/// # Safety
/// As for [`fetch`].
#[inline]
pub unsafe fn compare_and_swap(key: u8, address: usize, old: u32, new: u32) -> u32 {
    let found;
    // SAFETY: CS (compare and swap) touches only the word that the caller vouches for.
    unsafe {
        under_key!(key, "cs {0}, {1}, 0({2})",
            inout(reg) old => found, in(reg) new, in(reg_addr) address)
    };
    found
}

global_asm!(
    ".text",
    ".globl zarch_call_in_key",
    ".type zarch_call_in_key, @function",
    // call(r2: data, r3: body, r4: stack, r5: key)
    "zarch_call_in_key:",
    // Save the caller's registers. Keep its stack pointer in one that `body` must preserve.
    "   stmg  %r6, %r15, {saved_r6}(%r15)", // store multiple
    "   lgr   %r13, %r15",                  // load from a register
    // Keep the present key in another, in the bits from which SPKA will take it. IPK would be
    // simpler, but every operator command comes this way, and QEMU 7.2 has no IPK.
    "   epsw  %r12, %r0", // extract PSW: its first word
    "   srl   %r12, 16",  // shift right logical
    // Move to the other stack, and take the other key.
    "   lgr   %r15, %r4",
    "   sllg  %r5, %r5, 4", // shift left logical
    "   spka  0(%r5)",
    // Call body(r2: data).
    "   basr  %r14, %r3", // branch and save
    // Take back the first key, and then the first stack with the other registers, and return.
    "   spka  0(%r12)",
    "   lmg   %r6, %r15, {saved_r6}(%r13)", // load multiple
    "   br    %r14",                        // branch to a register
    ".size zarch_call_in_key, . - zarch_call_in_key",
    saved_r6 = const stack::SAVED_R6,
);

unsafe extern "C" {
    /// Calls `body` with PSW key `key`, so that it can store only into frames that have that key.
    ///
    /// # Safety
    /// `stack` must have that key and not be in use, and `data` must be what `body` expects.
    #[link_name = "zarch_call_in_key"]
    pub fn call(data: *const (), body: unsafe extern "C" fn(*const ()), stack: Top, key: usize);
}
