//! Creating a user's task, within limits that keep one job from starving the rest.

use crate::record::{self, Stage, TaskRecord};
use crate::table::Job;
use crate::task::{Start, UserTask};
use core::sync::atomic::Ordering::Release;
use logic::dispatch::Refusal;
use supervisor::dispatch::{self, Incarnation, Work};
use supervisor::recovery::{Error, Verdict};
use upper_logic::job::JobCard;
use upper_logic::svc::Routine;

/// How many of the dispatcher's units a new job must leave free, for the kernel's own work.
/// A subtask must leave twice as many, so that other jobs can still start.
const KEPT_BACK: usize = 24;

/// Creates the first task of `job`, whose `body` calls `routine` once the job's start has been announced.
pub(crate) fn create_first(
    job: &'static Job,
    card: &JobCard,
    body: fn(Start),
    routine: Routine,
) -> Result<Incarnation, Refusal> {
    let index = job.index() as u8;
    let work = Work::task(card.name).job(job.id().name(), card.priority).on(card.cpus);
    create(work, Start { body, routine, id: job.id(), ecb: 0, index, is_first: true }, KEPT_BACK)
}

/// Creates another task in the job of `parent`, which may run on the same CPUs as its parent.
/// One job may have at most half of all the units.
pub(crate) fn create_subtask(
    parent: &UserTask,
    routine: Routine,
    ecb: Option<usize>,
) -> Result<Incarnation, Refusal> {
    let tasks_in_job =
        dispatch::with_queues(|queues| queues.population(queues.unit(parent.unit.id).space));
    if tasks_in_job >= dispatch::capacity() / 2 || !parent.job.space().has_room_for_a_task() {
        return Err(Refusal::TooManyUnits);
    }
    let job = parent.job;
    let start = Start { routine, ecb: ecb.unwrap_or(0) as u32, is_first: false, ..parent.start };
    let attempt = || {
        let affinity = dispatch::with_queues(|queues| queues.unit(parent.unit.id).affinity);
        create(Work::task(job.name()).on(affinity), start, 2 * KEPT_BACK)
    };
    match attempt() {
        // The parent's CPUs have failed meanwhile, which has unbound it.
        Err(Refusal::NoSuchCpu) => attempt(),
        result => result,
    }
}

fn create(work: Work, start: Start, kept_back: usize) -> Result<Incarnation, Refusal> {
    // The spare stacks are the kernel's too.
    if dispatch::with_queues(|queues| queues.room()) <= kept_back || !dispatch::stock_stacks() {
        return Err(Refusal::TooManyUnits);
    }
    work.recovered_by(recover).create_detached(move || (start.body)(start))
}

/// The kernel task's own recovery routine. It keeps the abend's code for the program, and has the
/// task start again.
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
    /// Starts another task in its job, whose [`begin`](crate::Personality::begin) is given `routine`.
    pub fn start_another(&self, routine: Routine) -> Result<(), Refusal> {
        create_subtask(self, routine, None).map(drop)
    }
}
