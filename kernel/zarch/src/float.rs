//! The floating-point, vector and access registers, which compiled kernel code never touches.
//!
//! An interruption therefore need not save them. They are saved only when one program's must make
//! way for another's. Access registers choose among address spaces, and Linux's ABI keeps the
//! thread pointer in them.
//!
//! Machines from the z13 on have 32 vector registers, of 16 bytes. The 16 floating-point registers
//! are then the left halves of the first 16 of those. Two instructions save all the vectors, where
//! the floating-point registers take sixteen. So the kernel does not ask who uses them.
//!
//! The kernel is built without floating point, so its assembler does not know those instructions.
//! They are written with `.insn`, by format and operation code, or else as halfwords.

use crate::control;
use crate::lowcore::{self, Lowcore};
use core::arch::asm;
use core::mem::offset_of;

/// The number of the vector facility, in the machine's list of what it has.
const VECTOR_FACILITY: usize = 129;

/// The bits of the floating-point control that every machine has: its masks, flags and rounding modes.
pub const CONTROL_BITS: u32 = 0xF8F8_0073;

/// The assembly that stores all these registers as a [`Registers`], at the offset `{float}` from
/// the general register with the number `$base`. It changes the condition code.
#[rustfmt::skip]
macro_rules! store {
    ($base:literal) => {
        concat!(
            // If the machine has no vectors, jump to label 8.
            "cli {has_vectors}, 0\n",
            "je 8f\n",
            // VSTM (vector store multiple), for registers 0 to 15 and then 16 to 31. The second
            // halfword has the base and the offset. The C adds 16 to both registers' numbers.
            ".short 0xE70F, 0x1000 * ", $base, " + {float}, 0x003E\n",
            ".short 0xE70F, 0x1000 * ", $base, " + {float} + 16 * 16, 0x0C3E\n",
            "j 9f\n",
            // STD (store a floating-point register), repeated for each of the 16.
            "8:\n",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n",
            ".insn rx, 0x60000000, \\n, {float} + 16 * \\n(", $base, ")\n",
            ".endr\n",
            // STAM (store access multiple).
            "9: stam %a0, %a15, {float} + {access}(", $base, ")\n",
            // STFPC (store the floating-point control register).
            ".insn s, 0xB29C0000, {float} + {float_control}(", $base, ")",
        )
    };
}

/// The assembly that loads what `store!` stored.
#[rustfmt::skip]
macro_rules! load {
    ($base:literal) => {
        concat!(
            // If the machine has no vectors, jump to label 8.
            "cli {has_vectors}, 0\n",
            "je 8f\n",
            // VLM (vector load multiple), for registers 0 to 15 and then 16 to 31.
            ".short 0xE70F, 0x1000 * ", $base, " + {float}, 0x0036\n",
            ".short 0xE70F, 0x1000 * ", $base, " + {float} + 16 * 16, 0x0C36\n",
            "j 9f\n",
            // LD (load a floating-point register), repeated for each of the 16.
            "8:\n",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n",
            ".insn rx, 0x68000000, \\n, {float} + 16 * \\n(", $base, ")\n",
            ".endr\n",
            // LAM (load access multiple).
            "9: lam %a0, %a15, {float} + {access}(", $base, ")\n",
            // LFPC (load the floating-point control register).
            ".insn s, 0xB29D0000, {float} + {float_control}(", $base, ")",
        )
    };
}
pub(crate) use {load, store};

/// A copy of a program's floating-point, vector and access registers. To store or load one, control
/// register 0 must allow all sixteen floating-point registers, and any vector registers.
#[repr(C)]
pub struct Registers {
    /// The two halves of each vector register. Without the facility, only the left halves of the
    /// first 16 are used, for the floating-point registers.
    pub vectors: [[u64; 2]; 32],
    /// The access registers.
    pub access: [u32; 16],
    /// The floating-point control register: the rounding mode, and exception masks and flags.
    pub control: u32,
}

impl Registers {
    /// Every register zero.
    pub const ZERO: Self = Self { vectors: [[0; 2]; _], access: [0; _], control: 0 };

    // The offsets that `store!` and `load!` need.
    pub(crate) const ACCESS: usize = offset_of!(Self, access);
    pub(crate) const CONTROL: usize = offset_of!(Self, control);

