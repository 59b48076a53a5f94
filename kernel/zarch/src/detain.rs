//! Detaining a CPU: taking it away from its work, with all its registers kept.
//!
//! Before a survivor carries on with a stopped CPU's work, it must be sure that the CPU will not do
//! so too. That it is stopped is not enough, because the operator can start it at any moment. A
//! reset is too much, because it loses the PSW. So the CPU is marked as wanted and sent a restart.
//! The hardware stores its PSW, and the code here keeps it in a loop that changes nothing, however
//! often it is stopped and started. Its registers can then be stored at leisure.
//!
//! The order that stores them leaves out the vector registers, and Hyperion lacks the order that
//! was added for those. So on its way into the loop, the CPU stores its [`float::Registers`] itself.
//!
//! The survivor may fail too, and nobody else be left. So after a second in the loop, the CPU goes
//! back to its work, unless the survivor has [taken](take) that by then. One word decides which.

use crate::float;
use crate::interruption::Class;
use crate::lowcore::{self, Lowcore};
use crate::psw::{Mask, Psw};
use crate::sigp::Status;
use core::arch::global_asm;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};

/// How long a detained CPU stays in its loop: one second, in the clock's units.
const PATIENCE: u32 = 4096 * 1_000_000;

/// A restart is an ordinary one.
const FREE: u32 = 0;
/// A restart is to detain the CPU.
const WANTED: u32 = 1;
/// It has been detained, and its work is now another's.
const TAKEN: u32 = 2;

/// For each CPU address, one of those three.
static STATES: [AtomicU32; 64] = [const { AtomicU32::new(FREE) }; _];

global_asm!(
    ".text",
    ".globl zarch_restart_or_detain, zarch_detained, zarch_detained_end, zarch_detain_end",
    ".type zarch_restart_or_detain, @function",
    // Every restart comes here first. The hardware has stored the old PSW.
    "zarch_restart_or_detain:",
    // Save the three registers that are needed.
    "   stmg  %r1, %r3, {saved}", // store multiple
    // Point register 1 at this CPU's word in the table, and test that.
    "   stap  {own_address}",      // store CPU address
    "   llgh  %r2, {own_address}", // load logical halfword
    "   sllg  %r2, %r2, 2",        // shift left: a word has four bytes
    "   larl  %r1, {states}",      // load address relative long
    "   agr   %r1, %r2",           // add
    "   chsi  0(%r1), {free}",     // compare a word with an immediate value
    "   jne   1f",                 // jump if not equal
    // It is not wanted, so this is an ordinary restart. Put the registers back, and go on.
    "   lmg   %r1, %r3, {saved}", // load multiple
    "   j     zarch_restart",     // jump
    // It is wanted. Store its floating-point, vector and access registers in the prefix area.
    "1:",
    float::store!(0),
    // Note the time in register 2.
    "zarch_detained:",
    "   stck  {clock}",      // store clock
    "   lg    %r2, {clock}", // load
    // Loop until a second has gone by, offering the host's core to the other CPUs at each turn.
    "2: diag  %r0, %r0, {yield_host}", // diagnose: a request to the emulator
    "   stck  {clock}",
    "   lg    %r3, {clock}",
    "   slgr  %r3, %r2",        // subtract
    "   clgfi %r3, {patience}", // compare with an immediate value
    "   jl    2b",              // jump if low
    // Nobody has reset it. Change its word from wanted to free, unless it has been taken.
    "   lhi   %r2, {wanted}", // load an immediate value
    "   lhi   %r3, {free}",
    "   cs    %r2, %r3, 0(%r1)", // compare and swap
    "zarch_detained_end:",
    "   je    3f", // jump if it was equal, and so has been changed
    // Its work is another's, so all that it can do is wait.
    "   lpswe {wait_psw}", // load PSW extended
    // Its work is still its own. Put the registers back, and carry on from the old PSW.
    "3: lmg   %r1, %r3, {saved}",
    "   lpswe {old_psw}",
    "zarch_detain_end:",
    ".size zarch_restart_or_detain, . - zarch_restart_or_detain",
    saved = const lowcore::DETAINED_GENERAL,
    clock = const lowcore::DETAINED_CLOCK,
    wait_psw = const lowcore::DETAINED_WAIT_PSW,
    old_psw = const Class::Restart.old_psw(),
    own_address = const lowcore::OWN_ADDRESS,
    float = const lowcore::DETAINED_FLOAT,
    access = const float::Registers::ACCESS,
    float_control = const float::Registers::CONTROL,
    has_vectors = const lowcore::HAS_VECTORS,
    patience = const PATIENCE,
    yield_host = const crate::diagnose::YIELD_HOST,
    free = const FREE,
    wanted = const WANTED,
    states = sym STATES,
);

