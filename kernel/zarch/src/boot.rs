//! The first instructions of the CPU that does the IPL (initial program load), and of each CPU that
//! it then starts.
//!
//! At IPL a device reads the kernel into *storage*, IBM's word for memory, and one CPU loads the
//! eight bytes at address 0 as its PSW. That leads to `zarch_ipl`, which makes the machine fit to
//! run Rust. The other CPUs, its *peers*, stay stopped until they are [invited](invite) and sent a
//! restart, which leads to `zarch_peer`.
//!
//! The program supplies `extern "C" fn zarch_main() -> !`, and the linker script the symbols that
//! bound its code and its static storage.

use crate::interruption::Class;
use crate::lowcore::{self, Lowcore};
use crate::psw::{Mask, Psw};
use crate::sigp::{Condition, Order};
use crate::stack::{self, Top};
use core::arch::global_asm;
use core::ops::Range;

/// The wait code of a machine that will not switch to z/Architecture.
pub const WRONG_MACHINE: u16 = 0x011;

// The machine starts as its 31-bit predecessor, ESA/390, whose PSW is two words.

/// In the first word: the bit that every valid PSW of ESA/390 has.
const ESA_PSW: u32 = 0x0008_0000;
/// In the first word: the CPU waits.
const ESA_WAIT: u32 = 0x0002_0000;
/// In the second word, of either architecture's PSW: addresses have 31 bits.
const ADDRESSING_31: u32 = 0x8000_0000;

/// The parameter of [`Order::SetArchitecture`] that asks for z/Architecture.
const Z_ARCHITECTURE: u32 = 1;
/// How often that order is given while the answer is "busy".
const TRIES: u32 = 1000;
/// A branch mask has the bits 8, 4, 2 and 1 for condition codes 0 to 3. SIGP's "busy" is code 2.
const UNLESS_BUSY: u8 = 8 | 4 | 1;

/// The value of [`lowcore::EXPECTED_ADDRESS`] while no CPU is invited.
const NOBODY: u16 = u16::MAX;

global_asm!(
    // The linker puts this section at address 0. First comes the PSW that IPL loads.
    ".section .ipl_psw, \"a\"",
    "   .long {esa_psw}, {addressing_31} + zarch_ipl",
    // An image that was copied into a machine in z/Architecture mode starts by the restart key.
    ".org {restart_new_psw}",
    "   .quad {addressing_31}, zarch_ipl",
    //
    // The IPL CPU begins here: disabled, with no stack, and with every other CPU stopped.
    ".section .text.ipl, \"ax\"",
    ".globl zarch_ipl",
    ".type zarch_ipl, @function",
    "zarch_ipl:",
    // Step 1: switch the whole machine to z/Architecture. SIGP (signal processor) takes its
    // parameter from register 1, and puts any reason for a refusal in register 0.
    "   lhi   %r1, {z_architecture}", // load halfword immediate
    "   lhi   %r4, {tries}",
    "2: sigp  %r0, %r0, {set_architecture}",
    "   jz    4f",                // jump if condition code zero: accepted
    "   brc   {unless_busy}, 3f", // branch relative on condition: refused
    "   brct  %r4, 2b",           // branch relative on count: busy, so try again
    // "Invalid parameter" means that the machine is in that mode already, which will do.
    "3: chi   %r0, {invalid_parameter}", // compare halfword immediate
    "   je    4f",                       // jump if equal
    // Any other refusal is the end. Load the wait PSW below.
    "   larl  %r1, 5f", // load address relative long
    "   lpsw  0(%r1)",  // load PSW
    // Step 2: the registers now have 64 bits. Go over to 64-bit addresses too.
    "4: sam64", // set addressing mode
    // Step 3: zero the static storage, which a second IPL finds as the first left it. MVCLE
    // (move long extended) fills the area in registers 2 and 3, an address and a length, from
    // that in 4 and 5. The source is empty, so all is filled with the padding byte, 0.
    "   larl  %r2, zarch_bss_start",
    "   larl  %r3, zarch_bss_end",
    "   sgr   %r3, %r2", // subtract
    "   lghi  %r5, 0",   // load halfword immediate, into 64 bits
    "6: mvcle %r2, %r4, 0",
    "   jo    6b", // jump on condition code 3: it has more to do
    // Step 4: make a stack, and call Rust. The stack grows down from this code, over the channel
    // program that read the kernel in, which has done its work.
    "   larl  %r15, zarch_ipl",
    "   aghi  %r15, -{call_area}", // add halfword immediate
    "   brasl %r14, zarch_main",   // branch relative and save long: a call
    ".size zarch_ipl, . - zarch_ipl",
    ".balign 8",
    "5: .long {esa_psw} + {esa_wait}, {wrong_machine}",
    //
    // A peer begins here, after a reset and a restart. It has no stack, and its prefix is 0, so
    // its low addresses are absolute zero, where `invite` has left what it needs.
    ".globl zarch_peer",
    ".type zarch_peer, @function",
    "zarch_peer:",
    // Step 1: go on only if this is the CPU that was invited. The operator could restart any
    // CPU into this same PSW.
    "   stap  {own_address}",           // store CPU address
    "   llgh  %r2, {own_address}",      // load logical halfword
    "   ch    %r2, {expected_address}", // compare halfword
    "   jne   2f",                      // jump if not equal
    // Step 2: use the invitation up, so that a second restart is turned away.
    "   mvhhi {expected_address}, {nobody}", // move a halfword immediate
    // Step 3: load the entry's address and the stack pointer, and call Rust.
    "   lmg   %r14, %r15, {entry_and_stack}", // load multiple
    "   basr  %r14, %r14",                    // branch and save: a call
    // A CPU that is turned away loads one of the waits that `refuse_strays` has left.
    "2: lpswe {refusal_psw}", // load PSW extended
    ".size zarch_peer, . - zarch_peer",
    // Leave a gap. QEMU takes any flat image for Linux, and stores a command line at 0x10480 to
    // 0x107FF.
    ".org 0x800",
    esa_psw = const ESA_PSW,
    esa_wait = const ESA_WAIT,
    addressing_31 = const ADDRESSING_31,
    restart_new_psw = const Class::Restart.new_psw(),
    z_architecture = const Z_ARCHITECTURE,
    tries = const TRIES,
    set_architecture = const Order::SetArchitecture as u8,
    unless_busy = const UNLESS_BUSY,
    invalid_parameter = const Condition::INVALID_PARAMETER.bits(),
    call_area = const stack::CALL_AREA,
    wrong_machine = const WRONG_MACHINE,
    own_address = const lowcore::OWN_ADDRESS,
    expected_address = const lowcore::EXPECTED_ADDRESS,
    nobody = const NOBODY as i16,
    entry_and_stack = const Class::Restart.handler(),
    refusal_psw = const Class::Program.new_psw(),
);

