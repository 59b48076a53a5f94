//! Putting a thread of execution aside, so that any CPU can take it up.
//!
//! When a CPU fails, a survivor has two threads to run by turns: its own, and the one that the
//! failed CPU was running. It [parks](park) its own, [adopts](adopt) the other from the registers
//! that the failed CPU stored, and later [unparks](unpark) its own again.
//!
//! The survivor can fail too, between any two instructions. So a [`Thread`] records whether its
//! registers are in some CPU or in storage, and each routine here changes that record with one
//! instruction, at a point where both answers are true. [`was_adopting`] covers the one exception.

use crate::psw::{Mask, Psw};
use crate::sigp::Status;
use crate::stack::{self, Top};
use crate::{float, lowcore};
use core::arch::global_asm;
use core::mem::offset_of;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

/// The record of where a thread's registers are. The kernel has one for each logical CPU.
#[repr(C)]
pub struct Thread {
    /// While it is parked, the address of its [`Parked`] registers.
    stack_pointer: AtomicUsize,
    state: AtomicU32,
}

impl Thread {
    /// The state of a thread that is in the registers of the CPU that took it up.
    pub const LIVE: u32 = 0;
    /// The state of a thread that has called [`park`], and whose registers are on its stack.
    /// Higher states are the operating system's to define.
    pub const PARKED: u32 = 1;

    /// The record of a thread that is running.
    pub const fn live() -> Self {
        Self { stack_pointer: AtomicUsize::new(0), state: AtomicU32::new(Self::LIVE) }
    }

    /// Where the thread is: [`Thread::LIVE`], [`Thread::PARKED`] or a higher state.
    pub fn state(&self) -> u32 {
        self.state.load(Ordering::Acquire)
    }

    /// Records where the thread is, with one store.
    pub fn set_state(&self, state: u32) {
        self.state.store(state, Ordering::Release);
    }
}

/// What [`park`] pushes on the thread's stack. The general registers are just above it, in the
/// call area of the function that called `park`.
#[repr(C)]
struct Parked {
    /// For the function that `park` calls.
    call_area: [u8; stack::CALL_AREA],
    control: [u64; 16],
    float: float::Registers,
}

global_asm!(
    ".text",
    ".globl zarch_park, zarch_unpark, zarch_begin",
    //
    // park(r2: thread, r3: next)
    ".type zarch_park, @function",
    "zarch_park:",
    // Save the general registers that a call must preserve, and the return address among them.
    "   stmg  %r6, %r15, {saved_r6}(%r15)", // store multiple
    // Push a `Parked`, and fill it with the other registers.
    "   aghi  %r15, -{parked_bytes}",             // add halfword immediate
    "   stctg %c0, %c15, {parked_control}(%r15)", // store control registers
    float::store!(15),
    // Record where they are, and only then that the thread is parked.
    "   stg   %r15, {stack_pointer}(%r2)", // store
    "   mvhi  {state}(%r2), {parked}",     // move an immediate value to a word
    // Call `next`, which does not return.
    "   basr  %r14, %r3", // branch and save
    ".size zarch_park, . - zarch_park",
    //
    // unpark(r2: thread)
    ".type zarch_unpark, @function",
    "zarch_unpark:",
    // Move to the thread's stack, and load the registers of the `Parked` there.
    "   lg    %r15, {stack_pointer}(%r2)",        // load
    "   lctlg %c0, %c15, {parked_control}(%r15)", // load control registers
    float::load!(15),
    // This CPU's registers now lead to all the rest, so the thread is live.
    "   mvhi  {state}(%r2), {live}",
    // Load the general registers, which pops the stack, and return from `park`.
    "   lmg   %r6, %r15, {parked_bytes} + {saved_r6}(%r15)", // load multiple
    "   br    %r14",                                         // branch to a register
    ".size zarch_unpark, . - zarch_unpark",
    //
    // begin(r2: thread, r3: stack, r4: entry)
    ".type zarch_begin, @function",
    "zarch_begin:",
    // Move to the empty stack, mark the thread live, and call `entry`, which does not return.
    "   lgr   %r15, %r3", // load from a register
    "   mvhi  {state}(%r2), {live}",
    "   basr  %r14, %r4",
    ".size zarch_begin, . - zarch_begin",
    stack_pointer = const offset_of!(Thread, stack_pointer),
    state = const offset_of!(Thread, state),
    live = const Thread::LIVE,
    parked = const Thread::PARKED,
    saved_r6 = const stack::SAVED_R6,
    parked_bytes = const size_of::<Parked>(),
    parked_control = const offset_of!(Parked, control),
    float = const offset_of!(Parked, float),
    access = const float::Registers::ACCESS,
    float_control = const float::Registers::CONTROL,
    has_vectors = const lowcore::HAS_VECTORS,
);

