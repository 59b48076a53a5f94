//! Detaining a CPU: taking it away from its work for good, with all its registers kept.
//!
//! Before a survivor carries on with a stopped CPU's work, it must be sure that the CPU will not do
//! so too. That it is stopped is not enough, because the operator can start it at any moment. A
//! reset is too much, because it loses the PSW. So the CPU is marked as wanted and sent a restart.
//! The hardware stores its PSW, and the code here keeps it in a loop that changes nothing, however
//! often it is stopped and started. Its registers can then be stored at leisure.
//!
//! The order that stores them leaves out the vector registers, and Hyperion lacks the order that
//! was added for those. So on its way into the loop, the CPU stores its [`float::Registers`] itself.

use crate::float;
use crate::interruption::Class;
use crate::lowcore::{self, Lowcore};
use crate::psw::{Mask, Psw};
use crate::sigp::Status;
use core::arch::global_asm;
use core::sync::atomic::{AtomicBool, Ordering};

/// How often a detained CPU goes round its loop before it gives up and loads a wait.
/// It takes some seconds, and whoever has detained it resets it long before.
const TURNS: u32 = 20_000_000;

#[repr(C, align(8))]
struct Wanted([AtomicBool; 64]);

/// For each CPU address, whether a restart is to detain that CPU.
static WANTED: Wanted = Wanted([const { AtomicBool::new(false) }; _]);

global_asm!(
    ".text",
    ".globl zarch_restart_or_detain, zarch_detained, zarch_detained_end",
    ".type zarch_restart_or_detain, @function",
    // Every restart comes here first. The hardware has stored the old PSW.
    "zarch_restart_or_detain:",
    // Save the one register that is needed.
    "   stg   %r1, {saved_r1}", // store
    // Find this CPU's flag in the table, and test it.
    "   stap  {own_address}",      // store CPU address
    "   larl  %r1, {wanted}",      // load address relative long
    "   ah    %r1, {own_address}", // add halfword
    "   cli   0(%r1), 0",          // compare logical immediate: one byte
    "   jne   1f",                 // jump if not equal
    // It is not wanted, so this is an ordinary restart. Put the register back, and go on.
    "   lg    %r1, {saved_r1}", // load
    "   j     zarch_restart",   // jump
    // It is wanted. Store its floating-point, vector and access registers in the prefix area.
    "1:",
    float::store!(0),
    // Loop, offering the host's core to the other CPUs at each turn.
    "zarch_detained:",
    "   llilf %r1, {turns}",           // load logical immediate
    "2: diag  %r0, %r0, {yield_host}", // diagnose: a request to the emulator
    "   brctg %r1, 2b",                // branch relative on count: subtract 1, loop unless 0
    // Nobody has reset it, so give up.
    "   lpswe {wait_psw}", // load PSW extended
    "zarch_detained_end:",
    ".size zarch_restart_or_detain, . - zarch_restart_or_detain",
    saved_r1 = const lowcore::DETAINED_R1,
    wait_psw = const lowcore::DETAINED_WAIT_PSW,
    own_address = const lowcore::OWN_ADDRESS,
    float = const lowcore::DETAINED_FLOAT,
    access = const float::Registers::ACCESS,
    float_control = const float::Registers::CONTROL,
    has_vectors = const lowcore::HAS_VECTORS,
    turns = const TURNS,
    yield_host = const crate::diagnose::YIELD_HOST,
    wanted = sym WANTED,
);

// Only the addresses of these are used.
unsafe extern "C" {
    safe static zarch_restart_or_detain: u8;
    safe static zarch_detained: u8;
    safe static zarch_detained_end: u8;
    safe static zarch_restart_end: u8;
}

/// Lets a CPU that uses `area` be detained, by putting the test above in front of its restart
/// handler. A detained CPU that nobody resets ends in a wait with `code`.
///
/// # Safety
/// [`crate::interruption::install`] must have been done, and CPU addresses must be below 64.
pub unsafe fn install(area: Lowcore, code: u16) {
    area.field(lowcore::DETAINED_WAIT_PSW).write(Psw::disabled_wait(code));
    let mut psw: Psw = area.field(Class::Restart.new_psw()).read();
    psw.address = &raw const zarch_restart_or_detain as u64;
    // SAFETY: a CPU that is not wanted goes on, with its registers unchanged, to the entry that the
    // caller has installed.
    unsafe { area.set_new_psw(Class::Restart, psw) };
}

/// Sets whether a restart is to detain the CPU at `address`.
pub fn set_wanted(address: u16, is_wanted: bool) {
    WANTED.0[usize::from(address)].store(is_wanted, Ordering::Release);
}

/// Where a CPU is, as far as detaining it goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// In its own work. A restart would detain it.
    AtWork,
    /// In the first instructions after a restart. Another would overwrite the PSW that the first
    /// stored.
    Restarting,
    /// In the loop that detains it, or in the wait that follows.
    Detained,
}

/// Tells where a CPU is, from its PSW and the prefix area that it uses.
pub fn position(psw: Psw, area: Lowcore) -> Position {
    let address = psw.address as *const u8;
    let choice = &raw const zarch_restart_or_detain..&raw const zarch_detained;
    let ordinary_entry =
        crate::interruption::zarch_restart as *const u8..&raw const zarch_restart_end;
    let the_loop = &raw const zarch_detained..&raw const zarch_detained_end;
    let has_given_up = psw == area.field::<Psw>(lowcore::DETAINED_WAIT_PSW).read();

    if psw.mask.contains(Mask::PROBLEM_STATE) {
        // A program may have the same addresses, in a space of its own.
        Position::AtWork
    } else if the_loop.contains(&address) || has_given_up {
        Position::Detained
    } else if choice.contains(&address) || ordinary_entry.contains(&address) {
        Position::Restarting
    } else {
        Position::AtWork
    }
}

/// Turns the status of a detained CPU into the status that it had just before, by putting back the
/// two things that detaining changes: register 1 and the PSW. Gives `None` if a second restart has
/// overwritten that PSW.
pub fn status_before(mut status: Status, area: Lowcore) -> Option<Status> {
    // The register is read first: if a second restart has spoilt it, the PSW then shows that.
    status.general[1] = area.field(lowcore::DETAINED_R1).read();
    status.psw = area.field(Class::Restart.old_psw()).read();
    (position(status.psw, area) == Position::AtWork).then_some(status)
}

/// Copies the registers that a detained CPU has stored in `area`. They cannot stay there: a survivor
/// that adopts its work takes the same prefix, and may be detained before it has loaded them.
///
/// # Safety
/// `to` must be valid, and nobody else may be using it.
pub unsafe fn copy_float_registers(area: Lowcore, to: *mut float::Registers) {
    const { assert!(lowcore::DETAINED_FLOAT + size_of::<float::Registers>() <= lowcore::HANDLERS) };
    let stored = area.field::<float::Registers>(lowcore::DETAINED_FLOAT).as_raw_ptr();
    // SAFETY: the caller vouches for `to`, and any bytes are valid registers to copy.
    unsafe { to.copy_from_nonoverlapping(stored.as_ptr(), 1) };
}
