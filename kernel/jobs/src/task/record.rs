//! What is kept of a user's task outside its stack, and so outlasts the loss of its CPU.

use crate::output::Writing;
use crate::question::Question;
use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, AtomicUsize};
use logic::abend::Abend;
use logic::dispatch::UnitId;
use supervisor::dispatch::{Incarnation, PerUnit};
use supervisor::recovery::{Progress, Step};
use upper_logic::job::Ending;
use upper_logic::svc::{Fault, Routine};

/// How many recovery routines a program may have set at once.
const MAX_ESTAES: usize = 8;

/// The steps of a task's life, in order.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    /// The record is ready for it, and its program may have run.
    Begun = 1,
    /// The record's `outcome` says how it ends. Its program will not run again.
    Decided,
    /// Its abend, if it has one to report, is on the console.
    Reported,
    /// That abend is in the job's listing too.
    Listed,
    /// The first task has seen all its job's output sent.
    StreamsClosed,
    /// It is to run its job again, and has counted that.
    RestartCounted,
    /// It has said so on the console.
    RestartAnnounced,
    /// The job's listing has that line, and no other.
    RestartListed,
    /// A subtask has ended, and its ECB, if it has one, has been posted. Or the first task will not
    /// run its job again.
    Ended,
}

/// An abend, with the address of the instruction at which it came.
#[derive(Clone, Copy)]
pub(crate) struct AbendReport {
    pub fault: Fault,
    pub at: u64,
    pub cause: Cause,
}

/// What more is known of an abend than its code.
#[derive(Clone, Copy)]
pub(crate) enum Cause {
    Unknown,
    /// It came in the SVC with this number.
    ServiceCall(u8),
    /// The hardware's code for the kind of a data exception.
    Data(u8),
}

/// How a task ends, and the abend that it is to report, if any.
#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub ending: Ending,
    pub report: Option<AbendReport>,
}

/// There is one of these for each TCB (task control block), and the tasks that have that TCB use it
/// in turn. Each of them has a higher *generation* than the last.
pub(crate) struct TaskRecord {
    /// The task's [`Stage`]. The steps are numbered from its generation, so a new task finds none
    /// of its own done, and nothing has to be reset.
    progress: Progress,
    /// DETACH stores the task's generation here, to tell it to end. A later task has another
    /// generation, and so takes no notice.
    pub detached: AtomicU64,
    /// The CPU time that it has used.
    pub ticks: AtomicU32,
    /// What it is asking the operator.
    pub question: Question,

    // Only the task itself uses the rest:
    /// The code of the abend that has made the kernel task start again.
    pub restart_abend: AtomicU16,
    pub outcome: Cell<Outcome>,
    pub writing: Writing,
    /// The program's recovery routines are a stack: this many of `estaes`, with the newest last.
    estae_count: AtomicUsize,
    estaes: [Cell<Routine>; MAX_ESTAES],
}

// SAFETY: only the record's own task uses the cells, except for the reply in `question`. The
// operator's command sets that under the lock `QUESTIONS`, and the task reads it under the same.
unsafe impl Sync for TaskRecord {}

static RECORDS: PerUnit<TaskRecord> = PerUnit::new(|| TaskRecord {
    progress: Progress::new(),
    detached: AtomicU64::new(0),
    ticks: AtomicU32::new(0),
    question: Question::new(),
    restart_abend: AtomicU16::new(0),
    outcome: Cell::new(Outcome { ending: Ending::Returned(0), report: None }),
    writing: Writing::new(),
    estae_count: AtomicUsize::new(0),
    estaes: [const { Cell::new(Routine { entry: 0, parameter: 0, stack: 0 }) }; _],
});

/// Sets aside a place for the records. For IPL.
pub(crate) fn open() {
    RECORDS.open();
}

/// The step by which `task` comes to `stage`.
pub(crate) fn step(task: Incarnation, stage: Stage) -> Step<'static> {
    let stages = Stage::Ended as u64;
    TaskRecord::of(task.id).progress.step(task.generation * stages + stage as u64)
}

/// The step by which `task` goes back to before its first stage.
pub(crate) fn step_back(task: Incarnation) -> Step<'static> {
    TaskRecord::of(task.id).progress.back_to(task.generation * Stage::Ended as u64)
}

impl TaskRecord {
    /// The record of the task that has, or last had, this id.
    pub fn of(unit: UnitId) -> &'static Self {
        &RECORDS.entries()[unit.index()]
    }

    /// Sets a recovery routine. It is stored before it is counted, so half of one is never called.
    pub fn push_estae(&self, routine: Routine) -> Result<(), Abend> {
        let count = self.estae_count.load(Acquire);
        let free = self.estaes.get(count).ok_or(Abend::FRR_OVERFLOW)?;
        free.set(routine);
        self.estae_count.store(count + 1, Release);
        Ok(())
    }

    /// Removes the newest recovery routine, and returns it.
    pub fn pop_estae(&self) -> Option<Routine> {
        let count = self.estae_count.load(Acquire).checked_sub(1)?;
        self.estae_count.store(count, Release);
        Some(self.estaes[count].get())
    }

    /// Drops any routines that the last task to have this record has left.
    pub fn forget_estaes(&self) {
        self.estae_count.store(0, Release);
    }
}
