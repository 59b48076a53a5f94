//! ENQ and DEQ (enqueue and dequeue): VS2's locks for users' programs.
//!
//! A *resource* is any name that programs agree on. A task asks for it alone or shared, and
//! requests are granted in the order in which they were made.
//!
//! The requests are the truth, and one store adds, grants or removes one. The lists and counts are
//! derived from them, and [`Resources::repair`] derives them again.
//!
//! The table is used under a spin lock, so no operation may take longer because a job has more
//! tasks or requests. Each finds what it needs through a hash or at the front of a list. What follows
//! from it for other tasks is done afterwards, a step at a time, in `settling.rs`. The search for a
//! deadlock, in `deadlock.rs`, goes a step at a time too.

mod chains;
mod deadlock;
mod name;
mod repair;
mod settling;

pub use deadlock::Search;
pub use name::Resource;
pub use settling::Settled;

use crate::job::MAX_JOBS;
use chains::Chains;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use logic::dispatch::UnitId;
use settling::Tally;

/// The table has room for so many requests for each task that there can be.
const REQUESTS_PER_TASK: usize = 4;

/// A task that asks for a resource.
#[derive(Clone, Copy, Default)]
pub struct Asker {
    /// The task itself.
    pub task: UnitId,
    /// Its priority, without any loan.
    pub priority: u8,
    /// The number of its job.
    pub job: u32,
    /// The job's place in the table of jobs.
    pub job_index: u8,
}

/// How a task asks.
#[derive(Clone, Copy)]
pub struct Terms {
    /// It will share the resource with others that ask so.
    pub is_shared: bool,
    /// It will wait if it must.
    pub may_wait: bool,
}

/// One task's request for one resource. VS2 calls this a queue element (QEL).
#[derive(Default)]
struct Request {
    /// Its place in the order, or zero if it is free. Stored last.
    ticket: AtomicU64,
    asker: Asker,
    /// The index of its resource's [`Queue`].
    queue: u16,
    is_shared: bool,
    is_granted: AtomicBool,
    /// Derived: the priority under which it is in a tally. That is its queue's `waiting` while it
    /// waits, and then its task's `lent`.
    counted_as: u8,
}

/// A resource for which there are requests. VS2 calls this a queue control block (QCB). All but the
/// name is derived.
#[derive(Default)]
struct Queue {
    resource: Resource,
    /// How many tasks hold it.
    holders: u16,
    /// The priorities of the tasks that wait for it. The highest is its *urgency*.
    waiting: Tally,
    /// The first holder's request that may not yet be counted under that urgency.
    next_to_tell: Option<u16>,
}

/// What is derived about one task.
#[derive(Default)]
struct Task {
    /// Its request that has not been granted. A task that waits asks for nothing more.
    waits_with: Option<u16>,
    /// The urgencies of the resources that it holds. It is lent the highest.
    lent: Tally,
    /// The loan that the dispatcher was last told of.
    known_loan: u8,
}

/// A request that has not been granted, and who is in its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    /// What is asked for.
    pub resource: Resource,
    /// The number of the job that asks.
    pub job: u32,
    /// The number of a job that has the resource.
    pub holding_job: u32,
    /// How many tasks have it, which is more than one if they share it.
    pub holders: usize,
}

/// Why a request is not put in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The task holds that resource, or is waiting for it.
    AskedAlready,
    /// The table is full, or the job has half of it.
    TooMany,
    /// It would have to wait, and may not.
    Busy,
}

/// Where the table gets its storage.
pub trait Reserve {
    /// Sets aside `count` items for good.
    fn reserve<T: Default>(count: usize) -> &'static mut [T];
}

/// The table of all requests, granted or not.
pub struct Resources {
    requests: &'static mut [Request],
    /// There are as many as of requests, so a request never lacks one.
    queues: &'static mut [Queue],
    /// The requests from here on have never been used, and likewise the queues.
    fresh_request: usize,
    fresh_queue: usize,
    /// The last ticket that was given out.
    tickets: u64,
    /// Goes into each hash, so that no program can know which names collide.
    seed: u64,

    // The rest is derived.
    tasks: &'static mut [Task],
    /// How many requests each job has.
    of_job: [u16; MAX_JOBS],
    /// Each request is among the [`holders`] or the [`waiters`] of its queue, or is [`FREE`].
    in_queue: Chains,
    /// The requests of each task.
    of_task: Chains,
    /// The requests, by a hash of their task and their queue.
    request_buckets: Chains,
    /// The queues, by a hash of their resource. Those that have no request are [`FREE`].
    queue_buckets: Chains,
    /// One list, of the queues for which something is yet to be settled.
    unsettled: Chains,
}

