//! Putting a job's requests for its own resources back as they were at its last checkpoint.
//!
//! A checkpoint takes a ticket, as a request does. So tickets tell which requests are newer than
//! the checkpoint, and which have been granted since. An older request that is taken back stays in
//! the table, marked as released, until the next checkpoint.
//!
//! A `job` here is its place in the table of jobs.

use super::{FREE, Resources, released};
use core::sync::atomic::Ordering::Release;

impl Resources {
    /// Notes a checkpoint of `job`. The caller then drops all that it has released.
    pub fn keep(&mut self, job: usize) {
        self.tickets += 1;
        self.checkpoints[job] = self.tickets;
    }

    /// Whether any request of `job` is only kept for a rollback.
    pub fn has_released(&self, job: usize) -> bool {
        self.in_queue.first(released(job)).is_some()
    }

    /// Frees one such request, and tells whether there was one.
    pub fn drop_one_released(&mut self, job: usize) -> bool {
        let Some(at) = self.in_queue.first(released(job)) else { return false };
        let queue = self.requests[at].queue();
        self.requests[at].ticket.store(0, Release);
        self.of_job[job] -= 1;
        self.in_queue.remove(at);
        self.in_queue.push(FREE, at);
        self.queues[queue].released -= 1;
        self.after_removal(queue);
        true
    }

    /// Puts back the requests of `job`. It can be cut short and called again. If it returns true, the
    /// caller must then [repair](Resources::repair) the table.
    pub fn roll_back(&mut self, job: usize) -> bool {
        if self.of_job[job] == 0 {
            return false;
        }
        for at in 0..self.fresh_request {
            let request = &self.requests[at];
            if request.ticket() == 0 || request.job_index() != job || !self.is_own(at) {
                continue;
            }
            if !self.is_in_checkpoint(at) {
                request.ticket.store(0, Release);
                continue;
            }
            if request.granted_at >= self.checkpoints[job] {
                request.is_granted.store(false, Release);
            }
            request.is_released.store(false, Release);
        }
        true
    }

    /// Whether a request is for a resource that only its own job can name.
    pub(super) fn is_own(&self, at: usize) -> bool {
        self.queues[self.requests[at].queue()].resource.scope != 0
    }

    /// Whether a request is older than its job's last checkpoint.
    pub(super) fn is_in_checkpoint(&self, at: usize) -> bool {
        let request = &self.requests[at];
        request.ticket() < self.checkpoints[request.job_index()]
    }
}