global_asm!(
    ".text",
    ".globl zarch_adopt, zarch_adopted, zarch_adopt_end",
    //
    // adopt(r2: thread, r3: status, r4: float)
    ".type zarch_adopt, @function",
    "zarch_adopt:",
    // The PSW is loaded last, when no register is left to address it. So copy it to the prefix
    // area, which needs none.
    "   mvc   {adopted_psw}({psw_bytes}), {status_psw}(%r3)", // move characters
    // Load the control registers, and then the floating-point, vector and access registers.
    "   lctlg %c0, %c15, {status_control}(%r3)",
    float::load!(4),
    // Mark the thread live while register 2 still points to it. That is two instructions early,
    // and the labels let `was_adopting` recognise those two.
    "   mvhi  {state}(%r2), {live}",
    "zarch_adopted:",
    // Load the general registers and the PSW. The thread carries on where it was stopped.
    "   lmg   %r0, %r15, {status_general}(%r3)",
    "   lpswe {adopted_psw}", // load PSW extended
    "zarch_adopt_end:",
    ".size zarch_adopt, . - zarch_adopt",
    state = const offset_of!(Thread, state),
    live = const Thread::LIVE,
    status_psw = const offset_of!(Status, psw),
    status_general = const offset_of!(Status, general),
    status_control = const offset_of!(Status, control),
    float = const 0,
    access = const float::Registers::ACCESS,
    float_control = const float::Registers::CONTROL,
    has_vectors = const lowcore::HAS_VECTORS,
    adopted_psw = const lowcore::ADOPTED_PSW,
    psw_bytes = const size_of::<Psw>(),
);

unsafe extern "C" {
    /// Saves the calling thread's registers, marks it parked, and calls `next`. It returns when
    /// some CPU, perhaps another, calls [`unpark`].
    ///
    /// # Safety
    /// The CPU must be disabled, and `thread` must be the caller's record. `next` starts on the
    /// thread's stack, and must move to another before any CPU calls `unpark`.
    #[link_name = "zarch_park"]
    pub fn park(thread: &Thread, next: extern "C" fn() -> !);

    /// Takes up a parked thread, whose call of [`park`] then returns.
    ///
    /// # Safety
    /// The CPU must be disabled, the thread parked, and no other CPU may take it up.
    #[link_name = "zarch_unpark"]
    pub fn unpark(thread: &Thread) -> !;

    /// Starts the thread afresh, by calling `entry` on an empty stack.
    ///
    /// # Safety
    /// The CPU must be disabled, and no other CPU may take up the thread or use the stack.
    #[link_name = "zarch_begin"]
    pub fn begin(thread: &Thread, stack: Top, entry: extern "C" fn() -> !) -> !;

    /// Takes up a thread from the stored status of the CPU that was running it, and from the
    /// registers that it stored when it was [detained](crate::detain). The timers and the prefix
    /// are not loaded.
    ///
    /// # Safety
    /// This CPU must be disabled, and have the prefix that the thread had. No other CPU may run
    /// the thread, least of all the one whose status it is.
    #[link_name = "zarch_adopt"]
    pub fn adopt(thread: &Thread, status: *const Status, float: *const float::Registers) -> !;

    // Only the addresses of these are used.
    safe static zarch_adopted: u8;
    safe static zarch_adopt_end: u8;
}

/// Whether `status` is that of a CPU which stopped in the last two instructions of [`adopt`]. The
/// thread is marked live by then, but it is still to be found in the status that was being adopted,
/// and not in this one.
pub fn was_adopting(status: &Status) -> bool {
    let last_two = &raw const zarch_adopted..&raw const zarch_adopt_end;
    // A program may have the same addresses, in a space of its own.
    last_two.contains(&(status.psw.address as _)) && !status.psw.mask.contains(Mask::PROBLEM_STATE)
}