    /// Copies this CPU's registers into `self`.
    #[inline]
    pub fn store(&mut self) {
        // SAFETY: it stores only into `self`.
        unsafe {
            asm!(
                store!(1),
                float = const 0,
                access = const Self::ACCESS,
                float_control = const Self::CONTROL,
                has_vectors = const lowcore::HAS_VECTORS,
                in("r1") self,
                options(nostack),
            );
        }
    }

    /// Loads this CPU's registers from `self`.
    #[inline]
    pub fn load(&self) {
        // SAFETY: compiled code keeps nothing in these registers.
        unsafe {
            asm!(
                load!(1),
                float = const 0,
                access = const Self::ACCESS,
                float_control = const Self::CONTROL,
                has_vectors = const lowcore::HAS_VECTORS,
                in("r1") self,
                options(nostack),
            );
        }
    }
}

/// Has a CPU that uses `area` store and load the vector registers too, if the machine has them.
pub fn install(area: Lowcore) {
    let has_vectors = control::has_facility(VECTOR_FACILITY);
    area.field(lowcore::HAS_VECTORS).write(u8::from(has_vectors));
}

/// Whether the vector registers are kept, so that programs may use them.
pub fn has_vectors() -> bool {
    Lowcore::OWN.field::<u8>(lowcore::HAS_VECTORS).read() != 0
}

/// This CPU's floating-point control register (FPC).
pub fn control() -> u32 {
    let mut value = 0u32;
    // SAFETY: STFPC stores only that word.
    unsafe { asm!(".insn s, 0xB29C0000, 0({})", in(reg_addr) &raw mut value, options(nostack)) };
    value
}

/// Sets the FPC. A value with a reserved bit on is a program check.
pub fn set_control(value: u32) {
    // SAFETY: LFPC only fetches that word, and compiled code does no floating point.
    unsafe { asm!(".insn s, 0xB29D0000, 0({})", in(reg_addr) &raw const value, options(nostack)) };
}

/// Makes the program check with this `code` look the same, whether a vector instruction or an older
/// one has done the arithmetic that trapped. Returns the code, and leaves the reason in the FPC.
///
/// A compiler for z13 uses vector instructions even for single numbers. Those have an interruption
/// code of their own, and number the reasons differently.
pub fn as_data_exception(code: u16) -> u16 {
    const DATA: u16 = 0x07;
    const VECTOR_PROCESSING: u16 = 0x1B;
    if code != VECTOR_PROCESSING {
        return code;
    }
    let [masks, flags, element_and_reason, rounding] = control().to_be_bytes();
    // The reasons 1 to 5, from invalid operation to inexact result, become one bit each.
    let reason = 0x100u32 >> (element_and_reason & 0x0F);
    set_control(u32::from_be_bytes([masks, flags, reason as u8, rounding]));
    DATA
}

/// Sets the thread pointer of Linux's ABI, whose halves are in access registers 0 and 1.
pub fn set_thread_pointer(pointer: u64) {
    // SAFETY: LAM only fetches the two words, and compiled code keeps nothing in these registers.
    unsafe { asm!("lam %a0, %a1, 0({})", in(reg_addr) &raw const pointer, options(nostack)) };
}

/// Gives `a * b + c` by MADBR (multiply and add), which must round only once. The numbers are the
/// bits of doubles. It changes floating-point registers 0, 2 and 4, and control register 0 must
/// allow all sixteen.
pub fn multiply_and_add(a: u64, b: u64, c: u64) -> u64 {
    let mut numbers = [c, a, b];
    // SAFETY: it uses only `numbers`, and registers in which compiled code keeps nothing.
    unsafe {
        asm!(
            ".insn rx, 0x68000000, 0, 0({0})",  // LD: c
            ".insn rx, 0x68000000, 2, 8({0})",  // LD: a
            ".insn rx, 0x68000000, 4, 16({0})", // LD: b
            ".long 0xB31E0024",                 // MADBR 0,2,4
            ".insn rx, 0x60000000, 0, 0({0})",  // STD: the result
            in(reg_addr) numbers.as_mut_ptr(),
            options(nostack),
        );
    }
    numbers[0]
}
