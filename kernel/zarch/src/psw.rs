//! The program status word (PSW): the register that says what a CPU is doing.
//!
//! It holds the address of the next instruction, and a mask that says which interruptions may come,
//! whether addresses are translated and whether the code is privileged. Loading a PSW changes all
//! of those at once. That is how a CPU enters a handler, returns from one, and goes to sleep.

use core::arch::asm;
use core::fmt;
use core::mem::offset_of;

/// The bit for I/O interruptions in the PSW's first byte, which IBM calls the system mask.
const IO_BIT: u8 = (Mask::IO.bits() >> 56) as u8;
/// The bit for external interruptions in the same byte.
pub(crate) const EXTERNAL_BIT: u8 = (Mask::EXTERNAL.bits() >> 56) as u8;

bitflags::bitflags! {
    /// The first doubleword of a PSW: the CPU's modes, and the interruptions that it allows.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    #[repr(transparent)]
    pub struct Mask: u64 {
        /// Dynamic address translation is on, so addresses are virtual.
        const DAT = 1 << 58;
        /// Devices may interrupt.
        const IO = 1 << 57;
        /// Timers, other CPUs and the service processor may interrupt.
        const EXTERNAL = 1 << 56;
        /// The machine may interrupt to report damage, or a change among its devices.
        const MACHINE_CHECK = 1 << 50;
        /// The CPU runs no instructions, and waits for an interruption.
        const WAIT = 1 << 49;
        /// User mode, in which privileged instructions are refused.
        const PROBLEM_STATE = 1 << 48;
        /// Addresses are translated by the tables that control register 13 names, which are the
        /// kernel's, rather than by those of control register 1.
        const HOME_SPACE = 3 << 46;
        /// Addresses have 64 bits, rather than 24 or 31.
        const ADDRESSING_64 = 3 << 31;
    }
}

impl Mask {
    /// The PSW key, which decides what storage the code may use. See [`crate::key`].
    pub const fn key(self) -> u8 {
        (self.bits() >> 52) as u8 & 15
    }

    /// This mask with `key` as its PSW key. Its key must have been 0, since the bits are only
    /// turned on.
    pub const fn with_key(self, key: u8) -> Self {
        Self::from_bits_retain(self.bits() | (key as u64 & 15) << 52)
    }
}

/// A program status word, as it lies in storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Psw {
    /// The CPU's modes, and the interruptions that it allows.
    pub mask: Mask,
    /// The address of the next instruction. In a disabled wait, a code for the operator.
    pub address: u64,
}

impl Psw {
    /// A PSW of all zeros, to fill a place that has no real one yet.
    pub const ZERO: Self = Self { mask: Mask::empty(), address: 0 };

    /// A PSW for 64-bit code at `address`.
    pub const fn new(mask: Mask, address: usize) -> Self {
        Self { mask: mask.union(Mask::ADDRESSING_64), address: address as u64 }
    }

    /// A wait that only a restart ends, showing `code` to the operator.
    #[inline(always)] // For `halt`.
    pub const fn disabled_wait(code: u16) -> Self {
        Self::new(Mask::WAIT, code as usize)
    }

    /// Makes this the current PSW, by LPSWE (load PSW extended).
    ///
    /// # Safety
    /// The code at its address must be fit to run under its mask, with the registers as they are.
    #[inline(always)] // For `halt`.
    pub unsafe fn load(&self) -> ! {
        // SAFETY: the caller vouches for the code that this PSW runs.
        unsafe { asm!("lpswe 0({})", in(reg_addr) self, options(noreturn)) }
    }
}

impl fmt::Display for Psw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016X} {:016X}", self.mask.bits(), self.address)
    }
}

/// Ends this CPU's work in a disabled wait, showing `code` to the operator.
#[inline(always)] // A dump finds the calls that led here only if this is inlined.
pub fn halt(code: u16) -> ! {
    // SAFETY: a wait PSW runs no code.
    unsafe { Psw::disabled_wait(code).load() }
}

/// Replaces the PSW's mask and carries on with the next instruction.
///
/// # Safety
/// What the mask enables must be set up, and no code on this CPU may be
/// relying on what it changes.
pub unsafe fn set_mask(mask: Mask) {
    let mut psw = Psw::new(mask, 0);
    // SAFETY: the PSW addresses the label; the caller vouches for the mask.
    unsafe {
        asm!(
            // Put the address of the label below in the new PSW.
            "larl {next}, 2f",              // load address relative long
            "stg {next}, {address}({psw})", // store
            // Load the PSW, which changes the mask and branches to the label.
            "lpswe 0({psw})",
            "2:",
            psw = in(reg_addr) &mut psw,
            next = out(reg) _,
            address = const offset_of!(Psw, address),
        );
    }
}

/// The current PSW's mask, by EPSW (extract PSW). Only the bits that [`Mask`] names are kept, so
/// the key is left out.
pub fn mask() -> Mask {
    let (high, low): (u32, u32);
    // SAFETY: EPSW only reads the PSW.
    unsafe { asm!("epsw {}, {}", out(reg) high, out(reg_addr) low, options(nostack)) };
    Mask::from_bits_truncate(u64::from(high) << 32 | u64::from(low))
}

/// The address of this instruction.
#[inline(always)]
pub fn address() -> usize {
    let address;
    // SAFETY: LARL (load address relative long) only sets a register.
    unsafe { asm!("larl {}, .", out(reg) address, options(nomem, nostack)) };
    address
}

/// Masks I/O and external interruptions, and tells whether they were enabled.
#[inline]
pub fn disable() -> bool {
    let mut before = 0u8;
    // SAFETY: STNSM stores one byte, into `before`, and no code is harmed by fewer interruptions.
    unsafe {
        asm!(
            // Store then AND system mask: save the PSW's first byte, and turn bits off in it.
            "stnsm 0({}), {keep}",
            in(reg_addr) &mut before,
            keep = const !(IO_BIT | EXTERNAL_BIT),
            options(nostack),
        );
    }
    before & (IO_BIT | EXTERNAL_BIT) != 0
}

/// Unmasks I/O and external interruptions.
///
/// # Safety
/// Their handlers must be installed, and no code on this CPU may be relying
/// on their being masked.
#[inline]
pub unsafe fn enable() {
    let mut before = 0u8;
    // SAFETY: STOSM stores one byte, into `before`. The caller is ready for interruptions.
    unsafe {
        asm!(
            // Store then OR system mask: save the PSW's first byte, and turn bits on in it.
            "stosm 0({}), {allow}",
            in(reg_addr) &mut before,
            allow = const IO_BIT | EXTERNAL_BIT,
            options(nostack),
        );
    }
}
