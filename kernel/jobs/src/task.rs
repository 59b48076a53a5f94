//! A user's task, as the kernel code that serves it sees it.
//!
//! Behind each is a kernel task, which [runs](crate::run) the user's program in a loop. If its CPU
//! dies, the kernel task starts again from the top. So what must outlast that is in its
//! [record](crate::record), and not here.

use crate::file_store::FileStore;
use crate::id::JobId;
use crate::phase::Phase;
use crate::record::{self, Stage, TaskRecord};
use crate::snapshot::Place;
use crate::table::{Job, TICKS_PER_SECOND};
use core::cell::Cell;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::time::Duration;
use logic::abend::Abend;
use logic::dispatch::{Queues, UnitId};
use paging::AddressSpace;
use supervisor::clock;
use supervisor::dispatch::{self, Incarnation, problem};
use supervisor::recovery::Step;
use upper_logic::job::Ending;
use upper_logic::svc::{Fault, Routine};

/// All that a task is told at its start. The dispatcher keeps it, and has only a few words for it.
#[derive(Clone, Copy)]
pub(crate) struct Start {
    /// The body of its kernel task, which that of each of its subtasks has too.
    pub body: fn(Start),
    /// Where the program begins, with its parameter and its stack.
    pub routine: Routine,
    /// The job's number, which shows whether its entry still holds the same job.
    pub id: JobId,
    /// The address of an ECB (event control block) to post at the task's end, or zero.
    pub ecb: u32,
    /// The job's entry in the table.
    pub index: u8,
    pub is_first: bool,
}

/// A user's task. It is on that task's kernel stack.
pub struct UserTask {
    pub(crate) job: &'static Job,
    /// The dispatcher's unit of work that this task is.
    pub(crate) unit: Incarnation,
    pub(crate) record: &'static TaskRecord,
    pub(crate) start: Start,
    /// The storage key that its program runs in.
    pub(crate) key: u8,
    /// Where it would go on from, after a rollback to a checkpoint that was taken now.
    pub(crate) place: Place,
    /// The number that the job's last checkpoint had when the task first waited in this call.
    pub(crate) waits_since: Cell<Option<u64>>,
}

/// Why a task's program cannot go on from where it was.
pub enum Stop {
    /// It has called EXIT, with this return code.
    Exit(u32),
    /// It has abended. One of its own recovery routines may take over.
    Abend(Fault),
    /// Its job has used too much time, written too much, or met its alarm. That ends the whole job.
    Limit(Abend),
    /// Its job is ending, or another task has detached it.
    ToldToEnd(Ending),
    /// Its job is going back to its last checkpoint.
    RolledBack,
}

/// Lets a service raise an abend with `?`.
impl<T: Into<Fault>> From<T> for Stop {
    fn from(fault: T) -> Self {
        Self::Abend(fault.into())
    }
}

impl UserTask {
    /// The step by which this task comes to `stage`.
    pub(crate) fn step(&self, stage: Stage) -> Step<'static> {
        record::step(self.unit, stage)
    }

    /// Charges the job for the task's CPU time, and fails if the task must stop. Nothing ends a
    /// task from outside, so it must call this before each run of its program and each wait.
    #[inline]
    pub fn may_go_on(&self) -> Result<(), Stop> {
        if let Some(ending) = self.job.ending() {
            return Err(Stop::ToldToEnd(ending));
        }
        if matches!(self.job.checkpoints.phase(), Phase::Unwinding(_)) {
            return Err(Stop::RolledBack);
        }
        if self.record.detached.load(Acquire) == self.unit.generation {
            return Err(Stop::ToldToEnd(Ending::Abended(Abend::DETACHED)));
        }
        let ticks = problem::take_ticks();
        if ticks > 0 {
            self.job.ticks.fetch_add(ticks, AcqRel);
            self.record.ticks.fetch_add(ticks, AcqRel);
            self.job.checkpoints.want_if_due();
            self.check_alarm()?;
            // So it is a task that uses time which is blamed, and not one that has only been woken.
            let limit = self.job.tick_limit.load(Acquire);
            if limit != 0 && self.job.ticks.load(Acquire) > limit {
                return Err(Stop::Limit(Abend::OUT_OF_TIME));
            }
        }
        Ok(())
    }

    /// Fails if the job has set an alarm, and its time has come. Otherwise it gives that time.
    pub(crate) fn check_alarm(&self) -> Result<Option<u64>, Stop> {
        match self.job.alarm.load(Acquire) {
            0 => Ok(None),
            time if clock::monotonic() < time => Ok(Some(time)),
            _ => Err(Stop::Limit(Abend::ALARM)),
        }
    }

    /// Calls `visit` under the dispatcher's lock for each task of its job, this one too.
    pub(crate) fn visit_job(&self, visit: &mut dyn FnMut(&mut Queues, UnitId)) {
        dispatch::visit_units(&mut |queues, id| {
            let unit = queues.unit(id);
            if unit.is_active() && unit.space == queues.unit(self.id()).space {
                visit(queues, id);
            }
        });
    }

    /// Its job's address space.
    pub fn space(&self) -> AddressSpace {
        self.job.space()
    }

    /// Where its job's files are.
    pub fn file_store(&self) -> &'static FileStore {
        &self.job.files
    }

    /// Its id in the dispatcher.
    pub fn id(&self) -> UnitId {
        self.unit.id
    }

    /// Whether it was made by the loader, and not by ATTACH. The end of such a task is the job's end.
    pub fn is_first(&self) -> bool {
        self.start.is_first
    }

    /// Whether its job has no other task.
    pub fn is_alone(&self) -> bool {
        dispatch::with_queues(|queues| queues.population(queues.unit(self.unit.id).space) == 1)
    }

    /// Ends all the tasks of its job in this way, unless the job is ending already.
    pub fn end_job(&self, ending: Ending) {
        self.job.end(self.start.id, ending);
    }

    /// The CPU time that its job has used, to the tick.
    pub fn cpu_time(&self) -> Duration {
        Duration::from_secs(self.job.ticks.load(Acquire).into()) / TICKS_PER_SECOND
    }

    /// The same for one task of its job.
    pub fn cpu_time_of(&self, task: UnitId) -> Duration {
        Duration::from_secs(TaskRecord::of(task).ticks.load(Acquire).into()) / TICKS_PER_SECOND
    }

    /// Has its job ended at the steady `time`, or with zero not at all. Returns the time before.
    pub fn set_alarm(&self, time: u64) -> u64 {
        self.job.alarm.swap(time, AcqRel)
    }
}
