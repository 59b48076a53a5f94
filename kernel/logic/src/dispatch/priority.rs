//! Changing the priority of work that exists already.

use super::*;

impl Queues {
    /// The priority of the address space of `id`, without any loan.
    pub fn own_priority(&self, id: UnitId) -> u8 {
        self.spaces[self.unit(id).space.index()].priority
    }

    /// Gives every address space of `job` this priority.
    pub fn set_priority(&mut self, job: Name, priority: u8) {
        let priority = priority.min(MAX_PRIORITY);
        let mut has_changed = false;
        for space in self.spaces.iter_mut().filter(|space| space.job == job) {
            has_changed |= space.priority != priority;
            space.priority = priority;
        }
        if !has_changed {
            return;
        }
        for id in self.ids() {
            if self.belongs_to(id, job) {
                self.rank_again(id);
            }
        }
        // That has undone any loan to the holder of a suspend lock. Those who wait will lend again.
        while let Some(waiter) = self.lists.first(SUSPENDED) {
            self.wake(waiter);
        }
    }

    /// Gives the address space of `id` this priority, and acts on that for `id` alone. The caller
    /// does the same for any other work there.
    pub fn set_priority_of(&mut self, id: UnitId, priority: u8) {
        self.spaces[self.unit(id).space.index()].priority = priority.min(MAX_PRIORITY);
        self.rank_again(id);
    }

    /// Lends `priority` to `id`, in place of any earlier loan. If that is not above its own, it
    /// goes back to its own. The holder of a resource is lent the priority of
    /// those that wait for it.
    pub fn lend(&mut self, id: UnitId, priority: u8) {
        let loan = if priority > self.own_priority(id) { priority.min(MAX_PRIORITY) } else { 0 };
        if self.unit(id).lent_priority != loan {
            self.units[id.index()].lent_priority = loan;
            self.rank_again(id);
        }
    }

    /// Acts on a change in the priority of `id`: it may now deserve a CPU, or have to give one up.
    fn rank_again(&mut self, id: UnitId) {
        self.set_rank(id, self.own_rank(id));
        match self.unit(id).state() {
            State::Running(cpu) => self.to_signal = self.to_signal.with(cpu),
            _ => self.call_cpu_for(id),
        }
    }
}
