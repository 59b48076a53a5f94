//! A unit of work from the inside: its registers, its stack, its beginning and its end.

use super::problem;
use crate::psa::psa;
use crate::recovery::{Error, RecoveryStack, Verdict};
use crate::{cpu, recovery, storage};
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use logic::abend::Abend;
use logic::dispatch::{Kind, MAX_UNITS, Request, SpaceId, UnitId};
use logic::name::Name;
use zarch::interruption::Frame;
use zarch::stack::{Stack, Top};

type UnitStack = Stack<{ 20 << 10 }>;

/// What a unit is, fixed from its creation to its end.
#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub id: UnitId,
    pub name: Name,
    pub kind: Kind,
    pub space: SpaceId,
    pub body: Body,
    pub last_resort: Option<fn(&Error) -> Verdict>,
}

/// A closure, kept in the TCB so that creating a unit allocates nothing.
#[derive(Clone, Copy)]
pub(super) struct Body {
    call: unsafe fn(*const ()),
    captures: MaybeUninit<[u64; 6]>,
}

/// A task control block. An SRB has one too, so that it can be suspended on a lock.
pub struct Tcb {
    context: UnsafeCell<Frame>,
    identity: UnsafeCell<MaybeUninit<Identity>>,
    pub recovery: RecoveryStack,
    phase: AtomicU8,
    /// How many units have had this TCB.
    generation: AtomicU64,
    pub problem: problem::State,
}

// SAFETY: a TCB is written under DISP while its unit is free, and otherwise
// only by the CPU that is running it.
unsafe impl Sync for Tcb {}

// The phases of a unit:
const WORKING: u8 = 0;
const RECOVERING: u8 = 1;
const FAILING: u8 = 2;
const FINISHED: u8 = 3;

static TCBS: spin::Once<&'static [Tcb]> = spin::Once::new();
static STACKS: spin::Once<&'static [UnitStack]> = spin::Once::new();

/// Sets aside a TCB and a stack for each unit. They take under half of storage, and no fewer than 64 are made.
pub fn open() {
    let count = (64 + (storage::usable() - (4 << 20)) / (56 << 10)).min(MAX_UNITS);
    let tcb = || Tcb {
        context: UnsafeCell::new(Frame::ZERO),
        identity: UnsafeCell::new(MaybeUninit::zeroed()),
        recovery: RecoveryStack::new(),
        phase: AtomicU8::new(WORKING),
        generation: AtomicU64::new(0),
        problem: problem::State::new(),
    };
    TCBS.call_once(|| storage::reserve(count, tcb));
    // SAFETY: a stack's contents do not matter.
    let stacks = STACKS
        .call_once(|| unsafe { core::slice::from_raw_parts(storage::reserve_high(count), count) });
    stacks.iter().for_each(|stack| storage::make_guard(stack.guard_page()));
    super::with_queues(|queues| queues.set_capacity(count));
}

/// How many tasks and SRBs there can be.
pub fn capacity() -> usize {
    TCBS.get().map_or(0, |tcbs| tcbs.len())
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
    #[inline(always)]
    pub(super) fn of(id: UnitId) -> &'static Self {
        Self::find(id).expect("every unit has a TCB")
    }

    #[inline]
    pub fn find(id: UnitId) -> Option<&'static Self> {
        TCBS.get()?.get(id.index())
    }

    /// # Safety
    /// The unit must be free, and DISP held.
    pub(super) unsafe fn prepare(identity: Identity) {
        let tcb = Self::of(identity.id);
        // SAFETY: the caller's promise.
        unsafe {
            tcb.identity.get().write(MaybeUninit::new(identity));
            tcb.context.get().write(Frame::calling(begin, tcb.stack_top(), cpu::ENABLED));
        }
        tcb.generation.store(tcb.generation() + 1, Ordering::Release);
        tcb.recovery.clear();
        tcb.problem.clear();
        tcb.phase.store(WORKING, Ordering::Release);
    }

    #[inline]
    fn identity(&self) -> &Identity {
        // SAFETY: only prepared TCBs are dispatched, and so only those are asked.
        unsafe { (*self.identity.get()).assume_init_ref() }
    }

    #[inline]
    pub fn id(&self) -> UnitId {
        self.identity().id
    }

    /// Tells its unit from all others that have had, or will have, the same id.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub fn name(&self) -> Name {
        self.identity().name
    }

    #[inline]
    pub fn space(&self) -> SpaceId {
        self.identity().space
    }

    #[inline]
    pub fn is_task(&self) -> bool {
        self.identity().kind == Kind::Task
    }

    pub(super) fn context(&self) -> *mut Frame {
        self.context.get()
    }

    pub fn stack_top(&self) -> Top {
        STACKS.get().expect("IPL gives the units their stacks")[self.id().index()].top()
    }

    /// Whether a further error would only bring the unit back to [`Tcb::last_resort`] for ever.
    pub fn is_failing(&self) -> bool {
        self.phase.load(Ordering::Acquire) >= FAILING
    }

    /// After an error that no recovery routine on the unit's stack has dealt
    /// with: runs it again from the top, or ends it. Its locks have been freed.
    pub fn last_resort(&self, error: &Error) -> ! {
        let phase = self.phase.load(Ordering::Acquire);
        if phase == FINISHED {
            exit(Ok(()));
        }
        let may_ask = phase == WORKING || phase == RECOVERING && error.code.is_external();
        if let Some(routine) = self.identity().last_resort.filter(|_| may_ask) {
            self.phase.store(RECOVERING, Ordering::Release);
            if routine(error) == Verdict::Retry && error.may_retry() {
                recovery::log_retry(error, self.name());
                self.phase.store(WORKING, Ordering::Release);
                begin();
            }
        }
        self.phase.store(FAILING, Ordering::Release);
        recovery::log_end(error);
        exit(Err(error.code))
    }
}

extern "C" fn begin() -> ! {
    let tcb = psa().current().expect("a unit is current while it runs");
    let body = &tcb.identity().body;
    // SAFETY: Body::new paired the function with its captures.
    unsafe { (body.call)(body.captures.as_ptr().cast()) };
    if !crate::lock::held().is_empty() {
        recovery::abend(Abend::LOCK_ORDER);
    }
    tcb.phase.store(FINISHED, Ordering::Release);
    exit(Ok(()))
}

fn exit(outcome: Result<(), Abend>) -> ! {
    // It comes back if its CPU dies before the dispatcher has seen the request.
    loop {
        super::give_up_cpu(Request::Exit(outcome));
    }
}
