//! Automatic restart: running a job again from its beginning, when the loss of a CPU has ended it.
//!
//! The first task does this once the others have gone, in place of finishing the job. The job keeps
//! its number and its entry. The task may lose its own CPU here too, so each part is a step or can be
//! repeated, and one instruction at the end makes both the job and the task new again.

use super::UserTask;
use super::record::{self, Stage};
use crate::{SYSTEM_MARK, loader, spool};
use core::sync::atomic::Ordering::Acquire;
use logic::cpus::CpuSet;
use supervisor::{console, dispatch, wto_once};
use upper_logic::job::{Ending, JobCard, MAX_RESTARTS};

impl UserTask {
    /// Makes the job ready to run again, if it is to be after this `ending`, and tells whether it is.
    pub(super) fn restart(&self, ending: Ending) -> bool {
        let given_up = self.step(Stage::Ended);
        if given_up.is_done() || !self.count_restart(ending) {
            given_up.mark_done();
            return false;
        }
        ios::free_all(self.job.id().name());
        let card = match loader::reload(self.job) {
            Ok(card) => card,
            // Other jobs may have taken the storage while this one was without it.
            Err(why) => {
                wto_once!(given_up, JobRefused, "{} cannot be run again: {why}", self.job);
                return false;
            }
        };
        self.announce_restart();
        self.job.begin_run();
        self.dispatch_as_at_first(&card);
        self.job.reopen_as(record::step_back(self.unit), ending);
        true
    }

    /// Counts one more restart, if the job is to have it, and tells whether it is.
    fn count_restart(&self, ending: Ending) -> bool {
        let counted = self.step(Stage::RestartCounted);
        let is_cancelled = self.job.cancelled.load(Acquire) == self.job.id().0;
        let restarts = self.job.restarts.load(Acquire);
        let may_restart = !is_cancelled && restarts < MAX_RESTARTS;
        if !counted.is_done() && may_restart && self.job.wants_restart_after(ending) {
            counted.swap(&self.job.restarts, restarts, restarts + 1);
        }
        counted.is_done()
    }

    fn announce_restart(&self) {
        let count = self.job.restarts.load(Acquire);
        let text =
            format_args!("it is run again from its beginning: restart {count} of {MAX_RESTARTS}");
        console::await_room();
        wto_once!(self.step(Stage::RestartAnnounced), JobRestarted, "{}: {text}", self.job);
        let listed = self.step(Stage::RestartListed);
        if let Some(listing) = spool::listing_of(self.job.id()).filter(|_| !listed.is_done()) {
            listing.clear();
            listing.add(listed, SYSTEM_MARK, &text);
        }
    }

    /// Gives the task the priority and the CPUs of its JOB card. If none of those is left, any will do.
    fn dispatch_as_at_first(&self, card: &JobCard) {
        dispatch::with_queues(|queues| {
            queues.withdraw_alert(self.unit.id);
            queues.set_priority_of(self.unit.id, card.priority);
        });
        if dispatch::set_affinity(card.cpus).is_err() {
            let _ = dispatch::set_affinity(CpuSet::ALL);
        }
    }
}
