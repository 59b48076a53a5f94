//! Running a user's program in *problem state*, which is IBM's name for user mode.
//!
//! A user's task is a kernel task that calls [`run`] in a loop. A service call, a program check or
//! a preemption makes that call return. So all that the kernel does for the program is ordinary
//! code, which can wait. Only the shortest services are carried out in the interruption handler.
//!
//! The loop itself is in the `jobs` crate. Here is only the switch into and out of a program, which
//! the dispatcher and the handlers make in line, as a call to a higher layer would slow them.

use super::current;
use crate::cpu;
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};
use zarch::interruption::{self, Context, SaveArea};
use zarch::lowcore::Lowcore;
use zarch::psw::{self, Mask};
use zarch::stack::{self, Mark};
use zarch::{control, float};

/// The PSW mask of a user's program, but for its key.
pub const MASK: Mask = cpu::ENABLED.difference(Mask::HOME_SPACE).union(Mask::PROBLEM_STATE);

/// Why the program has stopped running.
#[derive(Clone, Copy)]
pub enum Exit {
    /// It has executed SVC.
    ServiceCall {
        /// Which service it asks for.
        number: u8,
        /// The instruction's length in bytes, by which the PSW is backed up to repeat it.
        length: u64,
    },
    /// One of its instructions could not be executed.
    ProgramCheck {
        /// The hardware's interruption code.
        code: u16,
        /// The instruction's length in bytes.
        length: u64,
        /// For a page fault, the page's address.
        page: usize,
    },
    /// It was only interrupted, so that its task could see whether it is to end.
    Preempted,
}

/// The part of a TCB that only a user's task needs.
pub struct UserState {
    /// Its address space, as the value for control register 1. Zero in a kernel task.
    space: AtomicU64,
    /// Its floating-point, vector and access registers, while it is not on a CPU. The kernel uses
    /// none, so an interruption does not save them.
    registers: UnsafeCell<float::Registers>,
    /// The call of [`run`] that is under way.
    call: AtomicPtr<RunCall>,
    /// How many ticks have found it running, and have yet to be charged to its job.
    ticks: AtomicU32,
    /// The ECB that its program waits on, as `key_of` gives it; or zero.
    awaited: AtomicU64,
    /// None of its service calls may be carried out in the interruption handler.
    pub has_no_short_calls: AtomicBool,
}

/// One call of [`run`]: where the program's registers go when it stops, and where to return to.
struct RunCall {
    saved: *mut Context,
    mark: Mark,
    exit: Exit,
}

impl UserState {
    pub(super) const fn new() -> Self {
        let registers = UnsafeCell::new(float::Registers::ZERO);
        Self {
            space: AtomicU64::new(0),
            registers,
            call: AtomicPtr::new(core::ptr::null_mut()),
            ticks: AtomicU32::new(0),
            awaited: AtomicU64::new(0),
            has_no_short_calls: AtomicBool::new(false),
        }
    }

    /// Makes it that of a kernel task, for a TCB that is being used again.
    pub(crate) fn clear(&self) {
        self.space.store(0, Release);
        self.ticks.store(0, Relaxed);
        self.set_awaited(None);
    }

    /// The address of its segment table, or zero in a kernel task.
    #[inline(always)]
    pub fn space(&self) -> u64 {
        self.space.load(Relaxed)
    }

    /// Records the address of the ECB that its program is waiting on, if any.
    #[inline(always)]
    pub fn set_awaited(&self, ecb: Option<usize>) {
        self.awaited.store(ecb.map_or(0, |ecb| self.key_of(ecb)), Release);
    }

    /// Whether `other` waits on the ECB at that address in this task's space.
    pub fn shares_awaited(&self, other: &Self, ecb: usize) -> bool {
        other.awaited.load(Acquire) == self.key_of(ecb)
    }

    /// Tells an ECB from those at the same address in other spaces. Both addresses fit in 32 bits.
    #[inline(always)]
    fn key_of(&self, ecb: usize) -> u64 {
        self.space() << 32 | ecb as u32 as u64
    }

    /// Counts a tick that has found it running.
    pub(crate) fn tick(&self) {
        self.ticks.store(self.ticks.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Stores its floating-point, vector and access registers. For the CPU that is running the task.
    #[inline]
    pub(crate) fn save(&self) {
        if self.space.load(Relaxed) != 0 {
            // SAFETY: only the CPU that is running the task uses its saved registers.
            unsafe { (*self.registers.get()).store() };
        }
    }

    /// Loads those registers and its address space. For the CPU that is about to run it.
    #[inline]
    pub(crate) fn restore(&self) {
        let space = self.space.load(Relaxed);
        if space != 0 {
            // SAFETY: as above. The kernel runs in the home space, so it is not affected.
            unsafe {
                (*self.registers.get()).load();
                control::set::<1>(space);
            }
        }
    }
}

/// The calling task's own.
pub fn own() -> &'static UserState {
    &current().expect("only a task runs a program").problem
}

/// Makes `space` the caller's address space, and clears its floating-point, vector and access
/// registers.
pub fn enter_space(space: u64) {
    crate::disabled(|| {
        // SAFETY: the task is running, so the saved registers are its own.
        unsafe { own().registers.get().write(float::Registers::ZERO) };
        own().space.store(space, Release);
        own().restore();
    });
}

/// How many ticks have found the caller running since it last asked.
#[inline]
pub fn take_ticks() -> u32 {
    if own().ticks.load(Relaxed) == 0 { 0 } else { own().ticks.swap(0, Relaxed) }
}

/// Runs the program from the PSW and registers in `saved`, until it stops. They are then in `saved`
/// again.
///
/// # Safety
/// The PSW must be in problem state, and the caller must have called [`enter_space`].
#[inline]
pub unsafe fn run(saved: &mut Context) -> Exit {
    unsafe extern "C" fn enter(call: *mut (), mark: Mark) {
        let call = call.cast::<RunCall>();
        psw::disable();
        own().call.store(call, Release);
        // SAFETY: `run` passes its RunCall. No handler is running, so the save area is free.
        unsafe {
            (*call).mark = mark;
            Context::copy((*call).saved, Lowcore::OWN.context(SaveArea::Normal));
            interruption::resume(SaveArea::Normal)
        }
    }
    let mut call = RunCall { saved, mark: Mark(0), exit: Exit::Preempted };
    // SAFETY: `leave` returns to the mark.
    unsafe { stack::mark((&raw mut call).cast(), enter) };
    call.exit
}

/// Makes [`run`] return `exit`, if it is a user's program that has been interrupted, and tells
/// whether it is.
///
/// For an interruption handler. The program's registers are handed to `run`, and the save area is
/// changed so that resuming it goes back to the task's kernel code.
#[inline]
pub(crate) fn leave(area: SaveArea, exit: impl FnOnce() -> Exit) -> bool {
    let saved = Lowcore::OWN.context(area);
    let Some(tcb) = current() else { return false };
    // SAFETY: the save area is the handler's. Only `run` enters problem
    // state, so if the PSW is in that state, the RunCall is still live.
    unsafe {
        if !(*saved).psw.mask.contains(Mask::PROBLEM_STATE) {
            return false;
        }
        let call = tcb.problem.call.load(Relaxed);
        Context::copy(saved, (*call).saved);
        (*call).exit = exit();
        (*saved).returning_to((*call).mark, cpu::ENABLED);
    }
    true
}
