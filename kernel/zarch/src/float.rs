//! The floating-point and access registers, which compiled kernel code never touches.
//!
//! An interruption therefore need not save them. They are saved only when one program's must make
//! way for another's. Access registers choose among address spaces, and Linux's ABI keeps the
//! thread pointer in them.
//!
//! The kernel is built without floating point, so its assembler does not know those instructions.
//! They are written with `.insn`, by format and operation code.

use core::arch::asm;
use core::mem::offset_of;

/// The assembly that stores all these registers, at three offsets from the register `$base`.
#[rustfmt::skip]
macro_rules! store {
    ($floating:literal, $access:literal, $control:literal, $base:literal) => {
        concat!(
            // STD (store a floating-point register), repeated for each of the 16.
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n",
            ".insn rx, 0x60000000, \\n, ", $floating, " + 8 * \\n(", $base, ")\n",
            ".endr\n",
            // STAM (store access multiple).
            "stam %a0, %a15, ", $access, "(", $base, ")\n",
            // STFPC (store the floating-point control register).
            ".insn s, 0xB29C0000, ", $control, "(", $base, ")",
        )
    };
}

/// The assembly that loads what `store!` stored.
#[rustfmt::skip]
macro_rules! load {
    ($floating:literal, $access:literal, $control:literal, $base:literal) => {
        concat!(
            // LD (load a floating-point register), repeated for each of the 16.
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n",
            ".insn rx, 0x68000000, \\n, ", $floating, " + 8 * \\n(", $base, ")\n",
            ".endr\n",
            // LAM (load access multiple).
            "lam %a0, %a15, ", $access, "(", $base, ")\n",
            // LFPC (load the floating-point control register).
            ".insn s, 0xB29D0000, ", $control, "(", $base, ")",
        )
    };
}
pub(crate) use {load, store};

/// A copy of a program's floating-point and access registers. To store or load one, control
/// register 0 must allow all sixteen floating-point registers.
#[repr(C)]
pub struct Registers {
    pub(crate) floating_point: [u64; 16],
    pub(crate) access: [u32; 16],
    /// The floating-point control register: the rounding mode, and exception masks and flags.
    pub(crate) control: u32,
}

impl Registers {
    /// Every register zero.
    pub const ZERO: Self = Self { floating_point: [0; _], access: [0; _], control: 0 };

    /// Copies this CPU's registers into `self`.
    #[inline]
    pub fn store(&mut self) {
        // SAFETY: it stores only into `self`.
        unsafe {
            asm!(
                store!("{floating_point}", "{access}", "{control}", "%r1"),
                floating_point = const offset_of!(Self, floating_point),
                access = const offset_of!(Self, access),
                control = const offset_of!(Self, control),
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
                load!("{floating_point}", "{access}", "{control}", "%r1"),
                floating_point = const offset_of!(Self, floating_point),
                access = const offset_of!(Self, access),
                control = const offset_of!(Self, control),
                in("r1") self,
                options(nostack),
            );
        }
    }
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