unsafe extern "C" {
    fn zarch_peer();
    safe static zarch_read_only_start: u8;
    safe static zarch_read_only_end: u8;
    safe static zarch_bss_end: u8;
}

/// The addresses of the program's code and constants, in whole pages.
pub fn read_only() -> Range<usize> {
    &raw const zarch_read_only_start as usize..&raw const zarch_read_only_end as usize
}

/// The address of the first page after the program and its static storage.
pub fn end() -> usize {
    &raw const zarch_bss_end as usize
}

/// Makes absolute zero a dead end: a CPU that is started or restarted after
/// an initial reset, and so has prefix zero, loads a disabled wait with `code`.
pub fn refuse_strays(code: u16) {
    let zero = Lowcore::absolute_zero();
    for class in Class::ALL {
        // SAFETY: a disabled wait runs nothing.
        unsafe { zero.set_new_psw(class, Psw::disabled_wait(code)) };
    }
}

/// Prepares for the CPU at `address` to be started. After an initial reset and a restart, it will
/// call `entry` on `stack`, disabled and with address translation off. The invitation is good for
/// that CPU only, and only once.
///
/// The reset gives that CPU prefix 0, so it will load its restart PSW from absolute zero. The
/// caller's own low addresses are elsewhere, so it stores there by reverse prefixing.
///
/// # Safety
/// `stack` must be that CPU's alone, and [`refuse_strays`] must have been called.
pub unsafe fn invite(address: u16, stack: Top, entry: extern "C" fn() -> !) {
    let zero = Lowcore::absolute_zero();
    // Withdraw any earlier invitation first, so that its CPU cannot come in on this one's stack.
    zero.field(lowcore::EXPECTED_ADDRESS).write(NOBODY);
    zero.field(Class::Restart.handler()).write(entry);
    zero.field(Class::Restart.handler_stack()).write(stack);
    zero.field(lowcore::EXPECTED_ADDRESS).write(address);
    let peer = Psw::new(Mask::empty(), zarch_peer as *const () as usize);
    // SAFETY: `zarch_peer` lets in only the invited CPU, for whose stack the caller vouches.
    unsafe { zero.set_new_psw(Class::Restart, peer) };
}
