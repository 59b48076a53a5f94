//! ENQ and DEQ (enqueue and dequeue): locks for users' programs.
//!
//! A *resource* is just a name that programs agree on. A task asks for it, alone or shared, and
//! waits until it is granted. [`logic::resource`] decides who is granted what. This file adds the
//! lock, the waiting and the messages.

use crate::task::{Stop, UserTask};
use crate::{JobId, name_of};
use logic::abend::Abend;
use logic::dispatch::UnitId;
use logic::line::Line;
use logic::resource::{Entry, Refusal, Resource, Resources, Wait};
use logic::svc::{Area, CONDITIONAL, SHARED, SYSTEM};
use supervisor::console::{self, Id};
use supervisor::dispatch;
use supervisor::lock::{Level, SpinLock};
use supervisor::storage;

// The return codes of conditional requests:
/// The request would have to wait.
const BUSY: u64 = 4;
/// The task has the resource already (ENQ), or does not have it (DEQ).
const WRONG_STATE: u64 = 8;

/// Every request in the system, whether it is granted or waiting.
struct Table {
    requests: Resources<'static>,
    /// Some task may have been lent a priority.
    has_lent: bool,
}

/// The table is under the lock that VS2 has for its system resources manager.
static SRM: SpinLock<Table> = SpinLock::repaired_by(
    Level::Srm,
    Table { requests: Resources::new(&mut []), has_lent: false },
    Table::repair,
);

/// Sets aside room for four requests for each task that there can be. For IPL.
pub(crate) fn open() {
    let entries = storage::reserve(4 * dispatch::capacity(), Entry::default);
    SRM.obtain().requests = Resources::new(entries);
}

impl Table {
    /// Mends the table after the holder of its lock has failed, and works out every loan afresh.
    fn repair(&mut self) {
        self.requests.repair();
        self.has_lent = true;
        self.lend_priorities();
    }

    /// Lets each holder run at the priority of the most important task that waits for it,
    /// so that work of middling priority cannot hold up both.
    fn lend_priorities(&mut self) {
        if !self.has_lent && !self.requests.is_contended() {
            return;
        }
        dispatch::with_queues(|queues| {
            self.requests.work_out_priorities(|task| queues.own_priority(task));
            // Take back the loan of each task that has no request left.
            if self.has_lent {
                for task in queues.ids() {
                    let has_loan = queues.unit(task).lent_priority != 0;
                    if has_loan && self.requests.asked_by(task, false).is_none() {
                        queues.lend(task, 0);
                    }
                }
            }
            self.has_lent = false;
            for (task, priority) in self.requests.priorities() {
                queues.lend(task, priority);
                self.has_lent |= queues.unit(task).lent_priority != 0;
            }
        });
    }

    /// Removes the request of `task` for `resource`, and wakes any tasks that are granted it now.
    /// Returns false if there was no such request.
    fn release(&mut self, task: UnitId, resource: &Resource) -> bool {
        let had_asked = self.requests.release(task, resource, dispatch::notify);
        self.lend_priorities();
        had_asked
    }
}

/// Fetches a resource's name from the job's storage. The name is the job's own unless the flags
/// make it system-wide.
fn resource(task: &UserTask, name: Area, flags: u64) -> Result<Resource, Stop> {
    let scope = if flags & SYSTEM != 0 { 0 } else { task.job.id().0 };
    let mut resource = Resource { scope, length: name.length as u8, name: [0; _] };
    task.job.space().fetch(name.address, &mut resource.name[..name.length])?;
    Ok(resource)
}

/// ENQ. Asks for a resource, and waits until it is granted unless the request is conditional.
pub(crate) fn enq(task: &UserTask, name: Area, flags: u64) -> Result<u64, Stop> {
    let resource = resource(task, name, flags)?;
    let is_conditional = flags & CONDITIONAL != 0;
    let me = task.unit.id;

    let mut table = SRM.obtain();
    match table.requests.request(task.job.id().0, me, resource, flags & SHARED != 0) {
        Ok(()) => {}
        Err(Refusal::AskedAlready) if is_conditional => return Ok(WRONG_STATE),
        Err(Refusal::AskedAlready) => return Err(Abend::ASKED_TWICE.into()),
        Err(Refusal::TooMany) => return Err(Abend::TOO_MANY_RESOURCES.into()),
    }
    let Some(wait) = table.requests.wait_of(me) else { return Ok(0) };
    if is_conditional {
        table.release(me, &resource);
        return Ok(BUSY);
    }
    table.lend_priorities();
    // Only a new wait can close a cycle.
    let is_deadlocked = table.requests.is_deadlocked(me);
    drop(table);
    if is_deadlocked {
        console::await_room();
        report_wait(Id::Deadlock, wait, is_deadlocked);
    }

    while !SRM.obtain().requests.is_granted(me, &resource) {
        task.may_go_on()?;
        dispatch::await_notification(None);
    }
    Ok(0)
}

/// DEQ. Gives a resource up.
pub(crate) fn deq(task: &UserTask, name: Area, flags: u64) -> Result<u64, Stop> {
    let resource = resource(task, name, flags)?;
    let was_held = SRM.obtain().release(task.unit.id, &resource);
    if was_held {
        Ok(0)
    } else if flags & CONDITIONAL != 0 {
        Ok(WRONG_STATE)
    } else {
        Err(Abend::NOT_HELD.into())
    }
}

/// Removes the task's requests, or only those that still wait. It takes the lock for one at a time.
fn release_each(unit: UnitId, only_waiting: bool) {
    loop {
        let mut table = SRM.obtain();
        let Some(resource) = table.requests.asked_by(unit, only_waiting) else { return };
        table.release(unit, &resource);
    }
}

/// Takes back a request that was still waiting when an abend came.
pub(crate) fn withdraw(unit: UnitId) {
    release_each(unit, true);
}

/// Gives up all that a task has or has asked for, at its end.
pub(crate) fn release_all(unit: UnitId) {
    release_each(unit, false);
}

/// Whether the task has any request in the table.
pub(crate) fn holds_any(unit: UnitId) -> bool {
    SRM.obtain().requests.asked_by(unit, false).is_some()
}

/// The part of D A that shows who waits for what.
pub(crate) fn display() {
    let tasks = dispatch::with_queues(|queues| queues.ids());
    for task in tasks {
        let mut table = SRM.obtain();
        let Some(wait) = table.requests.wait_of(task) else { continue };
        let is_deadlocked = table.requests.is_deadlocked(task);
        drop(table);
        report_wait(Id::Active, wait, is_deadlocked);
    }
}

/// Writes message `id`, to say which job waits for which, and for what resource.
fn report_wait(id: Id, Wait { resource, job, holding_job, holders }: Wait, is_deadlocked: bool) {
    let [job, holder] = [job, holding_job].map(|number| {
        let number = JobId(number).name();
        Line::format(format_args!("{number} {}", name_of(number)))
    });
    let how = if is_deadlocked { "is deadlocked: it waits" } else { "waits" };
    let others = match holders {
        1 => Line::EMPTY,
        _ => Line::format(format_args!(" and {} more", holders - 1)),
    };
    // The name comes last, as it is the program's own text and may not fit.
    console::write(
        id,
        format_args!("{job} {how} for {holder}{others} to release resource {resource}"),
    );
}

/// Checks that every request is for a job that is still in the table of jobs.
pub(crate) fn verify() -> Result<(), &'static str> {
    let table = SRM.obtain();
    let all_exist = table.requests.jobs().all(|id| JobId(id).job().is_some());
    if all_exist { Ok(()) } else { Err("a resource is held for a job that has ended") }
}