/// The list of what is not in use.
const FREE: usize = 0;

/// The list of the requests that hold the resource of `queue`.
fn holders(queue: usize) -> usize {
    1 + 2 * queue
}

/// The list of those that wait for it, oldest first.
fn waiters(queue: usize) -> usize {
    2 + 2 * queue
}

impl Resources {
    /// A table that has room for nothing.
    pub const fn none() -> Self {
        Self {
            requests: &mut [],
            queues: &mut [],
            fresh_request: 0,
            fresh_queue: 0,
            tickets: 0,
            seed: 0,
            tasks: &mut [],
            of_job: [0; _],
            in_queue: Chains::none(),
            of_task: Chains::none(),
            request_buckets: Chains::none(),
            queue_buckets: Chains::none(),
            unsettled: Chains::none(),
        }
    }

    /// An empty table, for a system that can have so many `tasks`.
    pub fn new<Storage: Reserve>(tasks: usize, seed: u64) -> Self {
        let size = REQUESTS_PER_TASK * tasks;
        let lists = [1 + 2 * size, tasks, 1 + size, 1 + size, 1];
        let mut links = Storage::reserve(lists.iter().map(|lists| size + lists).sum());
        let [in_queue, of_task, request_buckets, queue_buckets, unsettled] = lists.map(|lists| {
            Chains::new(links.split_off_mut(..size + lists).unwrap_or_default(), size)
        });
        Self {
            requests: Storage::reserve(size),
            queues: Storage::reserve(size),
            seed,
            tasks: Storage::reserve(tasks),
            in_queue,
            of_task,
            request_buckets,
            queue_buckets,
            unsettled,
            ..Self::none()
        }
    }

    /// Adds a request, and grants it at once if no older one is in its way.
    /// [`Resources::is_waiting`] tells whether one was.
    pub fn request(
        &mut self,
        asker: Asker,
        resource: Resource,
        terms: Terms,
    ) -> Result<(), Refusal> {
        let queue = self.find_queue(&resource);
        if queue.is_some_and(|queue| self.find_request(asker.task, queue).is_some()) {
            return Err(Refusal::AskedAlready);
        }
        let size = self.requests.len();
        let has_half = usize::from(self.of_job[usize::from(asker.job_index)]) >= size / 2;
        if has_half || self.in_queue.first(FREE).is_none() && self.fresh_request == size {
            return Err(Refusal::TooMany);
        }
        let is_granted = queue.is_none_or(|queue| {
            self.in_queue.first(waiters(queue)).is_none() && self.admits(queue, terms.is_shared)
        });
        if !is_granted && !terms.may_wait {
            return Err(Refusal::Busy);
        }

        let queue = queue.unwrap_or_else(|| self.open_queue(resource));
        let at = take_free(&mut self.in_queue, &mut self.fresh_request);
        self.tickets += 1;
        let request = &mut self.requests[at];
        request.asker = asker;
        request.queue = queue as u16;
        request.is_shared = terms.is_shared;
        request.is_granted.store(is_granted, Release);
        // With this one store the request exists.
        request.ticket.store(self.tickets, Release);
        self.list(at);
        Ok(())
    }

    /// Takes back the request of `task` for `resource`, granted or not, and tells whether there was
    /// one.
    pub fn release(&mut self, task: UnitId, resource: &Resource) -> bool {
        let found = self.find_queue(resource).and_then(|queue| self.find_request(task, queue));
        found.map(|at| self.remove(at)).is_some()
    }

    /// Takes back any one request of `task`, and tells whether it had one.
    pub fn release_one(&mut self, task: UnitId) -> bool {
        self.of_task.first(task.index()).map(|at| self.remove(at)).is_some()
    }

    /// Takes back the request with which `task` waits, if it does.
    pub fn withdraw(&mut self, task: UnitId) {
        if let Some(at) = self.waiting_request(task) {
            self.remove(at);
        }
    }

    /// Whether `task` has any request.
    pub fn has_any(&self, task: UnitId) -> bool {
        self.of_task.first(task.index()).is_some()
    }

    /// Whether `task` has a request that has not been granted.
    pub fn is_waiting(&self, task: UnitId) -> bool {
        self.waiting_request(task).is_some()
    }

