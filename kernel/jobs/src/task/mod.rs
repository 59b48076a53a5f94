//! A user's task, from its first instruction to its end.
//!
//! Behind each is a kernel task, which [`create`] makes and which runs [`main`]. That runs the
//! user's [`program`] until it stops for good, and then carries out the task's [`ending`].
//!
//! If its CPU dies, the kernel task starts again from the top. So what must outlast that is in
//! its [`record`]. The program's registers do not, and it gets abend 0F3.

mod create;
mod diagnosis;
mod ending;
mod program;
pub(crate) mod record;
mod restart;

pub(crate) use create::{create_first, create_subtask};

use crate::JobId;
use crate::table::Job;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use logic::abend::Abend;
use record::{Stage, TaskRecord};
use supervisor::clock;
use supervisor::dispatch::{self, Incarnation, problem};
use supervisor::recovery::{Error, Step, Verdict};
use upper_logic::job::Ending;
use upper_logic::svc::{Fault, Routine};

/// All that a task is told at its start. The dispatcher keeps it, and has only a few words for it.
#[derive(Clone, Copy)]
struct Start {
    job: &'static Job,
    /// Where the program begins, with its parameter and its stack.
    routine: Routine,
    /// The job's number, which shows whether `job` is still the same job.
    id: JobId,
    /// The address of an ECB (event control block) to post at the task's end, or zero.
    ecb: u32,
    is_first: bool,
}

/// A user's task, as the kernel code that serves it sees it. It is on that task's kernel stack.
pub struct UserTask {
    pub(crate) job: &'static Job,
    /// The dispatcher's unit of work that this task is.
    pub(crate) unit: Incarnation,
    pub(crate) record: &'static TaskRecord,
    /// It was made by the loader, and not by ATTACH. Its end is the job's end.
    pub is_first: bool,
    /// The storage key that its program runs in.
    key: u8,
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
}

/// Lets a service raise an abend with `?`.
impl<T: Into<Fault>> From<T> for Stop {
    fn from(fault: T) -> Self {
        Self::Abend(fault.into())
    }
}

/// What a task does once its program has ended.
#[derive(PartialEq, Eq)]
enum Sequel {
    End,
    /// Its job is to be [run again](restart).
    RunAgain,
}

/// The whole of the kernel task.
fn main(start: Start) {
    while run_once(start) == Sequel::RunAgain {}
}

/// Runs the program, and carries out its ending. If the kernel task has started again, it passes
/// over the stages that it has done.
fn run_once(start: Start) -> Sequel {
    let Start { job, is_first, .. } = start;
    let unit = dispatch::current_incarnation();
    let record = TaskRecord::of(unit.id);
    let is_restarted = record::step(unit, Stage::Begun).is_done();
    if !is_restarted {
        record.forget_estaes();
        record.ticks.store(0, Release);
        while !job.has_started() {
            dispatch::sleep(Duration::from_millis(1));
        }
        // The operator may have cancelled the job while it was being made ready to run again.
        if job.cancelled.load(Acquire) == start.id.0 {
            job.end(start.id, Ending::Abended(Abend::CANCELLED));
        }
        record::step(unit, Stage::Begun).mark_done();
    } else if job.id() != start.id {
        return Sequel::End; // It had finished the job, whose entry may be another's by now.
    } else if job.ending().is_some() {
        // It may have been ending the job, and not yet have told the other tasks.
        dispatch::alert_job(start.id.name(), dispatch::ENDING_PRIORITY);
    }

    if is_restarted {
        job.space().abandon_change();
    }
    let (space, key) = job.space().designation();
    let task = UserTask { job, unit, record, is_first, key };
    if !task.step(Stage::Decided).is_done() {
        problem::enter_space(space);
        problem::own().has_no_short_calls.store(job.is_linux(), Release);
        let stopped = task.run_with_recovery(&start.routine, is_restarted);
        task.decide(stopped);
    }
    task.end(start.ecb as usize)
}

/// The kernel task's own recovery routine. It keeps the abend's code for the program, and has
/// [`main`] start again.
fn recover(error: &Error) -> Verdict {
    let unit = dispatch::current_incarnation();
    TaskRecord::of(unit.id).restart_abend.store(error.code.0, Release);
    // A bug in the kernel's code for ending a task would only strike again, so that is not retried.
    if error.code.is_external() || !record::step(unit, Stage::Decided).is_done() {
        Verdict::Retry
    } else {
        Verdict::Percolate
    }
}

impl UserTask {
    /// The step by which this task comes to `stage`.
    fn step(&self, stage: Stage) -> Step<'static> {
        record::step(self.unit, stage)
    }

    /// Charges the job for the task's CPU time, and fails if the task must stop. Nothing ends a
    /// task from outside, so it must call this before each run of its program and each wait.
    #[inline]
    pub fn may_go_on(&self) -> Result<(), Stop> {
        if let Some(ending) = self.job.ending() {
            return Err(Stop::ToldToEnd(ending));
        }
        if self.record.detached.load(Acquire) == self.unit.generation {
            return Err(Stop::ToldToEnd(Ending::Abended(Abend::DETACHED)));
        }
        let ticks = problem::take_ticks();
        if ticks > 0 {
            self.job.ticks.fetch_add(ticks, AcqRel);
            self.record.ticks.fetch_add(ticks, AcqRel);
            self.check_alarm()?;
        }
        let limit = self.job.tick_limit.load(Acquire);
        if limit != 0 && self.job.ticks.load(Acquire) > limit {
            return Err(Stop::Limit(Abend::OUT_OF_TIME));
        }
        Ok(())
    }

    /// Fails if the job has set an alarm, and its time has come. Otherwise it gives that time.
    fn check_alarm(&self) -> Result<Option<u64>, Stop> {
        match self.job.alarm.load(Acquire) {
            0 => Ok(None),
            time if clock::monotonic() < time => Ok(Some(time)),
            _ => Err(Stop::Limit(Abend::ALARM)),
        }
    }

    /// Sleeps until the task is notified, `until` comes, or it is woken for no reason. It fails
    /// instead if the task must stop.
    pub fn wait(&self, until: Option<u64>) -> Result<(), Stop> {
        self.may_go_on()?;
        let alarm = self.check_alarm()?;
        dispatch::await_notification(earlier(until, alarm));
        Ok(())
    }

    /// Sleeps until [`clock::monotonic`] has come to `until`, unless the task must stop.
    pub fn sleep_until(&self, until: u64) -> Result<(), Stop> {
        while clock::monotonic() < until {
            self.wait(Some(until))?;
        }
        Ok(())
    }
}

/// The earlier of two time limits, either of which may be none.
pub(crate) fn earlier(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    match (one, other) {
        (Some(one), Some(other)) => Some(one.min(other)),
        _ => one.or(other),
    }
}
