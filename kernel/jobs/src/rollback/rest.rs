//! How a task comes to rest and leaves it, and how a leader waits for the others.
//!
//! A task at *rest* has left a snapshot from which it could go on, and changes nothing of its job.
//! Every long wait is a rest, so a checkpoint need not wake those that wait.
//!
//! There is no lock. A task that leaves its rest first says so, and then looks at the phase. A leader
//! first changes the phase, and then looks at the tasks. So at least one of the two sees the other.

use crate::phase::Phase;
use crate::record::TaskRecord;
use crate::snapshot::Rest;
use crate::task::{Stop, UserTask};
use logic::tod::MICROSECOND;
use supervisor::{clock, dispatch};

/// How soon a leader looks again. A task that comes to rest wakes it, but one that ends does not.
const NAP: u64 = 1000 * MICROSECOND;

impl UserTask {
    /// Leaves a snapshot for the next checkpoint, and comes to rest.
    pub(crate) fn come_to_rest(&self) {
        let last = self.job.checkpoints.standing().checkpoint;
        self.record.saved.take_snapshot(last, &self.place, self.record.stage(self.unit));
        self.arrive(Rest::Waiting);
    }

    /// Notes the task's `rest`, and tells any leader that may be waiting for it.
    pub(super) fn arrive(&self, rest: Rest) {
        self.record.saved.set_rest(rest);
        if let Phase::Stopping(leader) | Phase::Unwinding(leader) = self.job.checkpoints.phase()
            && leader != self.id()
        {
            dispatch::notify(leader);
        }
    }

    /// Ends its rest, as soon as no checkpoint is being taken. It fails if the job is to be rolled back.
    pub(crate) fn leave_rest(&self) -> Result<(), Stop> {
        let is_checkpoint = |phase| matches!(phase, Phase::Stopping(_) | Phase::Committing(_));
        match self.await_leader(Rest::Held, is_checkpoint) {
            Phase::Running => Ok(()),
            _ => Err(Stop::RolledBack),
        }
    }

    /// Stays in `rest` for as long as `must_stay` is true of the job's phase, and then is active.
    /// Returns the phase that has let it go.
    pub(super) fn await_leader(&self, rest: Rest, must_stay: impl Fn(Phase) -> bool) -> Phase {
        let checkpoints = &self.job.checkpoints;
        loop {
            self.record.saved.stir();
            let phase = checkpoints.phase();
            if !must_stay(phase) {
                self.record.saved.set_rest(Rest::Active);
                return phase;
            }
            // It says that it waits, and only then looks again. So no waking is lost.
            self.arrive(rest);
            while must_stay(checkpoints.phase()) {
                dispatch::await_notification(None);
            }
        }
    }

    /// For the leader of `phase`: interrupts the job's tasks, and waits until all have a rest that
    /// `will_do`. Returns false instead if the job is ending, or a lost task has taken over the lead.
    pub(super) fn gather(&self, phase: Phase, will_do: fn(Rest) -> bool) -> bool {
        // A task may start another behind the first look, and then come to rest before it. The new
        // task cannot start a third, as its program has yet to run. So two looks find them all.
        let mut good_looks = 0;
        while good_looks < 2 {
            let mut are_all_there = true;
            self.visit_job(&mut |queues, id| {
                if !will_do(TaskRecord::of(id).saved.steady_rest()) {
                    queues.alert(id);
                    are_all_there = false;
                }
            });
            // This comes after the look, as a task that has ended the job may have gone by now.
            if self.job.ending().is_some() || self.job.checkpoints.phase() != phase {
                return false;
            }
            good_looks = if are_all_there { good_looks + 1 } else { 0 };
            if !are_all_there {
                dispatch::await_notification(Some(clock::steady() + NAP));
            }
        }
        true
    }

    /// For the leader of `phase`: lets the job run again, unless a lost task has taken over the lead.
    pub(super) fn dismiss(&self, phase: Phase) {
        let checkpoints = &self.job.checkpoints;
        let standing = checkpoints.standing().with(phase);
        checkpoints.change(standing, standing.with(Phase::Running));
        // If this CPU dies first, its recovery wakes every task.
        self.visit_job(&mut |queues, id| {
            let record = TaskRecord::of(id);
            let is_held = matches!(record.saved.rest(), Rest::Held | Rest::Unwound);
            if id != self.id() && (is_held || record.has_ended_by(standing.checkpoint)) {
                queues.notify(id);
            }
        });
    }
}
