//! What follows from a request or a release: grants, and loans of priority.
//!
//! A holder is lent the priority of the most important task that waits for it, so that work of
//! middling priority cannot hold up both. If the holder waits too, it passes that loan on.
//!
//! One release can let in hundreds of sharers, and one loan can pass down a chain of hundreds. So a
//! change only marks its queue as *unsettled*, and [`Resources::settle_one`] does the rest in steps.
//! Any task may do any step, and the lock may be released between two.
//!
//! Tasks that are deadlocked lend to each other in a circle. So they keep a loan, even if its first
//! lender has gone, until the circle is broken.

use super::{Resources, holders, waiters};
use core::sync::atomic::Ordering::Release;
use logic::dispatch::{MAX_PRIORITY, UnitId};

/// The only list of `Resources::unsettled`.
const UNSETTLED: usize = 0;

/// How many of something there are at each priority. Priority 0 stands for none, and is not counted.
#[derive(Default)]
pub(super) struct Tally {
    counts: [u16; MAX_PRIORITY as usize],
    highest: u8,
}

impl Tally {
    /// Counts under `new` one that was counted under `old`.
    fn change(&mut self, old: u8, new: u8) {
        if old == new {
            return;
        }
        if old > 0 {
            self.counts[usize::from(old) - 1] -= 1;
        }
        if new > 0 {
            self.counts[usize::from(new) - 1] += 1;
        }
        let highest = self.counts.iter().rposition(|&count| count > 0);
        self.highest = highest.map_or(0, |index| index as u8 + 1);
    }
}

/// What one step of settling has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settled {
    /// This task now has what it waited for, and is to be woken. Its loan may have changed too.
    Granted(UnitId),
    /// The loan of this task may have changed.
    Told(UnitId),
    /// Nothing was left to do for some queue.
    Queue,
}

impl Resources {
    /// Does one step, or gives `None` if all is settled.
    pub fn settle_one(&mut self) -> Option<Settled> {
        let queue = self.unsettled.first(UNSETTLED)?;
        if let Some(at) = self.due(queue) {
            self.requests[at].is_granted.store(true, Release);
            self.remove_waiter(at);
            self.add_holder(at);
            return Some(Settled::Granted(self.requests[at].task()));
        }
        if let Some(at) = self.queues[queue].next_to_tell.map(usize::from) {
            self.queues[queue].next_to_tell = self.in_queue.after(at).map(|next| next as u16);
            self.count_holder(at, self.urgency(queue));
            return Some(Settled::Told(self.requests[at].task()));
        }
        self.unsettled.remove(queue);
        Some(Settled::Queue)
    }

    /// The priority that `task` is lent, or zero.
    pub fn loan(&self, task: UnitId) -> u8 {
        self.tasks[task.index()].lent.highest
    }

    /// Gives the loan of `task`, if it has changed since this was last asked.
    pub fn take_new_loan(&mut self, task: UnitId) -> Option<u8> {
        let loan = self.loan(task);
        let known = core::mem::replace(&mut self.tasks[task.index()].known_loan, loan);
        (loan != known).then_some(loan)
    }

    fn urgency(&self, queue: usize) -> u8 {
        self.queues[queue].waiting.highest
    }

    /// The request that is next to be granted, if nothing is in its way.
    fn due(&self, queue: usize) -> Option<usize> {
        let first = self.in_queue.first(waiters(queue))?;
        self.admits(queue, self.requests[first].is_shared).then_some(first)
    }

    /// Marks `queue` as unsettled, if one of its requests is to be granted.
    pub(super) fn note_if_due(&mut self, queue: usize) {
        if self.due(queue).is_some() {
            self.unsettle(queue);
        }
    }

    fn unsettle(&mut self, queue: usize) {
        if !self.unsettled.contains(queue) {
            self.unsettled.push(UNSETTLED, queue);
        }
    }

    pub(super) fn add_holder(&mut self, at: usize) {
        let queue = self.requests[at].queue();
        self.in_queue.push(holders(queue), at);
        self.queues[queue].holders += 1;
        self.count_holder(at, self.urgency(queue));
    }

    pub(super) fn remove_holder(&mut self, at: usize) {
        let queue = &mut self.queues[self.requests[at].queue()];
        if queue.next_to_tell == Some(at as u16) {
            queue.next_to_tell = self.in_queue.after(at).map(|next| next as u16);
        }
        queue.holders -= 1;
        self.in_queue.remove(at);
        self.count_holder(at, 0);
    }

    pub(super) fn add_waiter(&mut self, at: usize) {
        let request = &self.requests[at];
        let (task, list) = (request.task(), waiters(request.queue()));
        // A new request is the youngest. Only a repair has any to pass.
        let mut older = self.in_queue.last(list);
        while let Some(other) = older
            && self.requests[other].ticket() > request.ticket()
        {
            older = self.in_queue.before(other);
        }
        self.in_queue.insert(list, at, older);
        self.tasks[task.index()].waits_with = Some(at as u16);
        self.pass_loan_on(task);
    }

    pub(super) fn remove_waiter(&mut self, at: usize) {
        self.in_queue.remove(at);
        self.tasks[self.requests[at].task().index()].waits_with = None;
        self.count_waiter(at, 0);
    }

    /// Has a holder's request bring its task a loan of `urgency`.
    fn count_holder(&mut self, at: usize, urgency: u8) {
        let request = &mut self.requests[at];
        let task = request.task();
        self.tasks[task.index()].lent.change(request.counted_as, urgency);
        request.counted_as = urgency;
        self.pass_loan_on(task);
    }

    /// If `task` waits, has it do so with its own priority or its loan, whichever is higher.
    fn pass_loan_on(&mut self, task: UnitId) {
        if let Some(at) = self.waiting_request(task) {
            self.count_waiter(at, self.requests[at].asker.priority.max(self.loan(task)));
        }
    }

    /// Has a waiter's request count as of `priority`. If that changes the urgency of its queue, all
    /// the holders have to be told.
    fn count_waiter(&mut self, at: usize, priority: u8) {
        let queue = self.requests[at].queue();
        let before = self.urgency(queue);
        self.queues[queue].waiting.change(self.requests[at].counted_as, priority);
        self.requests[at].counted_as = priority;
        if self.urgency(queue) == before {
            return;
        }
        self.queues[queue].next_to_tell = self.in_queue.first(holders(queue)).map(|at| at as u16);
        if self.urgency(queue) < before {
            self.unsettle(queue);
        } else {
            // A rise goes first. Otherwise a rise and a fall could chase each other round a deadlock.
            self.unsettled.remove(queue);
            self.unsettled.insert(UNSETTLED, queue, None);
        }
    }
}
