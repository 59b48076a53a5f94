//! ENQ and DEQ (enqueue and dequeue): VS2's locks for users' programs.
//!
//! A *resource* is any name that programs agree on. A task asks for it alone or shared, and
//! requests are granted in the order in which they were made.
//!
//! The table of requests is the truth, and one store adds or removes a request. Who holds what
//! follows from it, and so does the priority that a holder is lent by those who wait.

use crate::dispatch::UnitId;
use crate::svc::MAX_RESOURCE_NAME;
use core::fmt;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// The name of something that tasks take turns at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resource {
    /// The number of the job within which the name holds, or zero if it holds in the whole system.
    pub scope: u32,
    /// How many bytes the name has.
    pub length: u8,
    /// The name, padded with zeros.
    pub name: [u8; MAX_RESOURCE_NAME],
}

impl fmt::Display for Resource {
    /// Its name, with what is not printable written as in a job's output.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &byte in self.name.iter().take(self.length.into()) {
            match byte {
                b' '..=b'~' if byte != b'\\' => write!(f, "{}", char::from(byte))?,
                _ => write!(f, "\\x{byte:02X}")?,
            }
        }
        Ok(())
    }
}

/// The place for one request in the table. All zeros is a free entry.
pub struct Entry {
    /// Its place in the order, or zero if it is free. Stored last.
    ticket: AtomicU64,
    task: UnitId,
    job: u32,
    shared: bool,
    resource: Resource,
    /// Derived: no request that conflicts with it is older.
    is_granted: AtomicBool,

    // Worked out afresh by each `pass_on_urgency`:
    urgency: u8,
    has_passed_on: bool,
}

impl Default for Entry {
    fn default() -> Self {
        let resource = Resource { scope: 0, length: 0, name: [0; _] };
        Self {
            ticket: AtomicU64::new(0),
            task: UnitId::from_bits(0),
            job: 0,
            shared: false,
            resource,
            is_granted: AtomicBool::new(false),
            urgency: 0,
            has_passed_on: false,
        }
    }
}

impl Entry {
    fn ticket(&self) -> u64 {
        self.ticket.load(Ordering::Acquire)
    }

    fn is_granted(&self) -> bool {
        self.is_granted.load(Ordering::Acquire)
    }

    fn grant(&self) {
        self.is_granted.store(true, Ordering::Release);
    }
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
}

/// The table of all requests, granted or not.
pub struct Resources<'a> {
    entries: &'a mut [Entry],
    /// Entries from here on have never been used.
    fresh: usize,
    /// The last ticket that was given out.
    tickets: u64,
}

impl<'a> Resources<'a> {
    /// A table that keeps its requests in `entries`, which must all be free.
    pub const fn new(entries: &'a mut [Entry]) -> Self {
        Self { entries, fresh: 0, tickets: 0 }
    }

    fn in_use(&self) -> impl Iterator<Item = &Entry> {
        self.entries[..self.fresh].iter().filter(|entry| entry.ticket() != 0)
    }

    fn find(&self, task: UnitId, resource: &Resource) -> Option<&Entry> {
        self.in_use().find(|entry| entry.task == task && entry.resource == *resource)
    }

    /// Whether no request that is older than `ticket` stands in the way of one for `resource`.
    fn is_first(&self, ticket: u64, resource: &Resource, shared: bool) -> bool {
        let conflicts = |other: &Entry| !(other.shared && shared) && other.resource == *resource;
        !self.in_use().any(|other| other.ticket() < ticket && conflicts(other))
    }

    /// Adds a request by `task`, of `job`, and grants it at once if no older one is in its way.
    /// [`Resources::is_granted`] tells whether it was.
    pub fn request(
        &mut self,
        job: u32,
        task: UnitId,
        resource: Resource,
        shared: bool,
    ) -> Result<(), Refusal> {
        if self.find(task, &resource).is_some() {
            return Err(Refusal::AskedAlready);
        }
        let has_half =
            self.in_use().filter(|entry| entry.job == job).count() >= self.entries.len() / 2;
        let free = self.entries.iter().position(|entry| entry.ticket() == 0);
        let at = free.filter(|_| !has_half).ok_or(Refusal::TooMany)?;
        self.fresh = self.fresh.max(at + 1);
        self.tickets += 1;
        let is_granted = self.is_first(self.tickets, &resource, shared);
        let entry = &mut self.entries[at];
        entry.is_granted.store(is_granted, Ordering::Release);
        entry.task = task;
        entry.job = job;
        entry.shared = shared;
        entry.resource = resource;
        // With this one store the request exists.
        entry.ticket.store(self.tickets, Ordering::Release);
        Ok(())
    }

    /// Whether `task` holds `resource`.
    pub fn is_granted(&self, task: UnitId, resource: &Resource) -> bool {
        self.find(task, resource).is_some_and(Entry::is_granted)
    }