// Only the addresses of these are used.
unsafe extern "C" {
    safe static zarch_restart_or_detain: u8;
    safe static zarch_detained: u8;
    safe static zarch_detained_end: u8;
    safe static zarch_detain_end: u8;
    safe static zarch_restart_end: u8;
}

/// Lets a CPU that uses `area` be detained, by putting the test above in front of its restart
/// handler. A CPU that has been taken, and that nobody resets, ends in a wait with `code`.
///
/// # Safety
/// [`crate::interruption::install`] must have been done, and CPU addresses must be below 64.
pub unsafe fn install(area: Lowcore, code: u16) {
    // A wait has no use for its key. This one's tells it from any other wait with the same code.
    let wait = Psw::new(Mask::WAIT.with_key(1), code.into());
    area.field(lowcore::DETAINED_WAIT_PSW).write(wait);
    let mut psw: Psw = area.field(Class::Restart.new_psw()).read();
    psw.address = &raw const zarch_restart_or_detain as u64;
    // SAFETY: a CPU that is not wanted goes on, with its registers unchanged, to the entry that the
    // caller has installed.
    unsafe { area.set_new_psw(Class::Restart, psw) };
}

/// Sets whether a restart is to detain the CPU at `address`.
pub fn set_wanted(address: u16, is_wanted: bool) {
    STATES[usize::from(address)].store(if is_wanted { WANTED } else { FREE }, Release);
}

/// Makes sure that the detained CPU at `address` never goes back to its work. Returns false if it
/// has already, and any status that was stored for it is then out of date.
pub fn take(address: u16) -> bool {
    STATES[usize::from(address)].compare_exchange(WANTED, TAKEN, AcqRel, Acquire) != Err(FREE)
}

/// Where a CPU is, as far as detaining it goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// In its own work. A restart would detain it.
    AtWork,
    /// In the first instructions after a restart, or on its way out of the loop. Another restart
    /// would overwrite the PSW that the first stored.
    Restarting,
    /// In the loop that detains it, or in the wait that follows.
    Detained,
}

/// Tells where a CPU is, from its PSW and the prefix area that it uses.
pub fn position(psw: Psw, area: Lowcore) -> Position {
    let address = psw.address as *const u8;
    let routine = &raw const zarch_restart_or_detain..&raw const zarch_detain_end;
    let ordinary_entry =
        crate::interruption::zarch_restart as *const u8..&raw const zarch_restart_end;
    let the_loop = &raw const zarch_detained..&raw const zarch_detained_end;
    let has_given_up = psw == area.field::<Psw>(lowcore::DETAINED_WAIT_PSW).read();

    if psw.mask.contains(Mask::PROBLEM_STATE) {
        // A program may have the same addresses, in a space of its own.
        Position::AtWork
    } else if the_loop.contains(&address) || has_given_up {
        Position::Detained
    } else if routine.contains(&address) || ordinary_entry.contains(&address) {
        Position::Restarting
    } else {
        Position::AtWork
    }
}

/// Turns the status of a detained CPU into the status that it had just before, by putting back what
/// detaining changes: registers 1 to 3, and the PSW. Gives `None` if a second restart has
/// overwritten that PSW.
pub fn status_before(mut status: Status, area: Lowcore) -> Option<Status> {
    // The registers are read first: if a second restart has spoilt them, the PSW then shows that.
    let saved: [u64; 3] = area.field(lowcore::DETAINED_GENERAL).read();
    status.general[1..=3].copy_from_slice(&saved);
    status.psw = area.field(Class::Restart.old_psw()).read();
    (position(status.psw, area) == Position::AtWork).then_some(status)
}

/// Copies the registers that a detained CPU has stored in `area`. They cannot stay there: a survivor
/// that adopts its work takes the same prefix, and may be detained before it has loaded them.
///
/// # Safety
/// `to` must be valid, and nobody else may be using it.
pub unsafe fn copy_float_registers(area: Lowcore, to: *mut float::Registers) {
    const {
        assert!(
            lowcore::DETAINED_FLOAT + size_of::<float::Registers>() <= lowcore::DETAINED_GENERAL
        )
    };
    let stored = area.field::<float::Registers>(lowcore::DETAINED_FLOAT).as_raw_ptr();
    // SAFETY: the caller vouches for `to`, and any bytes are valid registers to copy.
    unsafe { to.copy_from_nonoverlapping(stored.as_ptr(), 1) };
}
