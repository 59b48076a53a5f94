//! Running a user's program, in problem state.
//!
//! A user's task is a kernel task that calls [`run`] in a loop. A service call,
//! a program check or a preemption makes that call return, so all that the
//! kernel does for the program is ordinary code that can wait. Only the
//! shortest services are carried out in the interruption handler.

use super::Tcb;
use crate::cpu;
use crate::psa::psa;
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};
use zarch::interruption::{self, Frame, Level};
use zarch::lowcore::Lowcore;
use zarch::psw::{self, Mask};
use zarch::stack::{self, Mark};
use zarch::{control, float};

/// The PSW mask of a user's program, but for its key.
pub const MASK: Mask = cpu::ENABLED.difference(Mask::HOME_SPACE).union(Mask::PROBLEM_STATE);

/// Why the program has stopped running. `length` is that of the instruction.
#[derive(Clone, Copy)]
pub enum Exit {
    ServiceCall { number: u8, length: u64 },
    ProgramCheck { code: u16, length: u64, page: usize },
    Preempted,
}

/// The part of a TCB that only a user's task needs.
pub struct State {
    /// The value for control register 1; zero in a kernel task.
    space: AtomicU64,
    /// While the task is not on a CPU.
    registers: UnsafeCell<float::Registers>,
    visit: AtomicPtr<Visit>,
    ticks: AtomicU32,
    /// The ECB that its program waits on, with `space` in the high word; or zero.
    awaited: AtomicU64,
}

/// One call of [`run`].
struct Visit {
    frame: *mut Frame,
    mark: Mark,
    exit: Exit,
}

impl State {
    pub(super) const fn new() -> Self {
        let registers = UnsafeCell::new(float::Registers::ZERO);
        Self {
            space: AtomicU64::new(0),
            registers,
            visit: AtomicPtr::new(core::ptr::null_mut()),
            ticks: AtomicU32::new(0),
            awaited: AtomicU64::new(0),
        }
    }

    pub fn clear(&self) {
        self.space.store(0, Release);
        self.ticks.store(0, Relaxed);
        self.set_awaited(None);
    }

    #[inline(always)]
    pub fn space(&self) -> u64 {
        self.space.load(Relaxed)
    }

    #[inline(always)]
    pub fn set_awaited(&self, ecb: Option<usize>) {
        self.awaited.store(ecb.map_or(0, |ecb| self.name_of(ecb)), Release);
    }

    /// Whether `other` waits on the ECB at that address in this task's space.
    pub fn shares_awaited(&self, other: &Self, ecb: usize) -> bool {
        other.awaited.load(Acquire) == self.name_of(ecb)
    }

    #[inline(always)]
    fn name_of(&self, ecb: usize) -> u64 {
        self.space() << 32 | ecb as u32 as u64
    }

    pub fn tick(&self) {
        self.ticks.store(self.ticks.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// For the CPU that is running the task.
    #[inline]
    pub fn save(&self) {
        if self.space.load(Relaxed) != 0 {
            // SAFETY: the registers are that CPU's to use.
            unsafe { (*self.registers.get()).store() };
        }
    }

    /// For the CPU that is about to run it.
    #[inline]
    pub fn restore(&self) {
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

pub fn own() -> &'static State {
    &psa().current().expect("only a task runs a program").problem
}

/// Makes `space` the caller's address space, and clears its floating-point and access registers.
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

/// Runs the program from `frame`, and leaves there where it stopped.
///
/// # Safety
/// The frame's PSW must be in problem state, and [`enter_space`] done.
#[inline]
pub unsafe fn run(frame: &mut Frame) -> Exit {
    unsafe extern "C" fn enter(visit: *mut (), mark: Mark) {
        let visit = visit.cast::<Visit>();
        psw::disable();
        own().visit.store(visit, Release);
        // SAFETY: `run` passes its Visit. A disabled CPU's frame is free.
        unsafe {
            (*visit).mark = mark;
            Frame::copy((*visit).frame, Lowcore::OWN.frame(Level::Normal));
            interruption::resume(Level::Normal)
        }
    }
    let mut visit = Visit { frame, mark: Mark(0), exit: Exit::Preempted };
    // SAFETY: `leave` returns to the mark.
    unsafe { stack::mark((&raw mut visit).cast(), enter) };
    visit.exit
}

/// For an interruption handler: if the frame at `level` is a user's program's,
/// changes it into one that returns `exit` from [`run`], and says so.
#[inline]
pub fn leave(level: Level, exit: impl FnOnce() -> Exit) -> bool {
    let frame = Lowcore::OWN.frame(level);
    // SAFETY: the frame is the handler's. Problem state is entered only by `run`, whose Visit is still live.
    unsafe {
        let in_program = |_: &&Tcb| (*frame).psw.mask.contains(Mask::PROBLEM_STATE);
        let Some(tcb) = psa().current().filter(in_program) else { return false };
        let visit = tcb.problem.visit.load(Relaxed);
        Frame::copy(frame, (*visit).frame);
        (*visit).exit = exit();
        (*frame).returning_to((*visit).mark, cpu::ENABLED);
    }
    true
}
