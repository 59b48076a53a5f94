//! What is kept of a user's task outside its stack, and so outlasts the loss of its CPU.

use crate::kept::{KeptU8, KeptU32, KeptU64, Way};
use crate::report::AbendReport;
use crate::snapshot::Saved;
use core::cell::Cell;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU64};
use logic::abend::Abend;
use logic::dispatch::UnitId;
use logic::line::Line;
use supervisor::dispatch::{Incarnation, PerUnit};
use supervisor::recovery::{Progress, Step};
use upper_logic::job::Ending;
use upper_logic::svc::{Area, Routine};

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
    /// A subtask has ended, and its ECB, if it has one, has been posted.
    Ended,
}

/// How a task ends, and the abend that it is to report, if any.
#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub ending: Ending,
    pub report: Option<AbendReport>,
}

/// Where a text goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    /// Always the console, as for a question that the operator must see.
    Console,
    /// The job's listing if it is from the spool, and otherwise the console.
    Output,
    /// As `Output`, but the end of the text does not end a line, unless it is a newline.
    Stream,
}

/// The text that a task is [writing](crate::output). One that has been begun is finished, even if
/// the task's CPU dies.
pub(crate) struct Writing {
    /// Where it is in the job's storage.
    pub text: Cell<Area>,
    pub destination: Cell<Destination>,
    /// The number of the effect that it is, or zero if there is no text.
    pub effect: AtomicU64,
}

/// A task's [question](crate::question). It counts only while the task is its job's `asker`.
pub(crate) struct Question {
    pub progress: Progress,
    /// The start of the question, for the operator's display; and then the reply.
    pub text: Cell<Line>,
    /// Where in the job's storage the reply is to go.
    pub area: Cell<Area>,
}

/// There is one of these for each TCB (task control block), and the tasks that have that TCB use it
/// in turn. Each of them has a higher *generation* than the last.
pub(crate) struct TaskRecord {
    /// The task's [`Stage`]. The steps are numbered from its generation, so a new task finds none
    /// of its own done, and nothing has to be reset.
    progress: Progress,
    /// DETACH stores the task's generation here, to tell it to end. A later task has another
    /// generation, and so takes no notice.
    pub detached: KeptU64,
    /// The CPU time that it has used.
    pub ticks: KeptU32,
    /// What it is asking the operator.
    pub question: Question,
    /// What a rollback needs beside the words that are kept.
    pub saved: Saved,

    // Only the task itself uses the rest:
    /// The code of the abend that has made the kernel task start again.
    pub restart_abend: AtomicU16,
    pub outcome: Cell<Outcome>,
    pub writing: Writing,
    /// The program's recovery routines are a stack: this many of `estaes`, with the newest last.
    estae_count: KeptU8,
    estaes: Cell<[Routine; MAX_ESTAES]>,
    estaes_at_checkpoint: Cell<[Routine; MAX_ESTAES]>,
    /// The steps of all its [effects](crate::rollback::Effect), and the number of the last.
    pub effects: Progress,
    last_effect: AtomicU64,
    /// What the last EXCP that was an effect has returned.
    pub return_code: AtomicU8,
}

// SAFETY: only the record's own task uses the cells, except for the reply in `question`. The
// operator's command sets that under the lock `QUESTIONS`, and the task reads it under the same.
// The leader of a checkpoint or a rollback uses them too, but only while the task stands still.
unsafe impl Sync for TaskRecord {}

const NO_AREA: Area = Area { address: 0, length: 0 };
const NO_ROUTINE: Routine = Routine { entry: 0, parameter: 0, stack: 0 };

static RECORDS: PerUnit<TaskRecord> = PerUnit::new(|| TaskRecord {
    progress: Progress::new(),
    detached: KeptU64::new(0),
    ticks: KeptU32::new(0),
    question: Question {
        progress: Progress::new(),
        text: Cell::new(Line::EMPTY),
        area: Cell::new(NO_AREA),
    },
    saved: Saved::new(),
    restart_abend: AtomicU16::new(0),
    outcome: Cell::new(Outcome { ending: Ending::Returned(0), report: None }),
    writing: Writing {
        text: Cell::new(NO_AREA),
        destination: Cell::new(Destination::Console),
        effect: AtomicU64::new(0),
    },
    estae_count: KeptU8::new(0),
    estaes: Cell::new([NO_ROUTINE; _]),
    estaes_at_checkpoint: Cell::new([NO_ROUTINE; _]),
    effects: Progress::new(),
    last_effect: AtomicU64::new(0),
    return_code: AtomicU8::new(0),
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

impl TaskRecord {
    /// The record of the task that has, or last had, this id.
    pub fn of(unit: UnitId) -> &'static Self {
        &RECORDS.entries()[unit.index()]
    }

    /// Drops what the last task to have this record has left.
    pub fn clear(&self) {
        self.estae_count.reset(0);
        self.ticks.store(0, Release);
        self.writing.effect.store(0, Release);
        self.saved.clear();
    }

    /// Sets a recovery routine. It is stored before it is counted, so half of one is never called.
    pub fn push_estae(&self, routine: Routine) -> Result<(), Abend> {
        let count = self.estae_count.load(Acquire);
        let free = self.estaes.as_array_of_cells().get(usize::from(count));
        free.ok_or(Abend::FRR_OVERFLOW)?.set(routine);
        self.estae_count.store(count + 1, Release);
        Ok(())
    }

    /// Removes the newest recovery routine, and returns it.
    pub fn pop_estae(&self) -> Option<Routine> {
        let count = self.estae_count.load(Acquire).checked_sub(1)?;
        self.estae_count.store(count, Release);
        Some(self.estaes.as_array_of_cells()[usize::from(count)].get())
    }

    pub fn has_estae(&self) -> bool {
        self.estae_count.load(Acquire) > 0
    }

    /// A number that no effect has had with this record.
    pub fn number_for_effect(&self) -> u64 {
        self.last_effect.fetch_add(1, AcqRel) + 1
    }

    /// The last stage that `task`, whose record this is, has come to, as a number.
    pub fn stage(&self, task: Incarnation) -> u8 {
        (self.progress.last() - task.generation * Stage::Ended as u64) as u8
    }

    /// Copies the record to or from the job's `checkpoint`. Its task stands still.
    pub fn carry(&self, way: Way, checkpoint: u64, task: Incarnation) {
        self.detached.carry(way);
        self.ticks.carry(way);
        self.estae_count.carry(way);
        if way == Way::Keep {
            return self.estaes_at_checkpoint.set(self.estaes.get());
        }
        self.estaes.set(self.estaes_at_checkpoint.get());

        // An abend is reported only after a checkpoint that has it, and that is not done again. But
        // the post of a task's end is undone with the job's storage.
        let stage = match self.saved.stage_at(checkpoint) {
            Some(stage) if stage == Stage::Ended as u8 => stage,
            Some(stage) if stage >= Stage::Decided as u8 => {
                self.stage(task).min(Stage::Listed as u8)
            }
            _ => Stage::Begun as u8,
        };
        let step = task.generation * Stage::Ended as u64 + u64::from(stage);
        self.progress.back_to(step).mark_done();
    }

    /// Whether the job's `checkpoint` has the task as one that has ended.
    pub fn has_ended_by(&self, checkpoint: u64) -> bool {
        self.saved.stage_at(checkpoint) == Some(Stage::Ended as u8)
    }
}
