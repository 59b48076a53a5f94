//! Executes instructions that Hercules 3.13 gets wrong, and returns how many give a wrong result.
//!
//! It is the sweep's program for the kernel's search and its traps. So its code is reached in each of
//! the ways that a compiler has: by a call, a pointer, a table of jumps and an EXECUTE.
#![no_std]
#![no_main]

use core::arch::global_asm;
use core::hint::black_box;

// Each routine has its operands in registers 2 to 4, and gives its result in register 2. The target
// has no floating point, so those instructions are written by format and operation code.
global_asm!(
    ".macro routine name",
    ".globl \\name",
    "\\name:",
    "   .insn rre, 0xB3C10000, 0, %r2", // LDGR: load a floating-point register from a general one
    "   .insn rre, 0xB3C10000, 2, %r3",
    "   .insn rre, 0xB3C10000, 4, %r4",
    ".endm",
    ".macro give_float",
    "   .insn rre, 0xB3CD0000, %r2, 0", // LGDR: the reverse
    "   br    %r14",
    ".endm",
    ".text",
    // The unwind table lists this one.
    ".cfi_sections .eh_frame",
    ".cfi_startproc",
    "routine multiply_add",
    "   bcr   15, 0",
    "   .long 0xB31E0024", // MADBR 0,2,4
    "   give_float",
    ".cfi_endproc",
    // This one's operand is in storage, and is short.
    "routine multiply_add_short",
    "   stg   %r4, 48(%r15)",
    "   .short 0xED20, 0xF030, 0x000E", // MAEB 0,2,48(15)
    "   give_float",
    // Register 5 chooses the instruction.
    "routine convert",
    "   larl  %r1, 1f",
    "   sllg  %r5, %r5, 3",
    "   ag    %r1, 0(%r5, %r1)",
    "   br    %r1",
    "2: .long 0xB35F1000", // FIDBRA 0,1,0,0: round, with a half away from zero
    "   give_float",
    "3: .long 0xB3A91020", // CGDBRA 2,1,0,0: the same to an integer
    "   br    %r14",
    "4: .long 0xB3AD5020", // CLGDBR 2,5,0,0: to an unsigned integer
    "   br    %r14",
    "5: .long 0xB3A10002", // CDLGBR 0,0,2,0: from one
    "   give_float",
    "6: .long 0xB3445000", // LEDBRA 0,5,0,0: shorten, toward zero
    "   give_float",
    "7: .long 0xB3A55002", // CDGBRA 0,5,2,0: from a signed integer, toward zero
    "   give_float",
    "8: .long 0xB3471000", // FIXBRA 0,1,0,0: round an extended number
    "   give_float",
    "9: exrl  0, 10f",
    "   br    %r14",
    "10: .short 0xEC23, 0x003F, 0x0859", // RISBGN 2,3,0,63,8
    "11: exrl 0, 12f",
    "   br    %r14",
    "12: bcr  14, 0",
    ".section .rodata",
    ".balign 8",
    "1: .quad 2b - 1b, 3b - 1b, 4b - 1b, 5b - 1b, 6b - 1b, 7b - 1b, 8b - 1b, 9b - 1b, 11b - 1b",
    // Swaps 1 and 2 into the 16 bytes at register 2, if those are zeros.
    ".text",
    ".globl swap_pair",
    "swap_pair:",
    "   lghi  %r0, 0",
    "   lghi  %r1, 0",
    "   lghi  %r4, 1",
    "   lghi  %r5, 2",
    "   cdsg  %r0, %r4, 0(%r2)",
    "   br    %r14",
);

// SAFETY: these use only their operands, and registers that a caller does not keep.
unsafe extern "C" {
    safe fn multiply_add(addend: u64, a: u64, b: u64) -> u64;
    safe fn multiply_add_short(addend: u64, a: u64, b: u64) -> u64;
    safe fn convert(first: u64, second: u64, unused: u64, which: u64) -> u64;
    safe fn swap_pair(pair: &mut Pair);
}

#[repr(C, align(16))]
struct Pair([u64; 2]);

const fn long(number: f64) -> u64 {
    number.to_bits()
}

const fn short(number: f32) -> u64 {
    (number.to_bits() as u64) << 32
}

const TINY: f64 = 1.0 / (1 << 30) as f64;
const SIGNALLING: u64 = 0x7FF0_0000_0000_0001;

/// The addend, the two factors, and the result. The later ones are beyond the kernel's shortcut.
const LONG_SUMS: [[u64; 4]; 7] = [
    [long(-1.0), long(1.0 + TINY), long(1.0 - TINY), long(-TINY * TINY)],
    [long(1.0), long(2.0), long(3.0), long(7.0)],
    [1, long(1.5), long(2.0), long(3.0)],
    [long(-0.0), 3, long(0.5), 2],
    [1 | 1 << 63, 1, long(1.0), 0],
    [long(1.0), long(f64::MAX), long(2.0), long(f64::INFINITY)],
    [long(1.0), SIGNALLING, long(1.0), SIGNALLING | 1 << 51],
];
const SHORT_SUMS: [[u64; 4]; 2] =
    [[short(1.0), short(2.0), short(3.0), short(7.0)], [0, 3 << 32, short(0.5), 2 << 32]];
/// Which conversion, its two operands, and its result.
const CONVERSIONS: [[u64; 4]; 13] = [
    [0, long(2.5), 0, long(3.0)],
    [0, 1, 0, 0],
    [1, long(-2.5), 0, -3i64 as u64],
    [1, long(1e30), 0, i64::MAX as u64],
    [2, long(2.5), 0, 2],
    [2, long(-2.5), 0, 0],
    [3, 0x8000_0000_0000_0401, 0, 0x43E0_0000_0000_0001],
    [4, long(1.0 + TINY), 0, short(1.0) | long(1.0 + TINY) as u32 as u64],
    [4, long(f64::MIN_POSITIVE), 0, 0],
    [5, i64::MAX as u64, 0, 0x43DF_FFFF_FFFF_FFFF],
    [6, 0x4000_4000_0000_0000, 0, 0x4000_8000_0000_0000],
    [7, 0, 1, 0x100],
    [8, 5, 0, 5],
];

vs2mp_user::main!(|_| {
    let by_pointer: extern "C" fn(u64, u64, u64) -> u64 = black_box(multiply_add_short);
    let mut wrong = 0;
    for [addend, a, b, result] in LONG_SUMS {
        wrong += u32::from(multiply_add(addend, a, b) != result);
    }
    for [addend, a, b, result] in SHORT_SUMS {
        wrong += u32::from(by_pointer(addend, a, b) != result);
    }
    for [which, first, second, result] in CONVERSIONS {
        wrong += u32::from(convert(first, second, 0, which) != result);
    }
    let mut pair = Pair([0; 2]);
    swap_pair(&mut pair);
    wrong + u32::from(pair.0 != [1, 2])
});
