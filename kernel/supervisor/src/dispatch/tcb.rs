//! The task control block (TCB): a unit of work's registers and stack, its beginning and its end.
//!
//! What the queues know of a unit is in `logic::dispatch`, under the same id.

use super::{PerUnit, current, problem, stacks};
use crate::psa::RecoveryStack;
use crate::recovery::{Error, Verdict};
use crate::{cpu, recovery};
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicU64, Ordering};
use logic::abend::Abend;
use logic::dispatch::{Kind, Request, SpaceId, UnitId};
use logic::name::Name;
use logic::trace::UnitKey;
use zarch::interruption::Context;
use zarch::stack::Top;

/// What a unit is, fixed from its creation to its end.
#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub id: UnitId,
    pub name: Name,
    pub kind: Kind,
    pub space: SpaceId,
    pub body: Body,
    /// Its own recovery routine, from [`super::Work::recovered_by`].
    pub last_resort: Option<fn(&Error) -> Verdict>,
}

/// A closure, kept in the TCB so that creating a unit allocates nothing.
#[derive(Clone, Copy)]
pub(super) struct Body {
    /// Calls the closure whose captured values are at that address.
    call: unsafe fn(*const ()),
    captures: MaybeUninit<[u64; 6]>,
}

/// A task control block. An SRB has one too, so that it can be suspended on a lock.
pub struct Tcb {
    /// Its PSW and general registers, while it is not running.
    context: UnsafeCell<Context>,
    identity: UnsafeCell<MaybeUninit<Identity>>,
    /// The recovery routines that it has set. They move with it from CPU to CPU.
    pub(crate) recovery: RecoveryStack,
    phase: AtomicU8,
    /// How many units have had this TCB.
    generation: AtomicU64,
    /// What it needs to run a user's program, if it does.
    pub problem: problem::UserState,
}

// SAFETY: a TCB is written under DISP while its unit is free, and otherwise
// only by the CPU that is running it.
unsafe impl Sync for Tcb {}

/// How near a unit is to its end. That decides what becomes of an error that no recovery routine on
/// its stack has taken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    /// It is running its body.
    Working,
    /// It is running its own recovery routine.
    Recovering,
    /// It is ending with an abend.
    Failing,
    /// Its body has returned.
    Finished,
}

static TCBS: PerUnit<Tcb> = PerUnit::new(|| Tcb {
    context: UnsafeCell::new(Context::ZERO),
    identity: UnsafeCell::new(MaybeUninit::zeroed()),
    recovery: RecoveryStack { newest: AtomicPtr::new(ptr::null_mut()) },
    phase: AtomicU8::new(Phase::Working as u8),
    generation: AtomicU64::new(0),
    problem: problem::UserState::new(),
});

/// Sets aside a place for the stack and the TCB of each unit that there can be. For IPL.
pub(crate) fn open() {
    stacks::open();
    TCBS.open();
}

impl Body {
    pub fn new<F: Fn() + Copy + Send + 'static>(closure: F) -> Self {
        const {
            assert!(
                size_of::<F>() <= 48 && align_of::<F>() <= 8,
                "a unit captures at most 48 bytes"
            )
        };
        let mut captures = MaybeUninit::<[u64; 6]>::uninit();
        // SAFETY: the closure fits, and `call` is given a pointer to a copy of it.
        unsafe {
            captures.as_mut_ptr().cast::<F>().write(closure);
            Self { call: |captures| (*captures.cast::<F>())(), captures }
        }
    }
}

