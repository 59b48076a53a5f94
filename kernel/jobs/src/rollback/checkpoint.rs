//! Taking a checkpoint.

use crate::kept::Way;
use crate::phase::{NEVER, Phase, Standing};
use crate::record::TaskRecord;
use crate::snapshot::Rest;
use crate::task::{Stop, UserTask};
use crate::{link, personality, requests};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use supervisor::clock;
use supervisor::dispatch::{Incarnation, Tcb};
use supervisor::trace::{self, Event};

impl UserTask {
    /// Whether a checkpoint is waiting for this task, or is due.
    #[inline]
    pub(crate) fn is_checkpoint_near(&self) -> bool {
        self.job.checkpoints.phase() != Phase::Running || self.job.checkpoints.is_due()
    }

    /// Returns when a checkpoint has the task at its present [place](crate::snapshot::Place). It fails
    /// if the job is rolled back or is ending instead. In a job with no checkpoints it does nothing.
    #[inline(never)]
    pub(crate) fn checkpoint(&self) -> Result<(), Stop> {
        let checkpoints = &self.job.checkpoints;
        if !checkpoints.is_on() {
            return Ok(());
        }
        // No checkpoint can be committed without this task. So the next has it, whoever leads that.
        // But a leader that loses its CPU gives its checkpoint up.
        let running = checkpoints.standing().with(Phase::Running);
        while checkpoints.standing().checkpoint == running.checkpoint {
            self.come_to_rest();
            let stopping = running.with(Phase::Stopping(self.id()));
            if checkpoints.change(running, stopping) {
                self.lead_checkpoint(stopping);
            }
            self.leave_rest()?;
            if let Some(ending) = self.job.ending() {
                return Err(Stop::ToldToEnd(ending));
            }
        }
        Ok(())
    }

    fn lead_checkpoint(&self, stopping: Standing) {
        let began = clock::steady();
        let phase = Phase::Committing(self.id());
        let committing = Standing { checkpoint: stopping.checkpoint + 1, phase };
        let are_all_at_rest =
            self.gather(stopping.phase, |it| matches!(it, Rest::Waiting | Rest::Held));
        // This swap is the commit. Until it, the older checkpoint is whole.
        if are_all_at_rest && self.job.checkpoints.change(stopping, committing) {
            self.finish_checkpoint(began);
        } else {
            self.dismiss(stopping.phase);
        }
    }

    /// Puts away what belongs to a checkpoint that has been committed. All of that is in storage,
    /// and stands still. So this can be cut short and called again.
    #[inline(never)] // so that a test can make a CPU fail here
    pub(super) fn finish_checkpoint(&self, began: u64) {
        let checkpoints = &self.job.checkpoints;
        self.carry(Way::Keep);
        link::wake_if_due(self.job);
        self.space().keep_changes();
        requests::keep(self.job);

        // A time without a failure is a reason to slow down again.
        let rollbacks = checkpoints.rollbacks.last();
        if checkpoints.rollbacks_at_checkpoint.load(Acquire) == rollbacks {
            checkpoints.haste.store(checkpoints.haste.load(Acquire).saturating_sub(1), Release);
        }
        checkpoints.rollbacks_at_checkpoint.store(rollbacks, Release);
        trace::detail(|| Event::Checkpoint {
            job: self.job.name(),
            number: checkpoints.standing().checkpoint,
        });
        let now = clock::steady();
        checkpoints
            .cost
            .store(now.saturating_sub(began) + checkpoints.copying.swap(0, AcqRel), Release);
        checkpoints.since.store(now, Release);
        // A swap, so that whoever wants a stop either is seen next, or has another checkpoint taken.
        checkpoints.wanted_by.swap(NEVER, AcqRel);
        if self.stop_if_wanted() {
            checkpoints.since.store(clock::steady(), Release);
        }
        self.dismiss(Phase::Committing(self.id()));
    }

    /// Copies all the kernel's own words about the job and its tasks, to or from the checkpoint.
    pub(super) fn carry(&self, way: Way) {
        let job = self.job;
        let checkpoint = job.checkpoints.standing().checkpoint;
        job.ticks.carry(way);
        job.alarm.carry(way);
        if job.is_linux() {
            job.streams.carry(way);
            job.files.carry(way);
            personality::linux().carry_job(self.space(), way);
        }
        self.visit_job(&mut |queues, id| {
            queues.withdraw_alert(id);
            let generation = Tcb::find(id).map_or(0, Tcb::generation);
            TaskRecord::of(id).carry(way, checkpoint, Incarnation { id, generation });
            TaskRecord::of(id).saved.carry_affinity(way, queues, id);
            if job.is_linux() {
                personality::linux().carry_task(id, way);
            }
        });
    }
}
