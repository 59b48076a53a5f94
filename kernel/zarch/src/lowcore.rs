//! The prefix area, or lowcore: real addresses 0-0x1FFF, of which each CPU has its own.
//!
//! An interruption stores its PSW at a fixed low address, so two CPUs cannot share those addresses.
//! Each CPU therefore has a *prefix register*, which names a block of 8K. For that CPU alone, the
//! block changes places with the first 8K of storage. An address is *real* before this swap, and
//! *absolute* after it:
//!
//! - Real 0-0x1FFF reaches the CPU's own block. That is *forward prefixing*.
//! - The block's own address reaches absolute 0-0x1FFF. That is *reverse prefixing*.
//! - Any other real address is the same absolute address.
//!
//! The hardware owns the area's first 0x200 bytes, and 0x1200-0x13FF. This crate uses 0x200-0x3FF
//! and 0xD00-0xFFF. The [`FREE_BYTES`] from [`FREE`] are the operating system's. VS2 calls the area
//! the PSA, or prefixed save area.

use crate::channel::Subchannel;
use crate::interruption::{Class, Context, SaveArea};
use crate::psw::Psw;
use crate::sigp::Status;
use core::arch::asm;
use core::cell::UnsafeCell;
use core::ptr::NonNull;
use volatile::VolatilePtr;

/// The size of a prefix area, in bytes.
pub const SIZE: usize = 0x2000;
/// The offset at which the operating system's own part of the area begins.
pub const FREE: usize = 0x400;
/// The size of that part.
pub const FREE_BYTES: usize = DETAINED_FLOAT - FREE;

// The fields that the hardware uses, by offset.

/// The cause of the last external interruption: an [`External`].
pub(crate) const EXTERNAL: usize = 0x80;
/// A byte that has the length of the last SVC instruction, under [`LENGTH_BITS`].
const SVC_LENGTH: usize = 0x89;
/// A halfword with that instruction's number.
const SVC_NUMBER: usize = 0x8A;
/// A byte that has the length of the last instruction to fail, under [`LENGTH_BITS`].
const PROGRAM_LENGTH: usize = 0x8D;
/// A halfword that says why it failed.
const PROGRAM_CODE: usize = 0x8E;
/// A doubleword with the page that could not be translated, and flags in its last 12 bits.
const FAILING_PAGE: usize = 0xA8;
/// A word that names the subchannel of the last I/O interruption.
const IO_SUBCHANNEL: usize = 0xB8;
/// The cause of the last machine check. Its first byte has the bits that tell of damage.
pub(crate) const MACHINE_CHECK_CODE: usize = 0xE8;
/// Six PSWs, one for each [`Class`], where an interruption stores the PSW that it found.
pub(crate) const OLD_PSWS: usize = 0x120;
/// Six more, from which an interruption loads the PSW of its handler.
pub(crate) const NEW_PSWS: usize = 0x1A0;
/// In absolute zero, where a CPU that is told to store its status puts it.
const STORED_STATUS: usize = 0x1200;

const LENGTH_BITS: u8 = 0b110;

// The fields that this crate uses.

