//! Creating a user's task, within limits that keep one job from starving the rest.

use super::{Start, UserTask, main, recover};
use crate::table::Job;
use logic::dispatch::Refusal;
use supervisor::dispatch::{self, Incarnation, Work};
use upper_logic::job::JobCard;
use upper_logic::svc::Routine;

/// How many of the dispatcher's units a new job must leave free, for the kernel's own work.
/// A subtask must leave twice as many, so that other jobs can still start.
const KEPT_BACK: usize = 24;

/// Creates the first task of `job`, to call `routine` once the job's start has been announced.
pub(crate) fn create_first(
    job: &'static Job,
    card: &JobCard,
    routine: Routine,
) -> Result<Incarnation, Refusal> {
    let work = Work::task(card.name).job(job.id().name(), card.priority).on(card.cpus);
    create(work, Start { job, routine, id: job.id(), ecb: 0, is_first: true }, KEPT_BACK)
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
    let start = Start { job, routine, id: job.id(), ecb: ecb.unwrap_or(0) as u32, is_first: false };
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
    work.recovered_by(recover).create_detached(move || main(start))
}
