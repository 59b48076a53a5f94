//! What a task leaves of itself for a [checkpoint](crate::rollback): its registers, and how far its
//! call has got.
//!
//! Each task has room for two snapshots, and each is marked with the number of the first checkpoint
//! that it is for. So a task can leave a new one while the last checkpoint's stays whole. And the
//! snapshot of a task that sleeps on is good for one checkpoint after another.

use crate::kept::Way;
use crate::report::AbendReport;
use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::dispatch::{Queues, UnitId};
use upper_logic::debug::{Doing, Thread};
use zarch::float;
use zarch::interruption::Context;
use zarch::psw::Mask;

/// What a call can note, for a second execution of itself to find. A call has one of each.
#[derive(Clone, Copy)]
pub enum Memo {
    /// When its wait ends.
    Deadline,
    /// How many bytes it has moved.
    Count,
    /// That it has a lock of its own layer's.
    Lock,
    /// What it found when it was first made, or that it has done its first part.
    FirstTime,
    /// The number of the effect that it has begun. This one is the `jobs` layer's own.
    Effect,
}

/// Where a task would go on from.
pub(crate) struct Place {
    /// Its general registers and its PSW. In a call, the PSW is back at the SVC.
    pub context: Cell<Context>,
    pub doing: Cell<Doing>,
    /// After a failure, its abend. Otherwise, any abend that is to be reported first: the registers are
    /// then those for its ESTAE routine.
    pub report: Cell<Option<AbendReport>>,
    /// A bit for each of the `memos` that has been noted.
    noted: Cell<u8>,
    memos: [Cell<u64>; Memo::Effect as usize + 1],
}

impl Place {
    pub const fn new() -> Self {
        Self {
            context: Cell::new(Context::ZERO),
            doing: Cell::new(Doing::Call),
            report: Cell::new(None),
            noted: Cell::new(0),
            memos: [const { Cell::new(0) }; _],
        }
    }

    pub fn recall(&self, memo: Memo) -> Option<u64> {
        (self.noted.get() & 1 << memo as u8 != 0).then(|| self.memos[memo as usize].get())
    }

    pub fn remember(&self, memo: Memo, value: Option<u64>) {
        let others = self.noted.get() & !(1 << memo as u8);
        self.noted.set(others | u8::from(value.is_some()) << memo as u8);
        self.memos[memo as usize].set(value.unwrap_or(0));
    }

    #[inline]
    pub fn forget_call(&self) {
        self.noted.set(0);
    }

    fn copy_from(&self, other: &Self) {
        // SAFETY: the two places are different ones, and only the calling task uses either.
        unsafe { Context::copy(other.context.as_ptr(), self.context.as_ptr()) };
        self.doing.set(other.doing.get());
        self.report.set(other.report.get());
        self.noted.set(other.noted.get());
        for (memo, other) in self.memos.iter().zip(&other.memos) {
            memo.set(other.get());
        }
    }
}

struct Snapshot {
    /// The first checkpoint that it is for, or zero if it is for none.
    checkpoint: AtomicU64,
    place: Place,
    float: UnsafeCell<float::Registers>,
    /// The [stage](crate::record::Stage) of its task's life.
    stage: Cell<u8>,
}

/// How a task stands towards the leader of a checkpoint or a rollback.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rest {
    /// It is not at rest, and may be changing its job.
    Active,
    /// It has left a snapshot, and waits for something of its own.
    Waiting,
    /// It has left a snapshot, and waits for the leader.
    Held,
    /// It has dropped what it was doing, and waits for the rollback.
    Unwound,
}

const RESTS: [Rest; 4] = [Rest::Active, Rest::Waiting, Rest::Held, Rest::Unwound];
/// This is added to the number of a rest while its task looks whether it may leave that.
const STIRRING: u32 = RESTS.len() as u32;

/// The part of a task's record that is only for checkpoints.
pub(crate) struct Saved {
    rest: AtomicU32,
    snapshots: [Snapshot; 2],
    /// The launcher has changed the registers in the checkpoint's snapshot, and the task has yet to load them.
    is_edited: AtomicBool,
    /// The CPUs that it could run on at the checkpoint, and whether that was only a preference.
    affinity: Cell<(CpuSet, bool)>,
}

impl Saved {
    pub fn new() -> Self {
        let snapshot = || Snapshot {
            checkpoint: AtomicU64::new(0),
            place: Place::new(),
            float: UnsafeCell::new(float::Registers::ZERO),
            stage: Cell::new(0),
        };
        let affinity = Cell::new((CpuSet::ALL, false));
        let is_edited = AtomicBool::new(false);
        Self { rest: AtomicU32::new(0), snapshots: [snapshot(), snapshot()], is_edited, affinity }
    }

    /// Makes it that of a new task.
    pub fn clear(&self) {
        self.set_rest(Rest::Active);
        self.affinity.set((CpuSet::ALL, false));
        self.is_edited.store(false, Release);
        for snapshot in &self.snapshots {
            snapshot.checkpoint.store(0, Release);
        }
    }

    /// Its rest, even if it is about to leave that.
    pub fn rest(&self) -> Rest {
        RESTS[(self.rest.load(Acquire) % STIRRING) as usize]
    }

    /// Its rest, if a leader can count on that.
    pub fn steady_rest(&self) -> Rest {
        RESTS.get(self.rest.load(Acquire) as usize).copied().unwrap_or(Rest::Active)
    }