/// A [`Context`] for each [`SaveArea`].
pub(crate) const SAVE_AREAS: usize = 0x200;
/// A doubleword into which a detained CPU stores the clock. See [`crate::detain`].
pub(crate) const DETAINED_CLOCK: usize = 0x3B0;
/// The PSW that a detained CPU loads if it is taken, and nobody resets it.
pub(crate) const DETAINED_WAIT_PSW: usize = 0x3C0;
/// The PSW by which an interruption in a window goes back.
pub(crate) const WINDOW_PSW: usize = 0x3D0;
/// The PSW that [`crate::park::adopt`] is about to load.
pub(crate) const ADOPTED_PSW: usize = 0x3E0;
/// A copy of [`EXTERNAL`] for the interruption that came in a window, or zeros.
pub(crate) const WINDOW_CAUSE: usize = 0x3F0;
/// A byte that is 1 while [`crate::interruption::window`] is open.
pub(crate) const WINDOW_OPEN: usize = 0x3F8;
/// A byte that is 1 if a machine check has announced a channel report.
pub(crate) const REPORT_NOTE: usize = 0x3F9;
/// A halfword into which code that has no stack stores its CPU's address.
pub(crate) const OWN_ADDRESS: usize = 0x3FA;
/// In absolute zero, the address of the CPU that [`crate::boot::invite`] will let in.
pub(crate) const EXPECTED_ADDRESS: usize = 0x3FC;
/// A byte that is 1 if the machine has vector registers. See [`crate::float`].
pub(crate) const HAS_VECTORS: usize = 0x3FE;
/// The [`crate::float::Registers`] that a detained CPU has stored.
pub(crate) const DETAINED_FLOAT: usize = 0xD00;
/// Registers 1 to 3 as they were at the last restart.
pub(crate) const DETAINED_GENERAL: usize = 0xF80;
/// For each [`Class`], the address of its handler and then that handler's stack pointer.
pub(crate) const HANDLERS: usize = 0xFA0;
/// A doubleword that is left for experiments.
const SPARE: usize = 0x1400;

/// Storage for one CPU's prefix area.
#[repr(C, align(0x2000))]
pub struct PrefixArea(UnsafeCell<[u8; SIZE]>);

// SAFETY: the type gives out only its address, and `Lowcore` reaches the bytes through volatile
// pointers, never through references.
unsafe impl Sync for PrefixArea {}

impl PrefixArea {
    /// An area of zeros. It needs new PSWs before a CPU can use it.
    pub const fn zeroed() -> Self {
        Self(UnsafeCell::new([0; SIZE]))
    }

    /// The area's address, which is the value for a prefix register.
    pub fn address(&self) -> usize {
        self.0.get() as usize
    }
}

/// A prefix area as this CPU's real addresses reach it. Its fields are
/// volatile, since the hardware changes them.
#[derive(Clone, Copy)]
pub struct Lowcore(usize);

/// What the hardware stores for an external interruption.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(8))]
pub struct External {
    /// For a service signal, the address of the request that has ended, and flags.
    pub parameter: u32,
    /// For a signal or a malfunction alert, the address of the CPU that it came from.
    pub source: u16,
    /// The cause, as one of the constants of this type.
    pub code: u16,
}

impl External {
    /// The time-of-day clock has passed the time that this CPU asked for.
    pub const CLOCK_COMPARATOR: u16 = 0x1004;
    /// This CPU's timer has run down.
    pub const CPU_TIMER: u16 = 0x1005;
    /// Another CPU has check-stopped: the hardware has halted it because it is damaged.
    pub const MALFUNCTION_ALERT: u16 = 0x1200;
    /// Another CPU has sent [`Order::EmergencySignal`](crate::sigp::Order::EmergencySignal).
    pub const EMERGENCY_SIGNAL: u16 = 0x1201;
    /// Another CPU has sent [`Order::ExternalCall`](crate::sigp::Order::ExternalCall).
    pub const EXTERNAL_CALL: u16 = 0x1202;
    /// The service processor has finished a request, or has input. See [`crate::sclp`].
    pub const SERVICE_SIGNAL: u16 = 0x2401;
}

impl Lowcore {
    /// The area of whichever CPU is running: forward prefixing.
    pub const OWN: Self = Self(0);

    /// The area at a real address. If that is this CPU's prefix, reverse prefixing makes it
    /// absolute zero.
    ///
    /// # Safety
    /// The 8K there must be set aside as a prefix area.
    pub const unsafe fn at(real: usize) -> Self {
        Self(real)
    }

    /// Absolute zero, by reverse prefixing. Good until this CPU's prefix changes.
    pub fn absolute_zero() -> Self {
        Self(prefix())
    }

