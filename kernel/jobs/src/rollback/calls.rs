//! What a service must do, so that a rollback cannot be told.
//!
//! A checkpoint may be taken wherever a service waits. If the job goes back to that, the task executes
//! its SVC again. So whatever the service has done before a wait must be harmless to repeat, or be
//! noted in a [`Memo`], which the second execution finds.
//!
//! What can be seen outside the job cannot be taken back. So an [`Effect`] begins with a checkpoint,
//! and no rollback goes further back than its call. It is then made in steps, which no rollback undoes.

use crate::phase::When;
use crate::snapshot::Memo;
use crate::task::{Stop, UserTask};
use supervisor::recovery::{Progress, Step};
use supervisor::{clock, dispatch};
use upper_logic::debug::Doing;
use zarch::interruption::Context;

/// Something that a task does once, however often its job is rolled back to it.
#[derive(Clone, Copy)]
pub(crate) struct Effect {
    steps: &'static Progress,
    /// A task's effects count from 1.
    pub number: u64,
}

impl Effect {
    /// An effect has fewer steps than this.
    const STEPS: u64 = 1 << 16;

    /// Its step with that `number`, from 1.
    pub fn step(self, number: u64) -> Step<'static> {
        self.steps.step(self.number * Self::STEPS + number)
    }
}

impl UserTask {
    /// Notes that the task would go on from `context`, with its PSW moved `back` by so many bytes.
    #[inline]
    pub(crate) fn set_place(&self, context: &Context, back: u64) {
        let mut context = *context;
        context.psw.address = context.psw.address.wrapping_sub(back);
        self.place.context.set(context);
        self.place.doing.set(Doing::Call);
    }

    /// Forgets all that was noted for the call that has just ended.
    #[inline]
    pub(crate) fn end_call(&self) {
        self.place.forget_call();
        self.waits_since.set(None);
    }

    /// What this call has noted as `memo`, in this execution or before the checkpoint.
    pub fn recall(&self, memo: Memo) -> Option<u64> {
        self.place.recall(memo)
    }

    /// Notes `value` as `memo`, or with `None` forgets that.
    pub fn remember(&self, memo: Memo, value: Option<u64>) {
        self.place.remember(memo, value);
    }

    /// Gives what `work` gives, or what it gave if this call has done it before the checkpoint.
    pub fn once<E>(&self, memo: Memo, work: impl FnOnce() -> Result<u64, E>) -> Result<u64, E> {
        if let Some(value) = self.recall(memo) {
            return Ok(value);
        }
        work().inspect(|&value| self.remember(memo, Some(value)))
    }

    /// The task's effect with that `number`.
    pub(crate) fn effect(&self, number: u64) -> Effect {
        Effect { steps: &self.record.effects, number }
    }

    /// The effect that this call has begun, and has not ended.
    pub(crate) fn effect_in_hand(&self) -> Option<Effect> {
        self.recall(Memo::Effect).map(|number| self.effect(number))
    }

    /// Takes a checkpoint, and begins an effect. A task that has come back to one gets that again.
    pub(crate) fn begin_effect(&self) -> Result<Effect, Stop> {
        if let Some(effect) = self.effect_in_hand() {
            return Ok(effect);
        }
        let number = self.record.number_for_effect();
        self.remember(Memo::Effect, Some(number));
        self.checkpoint()?;
        Ok(self.effect(number))
    }

    /// Lets the call begin another effect.
    pub(crate) fn end_effect(&self) {
        self.remember(Memo::Effect, None);
    }

    /// Sleeps until the task is notified, `until` comes, or it is woken for no reason. It fails
    /// instead if the task must stop. A checkpoint may be taken meanwhile.
    pub fn wait(&self, until: Option<u64>) -> Result<(), Stop> {
        self.may_go_on()?;
        let alarm = self.check_alarm()?;
        self.rest_until(earlier(until, alarm))
    }

    /// As [`UserTask::wait`], until [`clock::monotonic`] has come to `until`.
    pub fn sleep_until(&self, until: u64) -> Result<(), Stop> {
        while clock::monotonic() < until {
            self.wait(Some(until))?;
        }
        Ok(())
    }

    /// As [`UserTask::wait`], for at most so many `units` of the clock.
    pub fn nap(&self, units: u64) -> Result<(), Stop> {
        self.wait(Some(clock::steady() + units))
    }

    /// The wait itself. If a checkpoint falls due, the task takes that instead.
    pub(super) fn rest_until(&self, until: Option<u64>) -> Result<(), Stop> {
        let checkpoints = &self.job.checkpoints;
        if !checkpoints.is_on() {
            // This snapshot is only for a dump to show.
            self.record.saved.take_snapshot(0, &self.place, self.record.stage(self.unit));
            dispatch::await_notification(until);
            return Ok(());
        }
        // A rollback must not begin a long time limit afresh. So a checkpoint is to have it.
        let last = checkpoints.standing().checkpoint;
        if self.waits_since.get().is_none_or(|since| since == last) {
            self.waits_since.set(Some(last));
            checkpoints.want_if_due();
            if until.is_some_and(|until| until > checkpoints.time(When::AsUsual)) {
                checkpoints.want(When::AsUsual);
            }
        }
        if checkpoints.is_due() {
            return self.checkpoint();
        }
        let until = earlier(until, checkpoints.wanted());
        self.come_to_rest();
        dispatch::await_notification(until);
        self.leave_rest()
    }
}

/// The earlier of two time limits, either of which may be none.
pub(crate) fn earlier(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    match (one, other) {
        (Some(one), Some(other)) => Some(one.min(other)),
        _ => one.or(other),
    }
}
