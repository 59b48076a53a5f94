//! Going back to a checkpoint.
//!
//! First every task *unwinds*: whatever call it is in fails with [`Stop::RolledBack`], all the way up.
//! Only then is the job put back, and each task goes on from its snapshot. One that has none was made
//! after the checkpoint, and just goes. One that had ended since is still there, as an end has to wait
//! for the next checkpoint.

use crate::kept::Way;
use crate::phase::{MOST_HASTE, NEVER, Phase, When};
use crate::record::Stage;
use crate::requests;
use crate::snapshot::Rest;
use crate::task::{Stop, UserTask};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use logic::abend::Abend;
use logic::tod::MICROSECOND;
use supervisor::trace::{self, Event};
use supervisor::{clock, dispatch, message, wto_once};
use upper_logic::job::{Ending, MAX_TRIES};

/// Where a task's program goes on from.
pub(crate) enum Sequel {
    /// Its beginning.
    Start,
    /// The task's place, which is that of its snapshot.
    Resume,
    /// Nowhere, as its registers are gone. It has this abend, unless it is to end anyway.
    Abend(Abend),
    /// Nowhere, as its job is ending.
    End(Ending),
    /// Nowhere, as the task was made after the checkpoint.
    Vanish,
}

impl UserTask {
    /// For a kernel task that has started again after `abend`: finishes whatever it was leading,
    /// has the job rolled back if that is called for, and says how to go on.
    pub(crate) fn after_abend(&self, abend: Abend) -> Sequel {
        let checkpoints = &self.job.checkpoints;
        let me = self.id();
        match checkpoints.phase() {
            // A bug in the kernel would only strike again.
            phase @ (Phase::Committing(leader) | Phase::Restoring(leader))
                if leader == me && !abend.is_external() =>
            {
                self.end_job(Ending::Abended(abend));
                self.dismiss(phase);
            }
            Phase::Committing(leader) if leader == me => self.finish_checkpoint(clock::steady()),
            phase @ Phase::Stopping(leader) if leader == me => self.dismiss(phase),
            _ => {}
        }
        let has_unwound = match self.record.saved.rest() {
            Rest::Active => false,
            // It has a good snapshot, so a checkpoint that is under way can go on.
            Rest::Waiting | Rest::Held => self.leave_rest().is_err(),
            Rest::Unwound => true,
        };
        if has_unwound {
            return self.await_rollback();
        }

        // A task that is ending needs no registers, and one with a recovery routine has asked for its abend.
        let needs_rollback = abend == Abend::CPU_FAILED
            && checkpoints.can_roll_back.load(Acquire)
            && !self.step(Stage::Decided).is_done()
            && !self.record.has_estae();
        if !needs_rollback {
            return Sequel::Abend(abend);
        }
        if checkpoints.standing().checkpoint == 0 {
            return Sequel::Start;
        }
        self.begin_rollback();
        self.await_rollback()
    }

    /// Has the job begin to unwind, unless it has. This task is active, so no checkpoint can have been
    /// committed and not yet put away. One that is waiting for it is given up.
    fn begin_rollback(&self) {
        let checkpoints = &self.job.checkpoints;
        loop {
            let standing = checkpoints.standing();
            let unwinding = standing.with(Phase::Unwinding(self.id()));
            if matches!(standing.phase, Phase::Unwinding(_))
                || checkpoints.change(standing, unwinding)
            {
                return;
            }
        }
    }

    /// For a task that has unwound: leads the rollback or waits for it, and says how to go on.
    pub(crate) fn await_rollback(&self) -> Sequel {
        let checkpoints = &self.job.checkpoints;
        self.arrive(Rest::Unwound);
        if checkpoints.phase() == Phase::Unwinding(self.id()) {
            self.lead_rollback();
        }
        if checkpoints.phase() == Phase::Restoring(self.id()) {
            self.restore();
        }
        let is_rollback = |phase| matches!(phase, Phase::Unwinding(_) | Phase::Restoring(_));
        self.await_leader(Rest::Unwound, is_rollback);
        self.go_on_from_snapshot()
    }