    /// The field of type `T` at `offset`, which must be one of the offsets that this crate names.
    #[inline]
    pub(crate) fn field<T>(self, offset: usize) -> VolatilePtr<'static, T> {
        // SAFETY: callers pass a field's offset, which is aligned, inside the
        // area and not zero; no reference to the field is ever made.
        unsafe { VolatilePtr::new(NonNull::new_unchecked((self.0 + offset) as *mut T)) }
    }

    /// The cause of the last external interruption.
    #[inline]
    pub fn external(self) -> External {
        let word: u64 = self.field(EXTERNAL).read();
        External { parameter: (word >> 32) as u32, source: (word >> 16) as u16, code: word as u16 }
    }

    /// The number in the last SVC (supervisor call) instruction, which says what service it wants.
    #[inline]
    pub fn svc_number(self) -> u16 {
        self.field(SVC_NUMBER).read()
    }

    /// The length of the instruction that caused the last SVC interruption.
    pub fn svc_length(self) -> u64 {
        (self.field::<u8>(SVC_LENGTH).read() & LENGTH_BITS).into()
    }

    /// The length of the instruction that caused the last program check.
    pub fn program_length(self) -> u64 {
        (self.field::<u8>(PROGRAM_LENGTH).read() & LENGTH_BITS).into()
    }

    /// The subchannel of the last I/O interruption.
    pub fn io_subchannel(self) -> Subchannel {
        Subchannel(self.field(IO_SUBCHANNEL).read())
    }

    /// Tells whether a machine check has announced a channel report since the last call. The report
    /// itself is read by [`crate::channel::take_report`].
    #[inline]
    pub fn take_report_note(self) -> bool {
        let is_noted = self.field::<u8>(REPORT_NOTE).read() != 0;
        if is_noted {
            self.field(REPORT_NOTE).write(0u8);
        }
        is_noted
    }

    /// The cause of the last program check, such as 1 for an invalid operation. The flags that can
    /// accompany the cause are left out.
    pub fn program_code(self) -> u16 {
        self.field::<u16>(PROGRAM_CODE).read() & 0x7F
    }

    /// The address of the page whose translation failed, after a program check for that cause.
    pub fn failing_page(self) -> usize {
        self.field::<usize>(FAILING_PAGE).read() & !0xFFF
    }

    /// Sets the PSW that an interruption of `class` will load.
    ///
    /// # Safety
    /// The PSW must be a wait, or address code that can handle such an interruption on the CPU that
    /// uses this area.
    pub unsafe fn set_new_psw(self, class: Class, psw: Psw) {
        self.field(class.new_psw()).write(psw);
    }

    /// The registers and PSW that the last interruption to use `save_area` put there.
    #[inline]
    pub fn context(self, save_area: SaveArea) -> *mut Context {
        (self.0 + save_area.offset()) as *mut Context
    }

    /// The registers that a CPU stored for the order "stop and store status". They are always put
    /// in absolute zero, so this must be that area.
    pub fn stored_status(self) -> Status {
        self.field(STORED_STATUS).read()
    }

    /// A doubleword that neither the hardware nor this crate uses.
    pub fn spare(self) -> VolatilePtr<'static, u64> {
        self.field(SPARE)
    }
}

/// The address, or number, of the physical CPU that runs this, by STAP (store CPU address).
pub fn cpu_address() -> u16 {
    let mut address = 0u16;
    // SAFETY: STAP stores one halfword, into `address`.
    unsafe { asm!("stap 0({})", in(reg_addr) &mut address, options(nostack)) };
    address
}

/// The absolute address of this CPU's prefix area, by STPX (store prefix).
pub fn prefix() -> usize {
    let mut prefix = 0u32;
    // SAFETY: STPX stores one word, into `prefix`.
    unsafe { asm!("stpx 0({})", in(reg_addr) &mut prefix, options(nostack)) };
    prefix as usize
}

/// Makes `area` this CPU's real addresses 0-0x1FFF, by SPX (set prefix).
///
/// # Safety
/// No other running CPU may have that prefix, and its new PSWs must be set.
pub unsafe fn set_prefix(area: &'static PrefixArea) {
    let prefix = area.address() as u32;
    // SAFETY: the caller vouches that the area is this CPU's alone, and ready for interruptions.
    unsafe { asm!("spx 0({})", in(reg_addr) &prefix, options(nostack)) };
}
