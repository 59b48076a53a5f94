//! ENQ and DEQ. [`logic::resource`] decides who is granted what.

use crate::task::{Stop, Task};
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
const BUSY: u64 = 4;
const WRONG_STATE: u64 = 8;

struct Table {
    requests: Resources<'static>,
    /// Some task may have been lent a priority.
    has_lent: bool,
}

static SRM: SpinLock<Table> = SpinLock::repaired_by(
    Level::Srm,
    Table { requests: Resources::new(&mut []), has_lent: false },
    Table::repair,
);

pub(crate) fn open() {
    let entries = storage::reserve(4 * dispatch::capacity(), Entry::default);
    SRM.obtain().requests = Resources::new(entries);
}

impl Table {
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
            // A task that has no request left deserves no loan.
            for task in queues.ids().filter(|_| self.has_lent) {
                let has_none = || self.requests.asked_by(task, false).is_none();
                if queues.unit(task).lent_priority != 0 && has_none() {
                    queues.lend(task, 0);
                }
            }
            self.has_lent = false;
            for (task, priority) in self.requests.priorities() {
                queues.lend(task, priority);
                self.has_lent |= queues.unit(task).lent_priority != 0;
            }
        });
    }

    /// Returns false if `task` had not asked for it.
    fn release(&mut self, task: UnitId, resource: &Resource) -> bool {
        let had_asked = self.requests.release(task, resource, dispatch::wake_up);
        self.lend_priorities();
        had_asked
    }
}

fn resource(task: &Task, name: Area, flags: u64) -> Result<Resource, Stop> {
    let scope = if flags & SYSTEM != 0 { 0 } else { task.job.id().0 };
    let mut resource = Resource { scope, length: name.length as u8, name: [0; _] };
    task.job.space().fetch(name.address, &mut resource.name[..name.length])?;
    Ok(resource)
}

pub(crate) fn enq(task: &Task, name: Area, flags: u64) -> Result<u64, Stop> {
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
        tell_of(Id::Deadlock, wait, is_deadlocked);
    }

    while !SRM.obtain().requests.is_granted(me, &resource) {
        task.may_go_on()?;
        dispatch::await_wakeup(None);
    }
    Ok(0)
}

pub(crate) fn deq(task: &Task, name: Area, flags: u64) -> Result<u64, Stop> {
    let resource = resource(task, name, flags)?;
    match SRM.obtain().release(task.unit.id, &resource) {
        true => Ok(0),
        false if flags & CONDITIONAL != 0 => Ok(WRONG_STATE),
        false => Err(Abend::NOT_HELD.into()),
    }
}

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

pub(crate) fn release_all(unit: UnitId) {
    release_each(unit, false);
}

pub(crate) fn holds_any(unit: UnitId) -> bool {
    SRM.obtain().requests.asked_by(unit, false).is_some()
}

/// The part of D A that shows who waits for what.
pub(crate) fn display() {
    let waiters = dispatch::with_queues(|queues| queues.ids());
    for task in waiters {
        let mut table = SRM.obtain();
        let Some(wait) = table.requests.wait_of(task) else { continue };
        let is_deadlocked = table.requests.is_deadlocked(task);
        drop(table);
        tell_of(Id::Active, wait, is_deadlocked);
    }
}

fn tell_of(id: Id, Wait { resource, job, holding_job, holders }: Wait, is_deadlocked: bool) {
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

pub(crate) fn verify() -> Result<(), &'static str> {
    let table = SRM.obtain();
    let all_exist = table.requests.jobs().all(|id| JobId(id).job().is_some());
    all_exist.then_some(()).ok_or("a resource is held for a job that has ended")
}
