//! Taking a checkpoint early, because what the last one keeps is needed for something else.

use crate::alert::alert_job;
use crate::phase::When;
use crate::record::TaskRecord;
use crate::table::{self, Job};
use crate::task::{Stop, UserTask};
use core::time::Duration;
use logic::tod::MICROSECOND;
use supervisor::dispatch::{self, problem};

/// How soon a task looks again whether other jobs have freed their copies.
const NAP: u64 = 1000 * MICROSECOND;
/// How long a new task is kept waiting for those that have ended to go.
const LEAVING_TIME: Duration = Duration::from_secs(1);

impl UserTask {
    /// Waits until there is storage for a few more pages or copies. A checkpoint may be taken
    /// meanwhile. This comes before each call and each page fault, and between the parts of a long call.
    #[inline]
    pub fn make_room(&self) -> Result<(), Stop> {
        if self.space().is_crowded_by_copies() { self.await_fewer_copies() } else { Ok(()) }
    }

    /// For a long call that has [noted](UserTask::remember) how far it has got: makes room, and takes any
    /// checkpoint that is due. So the call gains ground, however often CPUs fail.
    pub fn pause_in_call(&self) -> Result<(), Stop> {
        self.make_room()?;
        if self.is_checkpoint_near() { self.checkpoint() } else { Ok(()) }
    }

    #[cold]
    fn await_fewer_copies(&self) -> Result<(), Stop> {
        while self.space().is_crowded_by_copies() {
            hurry_jobs_with_copies();
            self.nap(NAP)?;
        }
        Ok(())
    }

    /// For a call that may have taken pages from the job: sees that other jobs can have them before long.
    pub fn note_freed_pages(&self) {
        let burden = self.space().burden();
        if burden.has_empty_table {
            self.job.checkpoints.want(When::Now);
        } else if burden.has_shrunk {
            self.job.checkpoints.want(When::Soon);
        }
    }

    /// Makes an `attempt` to get a task or storage. If it `is_refused`, this lets go the tasks that
    /// have ended and only [linger](UserTask::linger) with their stacks, and makes it once more.
    pub fn try_twice<T>(
        &self,
        attempt: impl Fn() -> T,
        is_refused: fn(&T) -> bool,
    ) -> Result<T, Stop> {
        let result = attempt();
        if !is_refused(&result) || !self.job.checkpoints.is_on() || self.is_alone() {
            return Ok(result);
        }
        self.let_ended_tasks_go()?;
        Ok(attempt())
    }

    #[cold]
    fn let_ended_tasks_go(&self) -> Result<(), Stop> {
        self.checkpoint()?;
        let checkpoint = self.job.checkpoints.standing().checkpoint;
        dispatch::wait_until(LEAVING_TIME, || {
            let mut is_any_left = false;
            self.visit_job(&mut |_, id| is_any_left |= TaskRecord::of(id).has_ended_by(checkpoint));
            !is_any_left
        });
        Ok(())
    }
}

fn jobs_with_copies() -> impl Iterator<Item = &'static Job> {
    table::running().filter(|job| job.space().burden().copies > 0)
}

/// Has every job that keeps copies take a checkpoint now, even if it is asleep.
fn hurry_jobs_with_copies() {
    for job in jobs_with_copies() {
        if job.ending().is_none() && job.checkpoints.wanted() != Some(0) {
            job.checkpoints.want(When::Now);
            alert_job(job.id().name(), job.claim.priority());
        }
    }
}

/// The last resort, for a task that needs a frame in the middle of a call, when copies have the last.
///
/// Its own job can take no checkpoint there. So that gives up its copies, if it has any, and cannot be
/// rolled back until the call is over. Otherwise the task waits for other jobs.
pub fn free_copies() {
    let is_own = |job: &&Job| job.space().designation().0 == problem::own().space();
    if let Some(job) = jobs_with_copies().find(is_own) {
        job.space().give_up_copies();
        job.checkpoints.want(When::Now);
    } else {
        hurry_jobs_with_copies();
        dispatch::sleep(Duration::from_millis(1));
    }
}
