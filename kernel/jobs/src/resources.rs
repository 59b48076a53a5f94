//! ENQ and DEQ (enqueue and dequeue): locks for users' programs.
//!
//! A *resource* is just a name that programs agree on. A task asks for it, alone or shared, and
//! waits until it is granted. [`upper_logic::resource`] decides who is granted what. This file adds the
//! lock, the waiting and the messages.

use crate::task::{Stop, UserTask};
use crate::{JobId, name_of};
use logic::abend::Abend;
use logic::dispatch::UnitId;
use logic::line::Line;
use supervisor::console::{self, Id};
use supervisor::lock::{Level, SpinGuard, SpinLock};
use supervisor::{clock, dispatch, storage};
use upper_logic::resource::{
    Asker, Refusal, Reserve, Resource, Resources, Search, Settled, Terms, Wait,
};
use upper_logic::svc::{Area, CONDITIONAL, SHARED, SYSTEM};

// The return codes of conditional requests:
/// The request would have to wait.
const BUSY: u64 = 4;
/// The task has the resource already (ENQ), or does not have it (DEQ).
const WRONG_STATE: u64 = 8;

/// Every request in the system, under the lock that VS2 has for its system resources manager.
static SRM: SpinLock<Resources> = SpinLock::repaired_by(Level::Srm, Resources::none(), repair);

/// Sets aside room for the requests of all the tasks that there can be. For IPL.
pub(crate) fn open() {
    struct AtIpl;
    impl Reserve for AtIpl {
        fn reserve<T: Default>(count: usize) -> &'static mut [T] {
            storage::reserve(count, T::default)
        }
    }
    let table = Resources::new::<AtIpl>(dispatch::capacity(), clock::steady());
    *SRM.obtain() = table;
}

/// Mends the table after the holder of its lock has failed, and gives every loan afresh.
fn repair(table: &mut Resources) {
    table.repair();
    while let Some(settled) = table.settle_one() {
        if let Settled::Granted(task) = settled {
            dispatch::notify(task);
        }
    }
    dispatch::with_queues(|queues| {
        for task in queues.ids() {
            queues.lend(task, table.take_new_loan(task).unwrap_or(0));
        }
    });
}

/// Makes all the grants and loans that are due, and returns with the lock held. It releases the lock
/// after each step.
///
/// A task that loses its CPU here comes back by way of [`withdraw`] or [`release_all`], and finishes.
fn settle(mut table: SpinGuard<Resources>) -> SpinGuard<Resources> {
    let caller = dispatch::current_unit();
    while let Some(settled) = table.settle_one() {
        if let Settled::Granted(task) | Settled::Told(task) = settled {
            if task != caller {
                pass_loan_to_dispatcher(&mut table, task);
            }
            if settled == Settled::Granted(task) {
                dispatch::notify(task);
            }
        }
        drop(table);
        SRM.give_way();
        table = SRM.obtain();
    }
    // The caller keeps its own loan to the last, or it might be preempted with the work half done.
    pass_loan_to_dispatcher(&mut table, caller);
    table
}

fn pass_loan_to_dispatcher(table: &mut Resources, task: UnitId) {
    if let Some(loan) = table.take_new_loan(task) {
        dispatch::with_queues(|queues| queues.lend(task, loan));
    }
}

/// What `task` waits for, if it does, and whether that wait is part of a cycle.
fn examine_wait(task: UnitId) -> Option<(Wait, bool)> {
    let table = settle(SRM.obtain());
    let wait = table.wait_of(task)?;
    let mut search = Search::from(task, &table);
    drop(table);
    loop {
        SRM.give_way();
        if let Some(is_deadlocked) = search.step(&settle(SRM.obtain())) {
            return Some((wait, is_deadlocked));
        }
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
    let terms = Terms { is_shared: flags & SHARED != 0, may_wait: !is_conditional };
    let me = task.unit.id;
    let asker = Asker {
        task: me,
        priority: task.job.claim.priority(),
        job: task.job.id().0,
        job_index: task.space().0 as u8,
    };

    let mut table = SRM.obtain();
    let held_another = table.has_any(me);
    match table.request(asker, resource, terms) {
        Ok(()) if !table.is_waiting(me) => return Ok(0),
        Ok(()) => drop(table),
        Err(Refusal::Busy) => return Ok(BUSY),
        Err(Refusal::AskedAlready) if is_conditional => return Ok(WRONG_STATE),
        Err(Refusal::AskedAlready) => return Err(Abend::ASKED_TWICE.into()),
        Err(Refusal::TooMany) => return Err(Abend::TOO_MANY_RESOURCES.into()),
    }
    // Only a new wait can close a cycle, and only that of a task that holds something.
    if held_another && let Some((wait, is_deadlocked @ true)) = examine_wait(me) {
        console::await_room();
        report_wait(Id::Deadlock, wait, is_deadlocked);
    }

    while settle(SRM.obtain()).is_waiting(me) {
        task.may_go_on()?;
        dispatch::await_notification(None);
    }
    Ok(0)
}

/// DEQ. Gives a resource up.
pub(crate) fn deq(task: &UserTask, name: Area, flags: u64) -> Result<u64, Stop> {
    let resource = resource(task, name, flags)?;
    let mut table = SRM.obtain();
    let was_held = table.release(task.unit.id, &resource);
    drop(settle(table));
    if was_held {
        Ok(0)
    } else if flags & CONDITIONAL != 0 {
        Ok(WRONG_STATE)
    } else {
        Err(Abend::NOT_HELD.into())
    }
}

/// Takes back a request that was still waiting when an abend came.
pub(crate) fn withdraw(unit: UnitId) {
    let mut table = SRM.obtain();
    table.withdraw(unit);
    drop(settle(table));
}

/// Gives up all that a task has or has asked for, at its end. It takes the lock for one at a time.
pub(crate) fn release_all(unit: UnitId) {
    while settle(SRM.obtain()).release_one(unit) {
        SRM.give_way();
    }
}

/// Whether the task has any request in the table.
pub(crate) fn holds_any(unit: UnitId) -> bool {
    SRM.obtain().has_any(unit)
}

/// The part of D A that shows who waits for what.
pub(crate) fn display() {
    for task in dispatch::with_queues(|queues| queues.ids()) {
        if let Some((wait, is_deadlocked)) = examine_wait(task) {
            report_wait(Id::Active, wait, is_deadlocked);
        }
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
    let all_exist = table.jobs().all(|id| JobId(id).job().is_some());
    if all_exist { Ok(()) } else { Err("a resource is held for a job that has ended") }
}