    /// What `task` waits for, if it does.
    pub fn wait_of(&self, task: UnitId) -> Option<Wait> {
        let request = &self.requests[self.waiting_request(task)?];
        let queue = &self.queues[request.queue()];
        let holder = &self.requests[self.in_queue.first(holders(request.queue()))?];
        Some(Wait {
            resource: queue.resource,
            job: request.asker.job,
            holding_job: holder.asker.job,
            holders: queue.holders.into(),
        })
    }

    /// The number of the job of each request.
    pub fn jobs(&self) -> impl Iterator<Item = u32> {
        let requests = self.requests[..self.fresh_request].iter();
        requests.filter(|request| request.ticket() != 0).map(|request| request.asker.job)
    }

    fn waiting_request(&self, task: UnitId) -> Option<usize> {
        self.tasks[task.index()].waits_with.map(usize::from)
    }

    /// Whether the holders of `queue` leave room for one more.
    fn admits(&self, queue: usize, is_shared: bool) -> bool {
        let holder = self.in_queue.first(holders(queue));
        holder.is_none_or(|holder| is_shared && self.requests[holder].is_shared)
    }

    fn find_queue(&self, resource: &Resource) -> Option<usize> {
        let mut bucket = self.queue_buckets.iter(self.bucket(resource.words()));
        bucket.find(|&queue| self.queues[queue].resource == *resource)
    }

    fn find_request(&self, task: UnitId, queue: usize) -> Option<usize> {
        let mut bucket = self.request_buckets.iter(self.bucket_of_request(task, queue));
        bucket.find(|&at| self.requests[at].task() == task && self.requests[at].queue() == queue)
    }

    fn bucket_of_request(&self, task: UnitId, queue: usize) -> usize {
        self.bucket([task.index() as u64, queue as u64])
    }

    /// The list in which to look for what has this `key`. It is never [`FREE`].
    fn bucket(&self, key: impl IntoIterator<Item = u64>) -> usize {
        // A multiplication by this odd number carries each bit into all those above it.
        const SCATTER: u64 = 0x9E37_79B9_7F4A_7C15;
        let mut hash = self.seed;
        for word in key {
            hash = (hash ^ word).wrapping_mul(SCATTER);
            hash ^= hash >> 32;
        }
        1 + hash as usize % self.requests.len()
    }

    fn open_queue(&mut self, resource: Resource) -> usize {
        let queue = take_free(&mut self.queue_buckets, &mut self.fresh_queue);
        self.queues[queue].resource = resource;
        self.queue_buckets.push(self.bucket(resource.words()), queue);
        queue
    }

    fn has_no_request(&self, queue: usize) -> bool {
        self.queues[queue].holders == 0 && self.in_queue.first(waiters(queue)).is_none()
    }

    /// Puts a request that exists in all its lists.
    fn list(&mut self, at: usize) {
        let request = &self.requests[at];
        let Asker { task, job_index, .. } = request.asker;
        self.of_job[usize::from(job_index)] += 1;
        self.of_task.push(task.index(), at);
        self.request_buckets.push(self.bucket_of_request(task, request.queue()), at);
        if request.is_granted.load(Acquire) {
            self.add_holder(at);
        } else {
            self.add_waiter(at);
        }
    }

    /// Frees a request, and its queue too if that has no other.
    fn remove(&mut self, at: usize) {
        let request = &self.requests[at];
        let queue = request.queue();
        // With this one store it is gone.
        request.ticket.store(0, Release);
        self.of_job[usize::from(request.asker.job_index)] -= 1;
        self.of_task.remove(at);
        self.request_buckets.remove(at);
        if request.is_granted.load(Acquire) {
            self.remove_holder(at);
        } else {
            self.remove_waiter(at);
        }
        self.in_queue.push(FREE, at);

        if self.has_no_request(queue) {
            self.unsettled.remove(queue);
            self.queue_buckets.remove(queue);
            self.queue_buckets.push(FREE, queue);
        } else {
            self.note_if_due(queue);
        }
    }
}

/// Takes a member of `chains` that has been freed, or else a `fresh` one.
fn take_free(chains: &mut Chains, fresh: &mut usize) -> usize {
    if let Some(member) = chains.first(FREE) {
        chains.remove(member);
        return member;
    }
    *fresh += 1;
    *fresh - 1
}

impl Request {
    fn ticket(&self) -> u64 {
        self.ticket.load(Acquire)
    }

    fn task(&self) -> UnitId {
        self.asker.task
    }

    fn queue(&self) -> usize {
        self.queue.into()
    }
}