    /// Takes back the request of `task` for `resource`, granted or not, and tells whether there was
    /// one. `wake` is called for each task that now gets the resource.
    pub fn release(
        &mut self,
        task: UnitId,
        resource: &Resource,
        mut wake: impl FnMut(UnitId),
    ) -> bool {
        let Some(entry) = self.find(task, resource) else { return false };
        entry.ticket.store(0, Ordering::Release);
        // The oldest request is due, and so are all the shared ones before the first exclusive one.
        let queue = || self.in_use().filter(|entry| entry.resource == *resource);
        let first = queue().map(Entry::ticket).min();
        let first_exclusive =
            queue().filter(|entry| !entry.shared).map(Entry::ticket).min().unwrap_or(u64::MAX);
        let is_due =
            |entry: &&Entry| entry.ticket() < first_exclusive || Some(entry.ticket()) == first;
        for entry in queue().filter(is_due).filter(|entry| !entry.is_granted()) {
            entry.grant();
            wake(entry.task);
        }
        true
    }

    /// Grants whatever a release that was cut short had yet to grant.
    pub fn repair(&mut self) {
        for entry in self.in_use().filter(|entry| !entry.is_granted()) {
            if self.is_first(entry.ticket(), &entry.resource, entry.shared) {
                entry.grant();
            }
        }
    }

    /// Some resource that `task` has asked for; with `waiting`, one that it has not been granted.
    pub fn asked_by(&self, task: UnitId, waiting: bool) -> Option<Resource> {
        let is_wanted = |entry: &&Entry| entry.task == task && !(waiting && entry.is_granted());
        self.in_use().find(is_wanted).map(|entry| entry.resource)
    }

    /// Whether any task waits.
    pub fn is_contended(&self) -> bool {
        self.in_use().any(|entry| !entry.is_granted())
    }

    /// What `task` waits for. A task that waits asks for nothing more, so there is one such thing
    /// at most.
    pub fn wait_of(&self, task: UnitId) -> Option<Wait> {
        let waiter = self.in_use().find(|entry| entry.task == task && !entry.is_granted())?;
        let holders = || {
            self.in_use().filter(|entry| entry.is_granted() && entry.resource == waiter.resource)
        };
        Some(Wait {
            resource: waiter.resource,
            job: waiter.job,
            holding_job: holders().next()?.job,
            holders: holders().count(),
        })
    }

    /// Works out the priority that each task with a request deserves: its own, or that
    /// of the most important task that waits for it, directly or through others.
    pub fn work_out_priorities(&mut self, own_priority: impl Fn(UnitId) -> u8) {
        self.pass_on_urgency(|entry| own_priority(entry.task));
    }

    /// Each task that has a request, with the priority that [`Resources::work_out_priorities`] has
    /// just found for it. A task comes once for each of its requests.
    pub fn priorities(&self) -> impl Iterator<Item = (UnitId, u8)> {
        self.in_use().map(|entry| (entry.task, entry.urgency))
    }

    /// Whether `task` waits, through other tasks, for a resource that it holds itself.
    pub fn is_deadlocked(&mut self, task: UnitId) -> bool {
        // Make its wait the only urgent thing, and see whether the urgency comes back to it.
        self.pass_on_urgency(|entry| (entry.task == task && !entry.is_granted()).into());
        self.in_use().any(|entry| entry.task == task && entry.is_granted() && entry.urgency > 0)
    }

    /// Gives each request an urgency, and then passes it from those who wait to those who hold.
    fn pass_on_urgency(&mut self, own_urgency: impl Fn(&Entry) -> u8) {
        let mut least = u8::MAX;
        for entry in self.entries[..self.fresh].iter_mut().filter(|entry| entry.ticket() != 0) {
            entry.urgency = own_urgency(entry);
            entry.has_passed_on = entry.is_granted();
            least = least.min(entry.urgency);
        }
        // The most urgent goes first, so no resource has to be looked at twice.
        loop {
            let waiters =
                self.in_use().filter(|entry| !entry.has_passed_on && entry.urgency > least);
            let Some(waiter) = waiters.max_by_key(|entry| entry.urgency) else { return };
            self.pass_to_holders(waiter.resource, waiter.urgency);
        }
    }

    /// Raises every request of each holder of `resource` to `urgency`, if it is below that.
    fn pass_to_holders(&mut self, resource: Resource, urgency: u8) {
        for at in 0..self.fresh {
            let entry = &mut self.entries[at];
            if entry.ticket() == 0 || entry.resource != resource {
                continue;
            }
            entry.has_passed_on = true;
            if entry.is_granted() && entry.urgency < urgency {
                // If the holder waits for something else, that request will pass it on in turn.
                let holder = entry.task;
                for own in self.entries[..self.fresh].iter_mut().filter(|own| own.task == holder) {
                    own.urgency = urgency;
                }
            }
        }
    }

    /// The number of the job of each request.
    pub fn jobs(&self) -> impl Iterator<Item = u32> {
        self.in_use().map(|entry| entry.job)
    }
}
