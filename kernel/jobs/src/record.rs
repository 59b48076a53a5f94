//! What is kept of a user's task outside its stack, and so outlasts the loss of its CPU.

use crate::output::Writing;
use crate::question::Question;
use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU16, AtomicU64, AtomicUsize};
use logic::abend::Abend;
use logic::dispatch::UnitId;
use logic::job::Ending;
use logic::svc::{Fault, Routine};
use supervisor::dispatch::{self, Incarnation};
use supervisor::recovery::{Progress, Step};
use supervisor::storage;

const MAX_ESTAES: usize = 8;

/// The steps of a task's life, in order.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    /// The record is ready for it, and its program may have run.
    Begun = 1,
    /// The record's `last_words` say how it ends. Its program will not run again.
    Decided,
    /// Its abend, if it has one to report, is on the console; and then in the job's listing.
    Reported,
    Listed,
    /// Its ECB has been posted.
    Ended,
}

/// An abend, with the address of the instruction that it struck.
#[derive(Clone, Copy)]
pub(crate) struct Report {
    pub fault: Fault,
    pub at: u64,
}

/// How a task ends, and what is to be said about that.
#[derive(Clone, Copy)]
pub(crate) struct LastWords {
    pub ending: Ending,
    pub report: Option<Report>,
}

/// There is one for each TCB, and it serves each task that has that TCB in turn.
pub(crate) struct Record {
    /// The steps are numbered from the task's generation, so none is done when a new task begins.
    progress: Progress,
    /// The generation of the task that is to be detached.
    pub detached: AtomicU64,
    pub question: Question,

    // Only the task itself uses the rest:
    /// The abend that has made the kernel task start again.
    pub struck: AtomicU16,
    pub last_words: Cell<LastWords>,
    pub writing: Writing,
    estae_count: AtomicUsize,
    estaes: [Cell<Routine>; MAX_ESTAES],
}

// SAFETY: the cells are used only by the record's own task, and those in `question` under its lock.
unsafe impl Sync for Record {}

static RECORDS: spin::Once<&'static [Record]> = spin::Once::new();

pub(crate) fn open() {
    let record = || Record {
        progress: Progress::new(),
        detached: AtomicU64::new(0),
        question: Question::new(),
        struck: AtomicU16::new(0),
        last_words: Cell::new(LastWords { ending: Ending::Returned(0), report: None }),
        writing: Writing::new(),
        estae_count: AtomicUsize::new(0),
        estaes: [const { Cell::new(Routine { entry: 0, parameter: 0, stack: 0 }) }; _],
    };
    RECORDS.call_once(|| storage::reserve(dispatch::capacity(), record));
}

/// The step by which `task` comes to `stage`.
pub(crate) fn step(task: Incarnation, stage: Stage) -> Step<'static> {
    let stages = Stage::Ended as u64;
    Record::of(task.id).progress.step(task.generation * stages + stage as u64)
}

impl Record {
    pub fn of(unit: UnitId) -> &'static Self {
        &RECORDS.get().expect("IPL makes the records")[unit.index()]
    }

    pub fn push_estae(&self, routine: Routine) -> Result<(), Abend> {
        let count = self.estae_count.load(Acquire);
        self.estaes.get(count).ok_or(Abend::FRR_OVERFLOW)?.set(routine);
        self.estae_count.store(count + 1, Release);
        Ok(())
    }

    pub fn pop_estae(&self) -> Option<Routine> {
        let count = self.estae_count.load(Acquire).checked_sub(1)?;
        self.estae_count.store(count, Release);
        Some(self.estaes[count].get())
    }

    pub fn forget_estaes(&self) {
        self.estae_count.store(0, Release);
    }
}