    // These two are swaps, so that other CPUs see them before this one looks at the job's phase.
    pub fn set_rest(&self, rest: Rest) {
        self.rest.swap(rest as u32, AcqRel);
    }

    /// Says that the task is about to leave its rest.
    pub fn stir(&self) {
        self.rest.fetch_or(STIRRING, AcqRel);
    }

    /// Which of the two snapshots belongs to `checkpoint`, if the task is in that.
    fn index_in(&self, checkpoint: u64) -> Option<usize> {
        let mark = |index: usize| self.snapshots[index].checkpoint.load(Acquire);
        let [first, second] = [mark(0), mark(1)].map(|it| if it <= checkpoint { it } else { 0 });
        (first + second > 0).then_some(usize::from(second > first))
    }

    /// The stage that `checkpoint` has the task in, if it has the task at all.
    pub fn stage_at(&self, checkpoint: u64) -> Option<u8> {
        self.index_in(checkpoint).map(|index| self.snapshots[index].stage.get())
    }

    /// Leaves the calling task's snapshot for the checkpoint after the `last`.
    pub fn take_snapshot(&self, last: u64, place: &Place, stage: u8) {
        let snapshot = &self.snapshots[self.index_in(last).map_or(0, |index| 1 - index)];
        snapshot.checkpoint.store(last + 1, Release);
        snapshot.place.copy_from(place);
        snapshot.stage.set(stage);
        // SAFETY: no other task uses the registers in its snapshots while it is active.
        unsafe { (*snapshot.float.get()).store() };
    }

    /// Gives the calling task the registers and the place that it has in `checkpoint`. Returns false
    /// if it is not in that.
    pub fn load_snapshot(&self, checkpoint: u64, place: &Place) -> bool {
        let Some(index) = self.index_in(checkpoint) else { return false };
        place.copy_from(&self.snapshots[index].place);
        // SAFETY: as above.
        unsafe { (*self.snapshots[index].float.get()).load() };
        self.is_edited.store(false, Release);
        true
    }

    pub fn is_edited(&self) -> bool {
        self.is_edited.load(Acquire)
    }

    /// For the leader of `checkpoint`: the abend that the task is about to end with, if any.
    pub fn failure_at(&self, checkpoint: u64) -> Option<Abend> {
        let place = &self.snapshots[self.index_in(checkpoint)?].place;
        let report = place.report.get().filter(|_| place.doing.get() == Doing::Failure);
        report.map(|report| report.fault.code)
    }

    /// For the leader of `checkpoint`: fills in `thread` with what that has of the task.
    pub fn describe(&self, checkpoint: u64, thread: &mut Thread) {
        let Some(index) = self.index_in(checkpoint) else { return };
        let Snapshot { place, float, .. } = &self.snapshots[index];
        // SAFETY: the task stands still, and so leaves its snapshot alone.
        let float = unsafe { &*float.get() };
        let context = place.context.get();
        thread.doing = place.doing.get();
        thread.abend = place.report.get().map_or(0, |report| report.fault.code.0);
        thread.psw = [context.psw.mask.bits(), context.psw.address];
        thread.general = context.registers;
        thread.floating = core::array::from_fn(|number| float.vectors[number][0]);
        thread.access = float.access;
        thread.control = float.control;
    }

    /// The reverse, if the task is between two instructions. Tells whether it is.
    pub fn edit(&self, checkpoint: u64, thread: &Thread) -> bool {
        /// The only part of the PSW's mask that a program can set at will.
        const CONDITION_CODE: u64 = 3 << 44;
        let Some(index) = self.index_in(checkpoint) else { return false };
        let Snapshot { place, float, .. } = &self.snapshots[index];
        // One that has been rolled back into a call has memos, and must make just that call again.
        if place.doing.get() != Doing::Program || place.noted.get() != 0 {
            return false;
        }
        let mut context = place.context.get();
        let mask = context.psw.mask.bits() & !CONDITION_CODE | thread.psw[0] & CONDITION_CODE;
        context.psw.mask = Mask::from_bits_retain(mask);
        context.psw.address = thread.address();
        context.registers = thread.general;
        place.context.set(context);

        // SAFETY: as above.
        let float = unsafe { &mut *float.get() };
        for (vector, number) in float.vectors.iter_mut().zip(thread.floating) {
            vector[0] = number;
        }
        float.access = thread.access;
        float.control = thread.control & float::CONTROL_BITS;
        self.is_edited.store(true, Release);
        true
    }

    /// Copies the affinity of the task with that `id`, to or from the checkpoint.
    pub fn carry_affinity(&self, way: Way, queues: &mut Queues, id: UnitId) {
        let present = (queues.unit(id).affinity, queues.unit(id).is_loosely_bound);
        let (cpus, is_loose) = self.affinity.get();
        if way == Way::Keep {
            self.affinity.set(present);
        } else if present != (cpus, is_loose) {
            let bind = if is_loose { Queues::bind_loosely } else { Queues::set_affinity };
            // Those CPUs may all have failed.
            let _ = bind(queues, id, cpus).or_else(|_| bind(queues, id, CpuSet::ALL));
        }
    }

    /// After a rollback: whether the task may go on, or was bound only to CPUs that have failed.
    pub fn has_its_cpus(&self, queues: &Queues, id: UnitId) -> bool {
        let (cpus, is_loose) = self.affinity.get();
        is_loose || cpus == CpuSet::ALL || queues.unit(id).affinity == cpus
    }
}