impl Tcb {
    /// The TCB of a unit that the queues have given.
    #[inline(always)]
    pub(super) fn of(id: UnitId) -> &'static Self {
        Self::find(id).expect("every unit has a TCB")
    }

    /// The TCB with that id, if there is one. The id may come from a user's program.
    #[inline]
    pub fn find(id: UnitId) -> Option<&'static Self> {
        TCBS.entries().get(id.index())
    }

    /// Readies a free TCB, so that dispatching it calls `begin`.
    ///
    /// # Safety
    /// The unit must be free, and DISP held.
    pub(super) unsafe fn prepare(identity: Identity) {
        let tcb = Self::of(identity.id);
        // SAFETY: the unit is free and DISP is held, so no other CPU is using these cells.
        unsafe {
            tcb.identity.get().write(MaybeUninit::new(identity));
            tcb.context.get().write(Context::calling(begin, tcb.stack_top(), cpu::ENABLED));
        }
        tcb.generation.store(tcb.generation() + 1, Ordering::Release);
        tcb.recovery.newest.store(ptr::null_mut(), Ordering::Release);
        tcb.problem.clear();
        tcb.set_phase(Phase::Working);
    }

    #[inline]
    fn identity(&self) -> &Identity {
        // SAFETY: only prepared TCBs are dispatched, and so only those are asked.
        unsafe { (*self.identity.get()).assume_init_ref() }
    }

    /// The unit's id. It passes to another unit when this one has ended.
    #[inline]
    pub fn id(&self) -> UnitId {
        self.identity().id
    }

    /// Tells its unit from all others that have had, or will have, the same id.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// What the trace knows its unit by.
    pub fn key(&self) -> UnitKey {
        UnitKey::new(self.id(), self.generation())
    }

    /// The unit's name, for messages and the trace.
    pub fn name(&self) -> Name {
        self.identity().name
    }

    /// The address space that it runs in.
    #[inline]
    pub fn space(&self) -> SpaceId {
        self.identity().space
    }

    /// Whether it is a task, rather than an SRB.
    #[inline]
    pub fn is_task(&self) -> bool {
        self.identity().kind == Kind::Task
    }

    fn phase(&self) -> Phase {
        use Phase::*;
        [Working, Recovering, Failing, Finished][usize::from(self.phase.load(Ordering::Acquire))]
    }

    fn set_phase(&self, phase: Phase) {
        self.phase.store(phase as u8, Ordering::Release);
    }

    pub(super) fn context(&self) -> *mut Context {
        self.context.get()
    }

    /// Where its stack begins.
    pub(crate) fn stack_top(&self) -> Top {
        stacks::top(self.id())
    }

    /// Whether it is already ending. An error of its own making would then only bring it back to
    /// [`Tcb::last_resort`], for ever.
    pub(crate) fn is_failing(&self) -> bool {
        self.phase() >= Phase::Failing
    }

    /// After an error that no recovery routine on the unit's stack has dealt
    /// with: runs it again from the top, or ends it. Its locks have been freed.
    pub(crate) fn last_resort(&self, error: &Error) -> ! {
        let phase = self.phase();
        if phase == Phase::Finished {
            exit(Ok(()));
        }
        // A routine that has itself failed is not asked again. One whose CPU has died is.
        let may_ask =
            phase == Phase::Working || phase == Phase::Recovering && error.code.is_external();
        if let Some(routine) = self.identity().last_resort.filter(|_| may_ask) {
            self.set_phase(Phase::Recovering);
            if routine(error) == Verdict::Retry && error.may_retry() {
                recovery::log_retry(error, self.name());
                self.set_phase(Phase::Working);
                begin();
            }
        }
        self.set_phase(Phase::Failing);
        recovery::log_end(error);
        exit(Err(error.code))
    }
}

/// Where every unit starts, and starts again after a retry.
extern "C" fn begin() -> ! {
    let tcb = current().expect("a unit is current while it runs");
    let body = &tcb.identity().body;
    // SAFETY: Body::new paired the function with its captures.
    unsafe { (body.call)(body.captures.as_ptr().cast()) };
    // Nobody would ever release a lock that it still held.
    if !crate::lock::held().is_empty() {
        recovery::abend(Abend::LOCK_ORDER);
    }
    tcb.set_phase(Phase::Finished);
    exit(Ok(()))
}

/// Ends the current unit.
fn exit(outcome: Result<(), Abend>) -> ! {
    // It comes back if its CPU dies before the dispatcher has seen the request.
    loop {
        super::give_up_cpu(Request::Exit(outcome));
    }
}
