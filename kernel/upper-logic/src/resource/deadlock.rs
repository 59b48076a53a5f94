//! Finding out whether a task waits, through other tasks, for a resource that it holds itself.
//!
//! The search goes from a waiter to the holders of what it waits for, and on from those that wait
//! too. The table may change between two steps, so it follows only waits that are no younger than the
//! search. Such a task has been held up all along, and so has released nothing meanwhile. A younger
//! wait has a search of its own.

use super::{Resources, holders, waiters};
use logic::dispatch::{UnitId, UnitSet};

/// A search that is under way.
pub struct Search {
    start: UnitId,
    /// The ticket of the youngest wait that it follows.
    youngest: u64,
    /// The tasks that it has come to, and not yet gone on from.
    to_follow: UnitSet,
    /// The queues that it has been to, each known by the task that is first to wait there.
    visited: UnitSet,
    place: Option<Place>,
}

/// Where a search is among the holders of a resource.
#[derive(Clone, Copy)]
struct Place {
    /// The task whose wait has led here.
    waiter: UnitId,
    /// What its queue is known by in `visited`.
    first_waiter: UnitId,
    /// The holder's request that is next, and its ticket, by which to know that it is still there.
    request: usize,
    ticket: u64,
}

impl Search {
    /// A search from `task`, through the waits that are in `table` now.
    pub fn from(task: UnitId, table: &Resources) -> Self {
        let mut to_follow = UnitSet::NONE;
        to_follow.insert(task);
        Self {
            start: task,
            youngest: table.tickets,
            to_follow,
            visited: UnitSet::NONE,
            place: None,
        }
    }

    /// Does one step, on a table that is settled. After the last, it tells whether the task is
    /// deadlocked.
    pub fn step(&mut self, table: &Resources) -> Option<bool> {
        if let Some(place) = self.place.take() {
            return self.look_at_holder(place, table);
        }
        let Some(waiter) = self.to_follow.iter().next() else { return Some(false) };
        self.to_follow.remove(waiter);
        let queue = self.queue_awaited_by(waiter, table)?;
        let first_waiter = table.requests[table.in_queue.first(waiters(queue))?].task();
        if !self.visited.contains(first_waiter) {
            self.visited.insert(first_waiter);
            let request = table.in_queue.first(holders(queue))?;
            let ticket = table.requests[request].ticket();
            self.place = Some(Place { waiter, first_waiter, request, ticket });
        }
        None
    }

    fn look_at_holder(&mut self, place: Place, table: &Resources) -> Option<bool> {
        let holder = &table.requests[place.request];
        if holder.ticket() != place.ticket {
            // It has been released, so the place is lost. That queue has to be begun again.
            self.visited.remove(place.first_waiter);
            self.to_follow.insert(place.waiter);
            return None;
        }
        if holder.task() == self.start {
            return Some(self.queue_awaited_by(self.start, table).is_some());
        }
        self.to_follow.insert(holder.task());
        let request = table.in_queue.after(place.request)?;
        self.place = Some(Place { request, ticket: table.requests[request].ticket(), ..place });
        None
    }

    /// The queue in which `task` waits, if it has done so since before the search began.
    fn queue_awaited_by(&self, task: UnitId, table: &Resources) -> Option<usize> {
        let request = &table.requests[table.waiting_request(task)?];
        (request.ticket() <= self.youngest).then_some(request.queue())
    }
}
