//! Updates of shared storage by a named instruction, interlocked or not.
//!
//! An update is *interlocked*, or atomic, if no other CPU can store between its fetch and its
//! store. Ordinary code uses `core::sync::atomic`. These are for code whose point is which
//! instruction runs: experiments on what the machine guarantees, and recovery, which needs two
//! stores in one instruction.

use core::arch::asm;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

/// Fetches a byte and stores it back with `BITS` on, by OI (OR immediate). Though one instruction,
/// it is not interlocked on System/370, nor on later machines without facility 52.
#[inline]
pub fn or_immediate<const BITS: u8>(byte: &AtomicU8) {
    // SAFETY: a load and a store of an atomic byte.
    unsafe { asm!("oi 0({}), {}", in(reg_addr) byte, const BITS, options(nostack)) };
}

/// As [`or_immediate`], but keeping only `BITS`, by NI (AND immediate).
#[inline]
pub fn and_immediate<const BITS: u8>(byte: &AtomicU8) {
    // SAFETY: a load and a store of an atomic byte.
    unsafe { asm!("ni 0({}), {}", in(reg_addr) byte, const BITS, options(nostack)) };
}

/// Adds one in three instructions, between which another CPU's update can be lost.
#[inline]
pub fn load_add_store(word: &AtomicU32) {
    // SAFETY: a load and a store of an atomic word.
    unsafe {
        asm!(
            "l {value}, 0({word})",  // load
            "ahi {value}, 1",        // add halfword immediate
            "st {value}, 0({word})", // store
            value = out(reg) _,
            word = in(reg_addr) word,
            options(nostack),
        );
    }
}

/// Adds one as [`load_add_store`] does, but stores by CS (compare and swap), so no update is lost.
#[inline]
pub fn load_add_swap(word: &AtomicU32) {
    // SAFETY: a load and an interlocked update of an atomic word.
    unsafe {
        asm!(
            "l {old}, 0({word})",
            "2: lr {new}, {old}", // load from a register
            "ahi {new}, 1",
            // Store `new` if the word is still `old`. If it is not, load it into `old`.
            "cs {old}, {new}, 0({word})",
            "jne 2b", // jump if it was not equal
            old = out(reg) _,
            new = out(reg) _,
            word = in(reg_addr) word,
            options(nostack),
        );
    }
}

/// Sets the byte to all ones by TS (test and set), which is interlocked. Returns what its leftmost
/// bit was, so 0 means that the caller has won it.
#[inline]
pub fn test_and_set(byte: &AtomicU8) -> u8 {
    let ipm: u32;
    // SAFETY: an interlocked update of an atomic byte.
    unsafe { asm!("ts 0({})", "ipm {}", in(reg_addr) byte, lateout(reg) ipm, options(nostack)) };
    crate::condition_code(ipm)
}

/// Stores `new` if the word still holds `old`, and tells whether it did, by CS (compare and swap),
/// which is interlocked.
#[inline]
pub fn compare_and_swap(word: &AtomicU32, old: u32, new: u32) -> bool {
    let found: u32;
    // SAFETY: an interlocked update of an atomic word.
    unsafe {
        asm!("cs {}, {}, 0({})", inout(reg) old => found, in(reg) new, in(reg_addr) word,
            options(nostack));
    }
    found == old
}

/// As [`compare_and_swap`], for two words at once, by CDS (compare double and swap).
#[inline]
pub fn compare_double_and_swap(pair: &AtomicU64, old: [u32; 2], new: [u32; 2]) -> bool {
    let (left, right): (u32, u32);
    // SAFETY: an interlocked update of an atomic doubleword.
    unsafe {
        // Each operand is a pair of registers: 2 and 3 for the old words, 4 and 5 for the new.
        asm!("cds %r2, %r4, 0({})", in(reg_addr) pair, inout("r2") old[0] => left,
            inout("r3") old[1] => right, in("r4") new[0], in("r5") new[1], options(nostack));
    }
    [left, right] == old
}

/// If `word` holds `old`, stores `new` there and `value` in `second`. Returns what `word` held.
///
/// It is one instruction, CSST (compare and swap and store), so a CPU that fails has made both
/// stores or neither. The kernel uses that to do a thing and record it as done.
#[inline]
pub fn swap_and_store(word: &AtomicU64, old: u64, new: u64, second: &AtomicU64, value: u64) -> u64 {
    const DOUBLEWORD: u64 = 1;
    // SAFETY: both are atomic doublewords.
    unsafe { csst(DOUBLEWORD, word.as_ptr().expose_provenance(), old, new, second, value) }
}

/// As [`swap_and_store`], for the word of four bytes at `address`.
///
/// # Safety
/// The word must be aligned and mapped, and must not be in use by Rust code.
#[inline]
pub unsafe fn swap_word_and_store(
    address: usize,
    old: u32,
    new: u32,
    second: &AtomicU64,
    value: u64,
) -> u32 {
    const WORD: u64 = 0;
    // A new word is the left half of its doubleword in the instruction's list.
    let new = u64::from(new) << 32;
    // SAFETY: the caller vouches that the word is aligned, mapped and not in use by Rust code.
    unsafe { csst(WORD, address, old.into(), new, second, value) as u32 }
}

/// Runs CSST. `size` is the instruction's code for the size of the operand at `first`.
///
/// # Safety
/// That operand must be aligned and mapped, and either atomic or not in use by Rust code.
#[inline]
unsafe fn csst(size: u64, first: usize, old: u64, new: u64, second: &AtomicU64, value: u64) -> u64 {
    /// The instruction finds both new values in a list, whose address is in register 1.
    #[repr(C, align(16))]
    struct List([u64; 4]);
    const STORE_A_DOUBLEWORD: u64 = 3 << 8;

    let list = List([new, 0, value, 0]);
    let found;
    // SAFETY: the caller vouches for the first operand, and the second is atomic.
    unsafe {
        // Register 0 gives the sizes of the two operands.
        asm!("csst 0({first}), 0({second}), {old}",
            first = in(reg_addr) first, second = in(reg_addr) second, old = inout(reg) old => found,
            in("r0") STORE_A_DOUBLEWORD | size, in("r1") &list, options(nostack));
    }
    found
}
