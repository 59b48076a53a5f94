//! A tiny user's program, which runs in problem state, for experiments on storage.
//!
//! It can be loaded at any address. Its loader puts four doublewords after its [code]: a
//! [`Command`], an address or a length, a value, and a pause in microseconds.

use core::arch::global_asm;

/// What the program is to do.
#[derive(Clone, Copy)]
pub enum Command {
    /// Pauses, and exits with the word at the address.
    Fetch,
    /// Stores the value at the address, and goes on as for `Fetch`.
    Store,
    /// Gets that much storage, numbers each page, pauses, and exits with how many of them it finds
    /// right.
    Sweep,
    /// Has SVC 35 write the four bytes at the address.
    Write,
}

/// The size of the four doublewords that follow the code.
pub const PARAMETER_BYTES: usize = 32;

// The system calls that it makes, by the instruction SVC. Each has its first argument and its
// result in register 2.
const EXIT: u8 = 3;
const GETMAIN: u8 = 4;
const WRITE_TO_OPERATOR: u8 = 35;
const SLEEP: u8 = 47;

global_asm!(
    // To the kernel these instructions are only data, which it copies into an address space.
    ".section .rodata.demo_subject, \"a\"",
    ".balign 8",
    ".globl demo_subject, demo_subject_end",
    "demo_subject:",
    // Load the parameters: r6 the command, r7 the address or length, r8 the value, r9 the pause.
    "   larl  %r1, demo_subject_end", // load address relative long
    "   lmg   %r6, %r9, 0(%r1)",       // load multiple
    "   cije  %r6, {sweep}, 3f",       // compare immediate, and jump if equal
    "   cije  %r6, {write}, 7f",
    "   cije  %r6, {fetch}, 2f",
    // Store: put the value at the address, and go on.
    "   st    %r8, 0(%r7)", // store a word
    // Fetch: pause, and exit with the word at the address.
    "2: lgr   %r2, %r9", // load from a register
    "   svc   {sleep}",
    "   llgf  %r2, 0(%r7)", // load logical: a word, into 64 bits
    "   svc   {exit}",
    // Sweep: get the storage, and keep its address in r10.
    "3: lgr   %r2, %r7",
    "   lghi  %r3, 0", // load halfword immediate
    "   svc   {getmain}",
    "   lgr   %r10, %r2",
    "   lghi  %r2, 0",
    // From the last page down, with its offset in r11, put that offset near the start of each
    // page, and the value at its end.
    "   lay   %r11, -{page}(%r7)", // load address: r7 less a page
    "4: stg   %r11, 8(%r11,%r10)", // store, at the sum of two registers and 8
    "   stg   %r8, {page} - 8(%r11,%r10)",
    "   aghi  %r11, -{page}", // add halfword immediate
    "   jhe   4b",            // jump if high or equal: not negative
    // Pause, which leaves zero in r2.
    "   lgr   %r2, %r9",
    "   svc   {sleep}",
    // From the first page up, count in r2 those that still have both, and exit with the count.
    "   lghi  %r11, 0",
    "5: cg    %r11, 8(%r11,%r10)", // compare
    "   jne   6f",                 // jump if not equal
    "   cg    %r8, {page} - 8(%r11,%r10)",
    "   jne   6f",
    "   aghi  %r2, 1",
    "6: aghi  %r11, {page}",
    "   cgrjl %r11, %r7, 5b", // compare registers, and jump if low
    "   svc   {exit}",
    // Write: have the kernel write the four bytes at the address, and exit.
    "7: lgr   %r2, %r7",
    "   lghi  %r3, 4",
    "   svc   {write_to_operator}",
    "   svc   {exit}",
    ".balign 8",
    "demo_subject_end:",
    fetch = const Command::Fetch as u8,
    sweep = const Command::Sweep as u8,
    write = const Command::Write as u8,
    page = const zarch::dat::PAGE,
    exit = const EXIT,
    getmain = const GETMAIN,
    write_to_operator = const WRITE_TO_OPERATOR,
    sleep = const SLEEP,
);

unsafe extern "C" {
    safe static demo_subject: u8;
    safe static demo_subject_end: u8;
}

/// The program's instructions, which the parameters must follow.
pub fn code() -> &'static [u8] {
    let start = &raw const demo_subject;
    let end = &raw const demo_subject_end;
    // SAFETY: the two labels bound the constant bytes above.
    unsafe { core::slice::from_raw_parts(start, end.addr() - start.addr()) }
}