    fn lead_rollback(&self) {
        let checkpoints = &self.job.checkpoints;
        let unwinding = checkpoints.standing();
        if self.gather(unwinding.phase, |rest| rest == Rest::Unwound) && self.may_roll_back() {
            // One instruction changes the phase and counts the rollback.
            let restoring = unwinding.with(Phase::Restoring(self.id()));
            let counted = checkpoints.rollbacks.step(checkpoints.rollbacks.last() + 1);
            counted.swap(&checkpoints.word, unwinding.to_bits(), restoring.to_bits());
        } else {
            self.dismiss(unwinding.phase);
        }
    }

    /// Whether the job can be rolled back, and is worth it. If not, this ends it, and says why.
    fn may_roll_back(&self) -> bool {
        let checkpoints = &self.job.checkpoints;
        let rollbacks = checkpoints.rollbacks.last();
        let tries = rollbacks - checkpoints.rollbacks_at_checkpoint.load(Acquire);
        let why = if self.space().burden().has_lost_copies {
            format_args!("its checkpoint was given up for lack of storage")
        } else if tries >= MAX_TRIES {
            format_args!("it has made no progress in {MAX_TRIES} tries")
        } else {
            return true;
        };
        message::await_room();
        let told = checkpoints.told.step(rollbacks + 1);
        wto_once!(told, JobAbend, "{}: abend 0F3 ends the job: {why}", self.job);
        self.end_job(Ending::Abended(Abend::CPU_FAILED));
        false
    }

    /// Puts the job back. It can be cut short and called again.
    #[inline(never)] // so that a test can make a CPU fail here
    fn restore(&self) {
        let checkpoints = &self.job.checkpoints;
        self.space().undo_changes();
        requests::roll_back(self.job);
        self.carry(Way::Restore);

        let count = checkpoints.rollbacks.last();
        let lost = clock::steady().saturating_sub(checkpoints.since.load(Acquire));
        trace::record(Event::Rollback { job: self.job.name(), microseconds: lost / MICROSECOND });
        let milliseconds = lost.div_ceil(1000 * MICROSECOND);
        message::await_room();
        wto_once!(
            checkpoints.told.step(count),
            JobRolledBack,
            "{} is rolled back by {milliseconds} ms: rollback {count}",
            self.job
        );
        // Checkpoints now come sooner, so that the job gains ground however often CPUs fail.
        checkpoints.haste.store(MOST_HASTE.min(checkpoints.haste.load(Acquire) + 1), Release);
        checkpoints.since.store(clock::steady(), Release);
        checkpoints.wanted_by.swap(NEVER, AcqRel);
        if self.job.stop.is_wanted.load(Acquire) {
            checkpoints.want(When::Now);
        }
        self.dismiss(Phase::Restoring(self.id()));
    }

    #[inline(never)] // so that a test can make the task fail here
    fn go_on_from_snapshot(&self) -> Sequel {
        // The rollback has then been given up, or no longer matters.
        if let Some(ending) = self.job.ending() {
            return Sequel::End(ending);
        }
        let checkpoint = self.job.checkpoints.standing().checkpoint;
        if !self.record.saved.load_snapshot(checkpoint, &self.place) {
            return Sequel::Vanish;
        }
        self.waits_since.set(None);
        let has_its_cpus =
            dispatch::with_queues(|queues| self.record.saved.has_its_cpus(queues, self.id()));
        if !has_its_cpus {
            return Sequel::Abend(Abend::NO_CPU);
        }
        Sequel::Resume
    }

    /// For a subtask that has ended: stays for as long as a rollback would bring it back. If the job
    /// wants a checkpoint it also stays for that, as the other tasks may all be asleep.
    pub(crate) fn linger(&self) -> Result<(), Stop> {
        let checkpoints = &self.job.checkpoints;
        let last = || checkpoints.standing().checkpoint;
        if checkpoints.is_on() && self.record.saved.stage_at(last()).is_some() {
            checkpoints.want(When::Soon);
        }
        while checkpoints.wanted().is_some()
            && !self.record.has_ended_by(last())
            && self.job.ending().is_none()
        {
            self.rest_until(None)?;
        }
        Ok(())
    }
}
