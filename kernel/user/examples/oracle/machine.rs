//! A service call with every register set before it and stored after it.

use core::arch::global_asm;
use core::mem::offset_of;

/// All of a program's registers but the stack pointer, whose loss would show by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Registers {
    /// General registers 0 to 14.
    pub general: [u64; 15],
    /// The floating-point registers.
    pub floating_point: [u64; 16],
    /// The access registers.
    pub access: [u32; 16],
    /// The rounding mode, and the masks and flags of floating-point exceptions.
    pub floating_point_control: u32,
    /// The PSW's condition code and program mask, where IPM (insert program mask) puts them.
    pub program_mask: u32,
}

/// Where a function may save general register `n`, as an offset from its stack pointer.
const fn saved(n: usize) -> usize {
    8 * n
}

// The target has no floating point, so those instructions are written by their operation codes.
global_asm!(
    ".section .text.oracle_call_with_registers, \"ax\"",
    ".globl oracle_call_with_registers",
    // call_with(r2: before, r3: after)
    "oracle_call_with_registers:",
    // Keep the caller's registers, and with them the address for the result.
    "   stmg  %r2, %r15, {saved_r2}(%r15)", // store multiple
    // Load everything. Register 2 points to the values, so the general registers come last.
    ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
    "   .insn rx, 0x68000000, \\n, {floating_point} + 8 * \\n(%r2)", // LD: load floating point
    ".endr",
    "   lam   %a0, %a15, {access}(%r2)",     // load access multiple
    "   .insn s, 0xB29D0000, {control}(%r2)", // LFPC: load floating-point control
    "   l     %r1, {program_mask}(%r2)",     // load
    "   spm   %r1",                          // set program mask
    "   lmg   %r0, %r14, {general}(%r2)",    // load multiple
    // Count register 13 down to zero, so that interruptions come with all of these live.
    "2: brctg %r13, 2b", // branch relative on count
    // Call the service whose number is the last byte of register 14. EXRL (execute relative long)
    // runs the SVC below, with that byte in place of its 0.
    "   exrl  %r14, 3f",
    // Store everything. Register 1 is put aside, where register 2 was, and then points to the
    // result.
    "   stg   %r1, {saved_r2}(%r15)", // store
    "   lg    %r1, {saved_r3}(%r15)", // load
    "   stmg  %r0, %r14, {general}(%r1)",
    "   mvc   {general} + 8(8,%r1), {saved_r2}(%r15)", // move characters: the true register 1
    "   lghi  %r2, 0",                                 // load halfword immediate
    "   ipm   %r2",
    "   st    %r2, {program_mask}(%r1)",
    ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
    "   .insn rx, 0x60000000, \\n, {floating_point} + 8 * \\n(%r1)", // STD: store floating point
    ".endr",
    "   stam  %a0, %a15, {access}(%r1)",      // store access multiple
    "   .insn s, 0xB29C0000, {control}(%r1)", // STFPC: store floating-point control
    // Load the caller's registers, and return.
    "   lmg   %r6, %r15, {saved_r6}(%r15)",
    "   br    %r14", // branch to a register
    "3: svc   0",
    saved_r2 = const saved(2),
    saved_r3 = const saved(3),
    saved_r6 = const saved(6),
    general = const offset_of!(Registers, general),
    floating_point = const offset_of!(Registers, floating_point),
    access = const offset_of!(Registers, access),
    control = const offset_of!(Registers, floating_point_control),
    program_mask = const offset_of!(Registers, program_mask),
);

unsafe extern "C" {
    /// Loads `before`, loops as often as register 13 says, calls the service that register 14
    /// names, and stores the registers in `after`.
    ///
    /// # Safety
    /// The service may store wherever the registers tell it to.
    #[link_name = "oracle_call_with_registers"]
    pub fn call_with(before: &Registers, after: &mut Registers);
}
