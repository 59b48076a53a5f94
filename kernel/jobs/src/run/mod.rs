//! The life of a user's task, from its first instruction to its end.
//!
//! Its kernel task runs [`main`]. That runs the user's [`program`] until it stops for good, and then
//! carries out the task's [`ending`]. A rollback may come in between, at any point.

mod diagnosis;
mod ending;
mod program;

use crate::alert::alert_job;
use crate::record::{self, Stage, TaskRecord};
use crate::rollback::Sequel;
use crate::snapshot::Place;
use crate::table::JOBS;
use crate::task::{Start, Stop, UserTask};
use core::cell::Cell;
use core::sync::atomic::Ordering::Acquire;
use core::time::Duration;
use logic::abend::Abend;
use supervisor::dispatch::{self, problem};

/// The whole of the kernel task. If its CPU dies it starts again from here, and passes over the
/// stages that it has done.
pub(crate) fn main(start: Start) {
    let job = &JOBS[usize::from(start.index)];
    let unit = dispatch::current_incarnation();
    let record = TaskRecord::of(unit.id);
    let is_restarted = record::step(unit, Stage::Begun).is_done();
    if !is_restarted {
        record.clear();
        while !job.has_started() {
            dispatch::sleep(Duration::from_millis(1));
        }
        if job.may_move.load(Acquire) {
            // It fails only if those CPUs have failed, which has unbound the task.
            let _ = dispatch::with_queues(|it| it.bind_loosely(unit.id, it.unit(unit.id).affinity));
        }
        record::step(unit, Stage::Begun).mark_done();
    } else if job.id() != start.id {
        return; // It had finished the job, whose entry may be another's by now.
    } else {
        if job.ending().is_some() {
            // It may have been ending the job, and not yet have told the other tasks.
            alert_job(start.id.name(), dispatch::ENDING_PRIORITY);
        }
        job.space().abandon_change();
    }

    let (space, key) = job.space().designation();
    problem::enter_space(space);
    let (place, waits_since) = (Place::new(), Cell::new(None));
    let task = UserTask { job, unit, record, start, key, place, waits_since };
    let mut sequel = Sequel::Start;
    if is_restarted {
        sequel = task.after_abend(Abend(record.restart_abend.load(Acquire)));
    }
    while let Err(Stop::RolledBack) = task.live(sequel) {
        sequel = task.await_rollback();
    }
}

impl UserTask {
    /// Runs the program from where `sequel` says, and carries out its ending.
    fn live(&self, sequel: Sequel) -> Result<(), Stop> {
        if matches!(sequel, Sequel::Vanish) {
            ios::withdraw(self.id());
            return Ok(());
        }
        if !self.step(Stage::Decided).is_done() {
            let stopped = self.run_with_recovery(sequel);
            if let Some(failure) = stopped.failure() {
                self.stop_at_failure(failure)?;
            }
            self.decide(stopped)?;
        }
        self.end()
    }
}
