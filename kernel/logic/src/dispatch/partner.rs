//! Partners: a CPU may keep a second task, and run either without telling the queues.
//!
//! Two tasks that post and wait for each other by turns would take the DISP lock at every turn. As
//! partners they change places without it. Both are in the state `Running`. The queues know only
//! which CPUs are *keepers* of a partner, and signal such a CPU whenever its partner may be wanted
//! elsewhere.

use super::*;

impl Queues {
    /// Gives `cpu` the task `id` to keep, in place of notifying it, and tells whether it did.
    ///
    /// The task must be waiting for a notification with no deadline, have no abend or alert, and be
    /// allowed on `cpu`. Nor is it given if some CPU would be called for it, since it would run
    /// sooner there; or while there is a watcher, which would not see the partners' waits.
    pub fn take_as_partner(&mut self, cpu: Cpu, id: UnitId) -> bool {
        let unit = self.unit(id);
        let cpus = unit.affinity.and(self.available);
        let awaits_notification =
            unit.state() == State::Waiting && unit.awaits == Awaits::Notification;
        let is_plain = unit.deadline.is_none() && !unit.needs_attention();
        if !(awaits_notification && is_plain && cpus.contains(cpu))
            || self.any_below(cpus, unit.rank)
            || self.watcher.is_some()
        {
            return false;
        }
        self.keepers = self.keepers.with(cpu);
        self.unit(id).set_state(State::Running(cpu));
        true
    }

    /// Takes back the partner `id` that `cpu` has kept. It is ready if `is_ready`, and otherwise
    /// waits for a notification.
    #[inline(never)]
    pub fn give_back_partner(&mut self, cpu: Cpu, id: UnitId, is_ready: bool) {
        let request =
            if is_ready { Request::Yield } else { Request::AwaitNotification { until: None } };
        self.leave(id, request);
        self.keepers = self.keepers.without(cpu);
        self.call_cpu_for(id);
    }

    /// Signals the keepers whose work is more important than what `cpu` has just picked. They then
    /// give their partners back, which `cpu` can run instead.
    #[inline(never)]
    pub(super) fn ask_for_partners(&mut self, cpu: Cpu) {
        for keeper in self.keepers.iter() {
            if self.cpu_rank[keeper.index()] > self.cpu_rank[cpu.index()] {
                self.to_signal = self.to_signal.with(keeper);
            }
        }
    }
}
