//! The table of ENQ requests, with its lock. [`upper_logic::resource`] decides who is granted what,
//! and this file tells the dispatcher. The services themselves are in [`crate::resources`].

use crate::id::JobId;
use crate::table::Job;
use logic::dispatch::UnitId;
use supervisor::lock::{Level, SpinGuard, SpinLock};
use supervisor::{clock, dispatch, storage};
use upper_logic::resource::{Reserve, Resources, Search, Settled, Wait};

/// Every request in the system, under the lock that VS2 has for its system resources manager.
pub(crate) static SRM: SpinLock<Resources> =
    SpinLock::repaired_by(Level::Srm, Resources::none(), repair);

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
pub(crate) fn settle(mut table: SpinGuard<Resources>) -> SpinGuard<Resources> {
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
pub(crate) fn examine_wait(task: UnitId) -> Option<(Wait, bool)> {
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

/// Makes the requests that `job` has for its own resources those that a rollback goes back to.
pub(crate) fn keep(job: &Job) {
    SRM.obtain().keep(job.index());
    while SRM.obtain().drop_one_released(job.index()) {
        SRM.give_way();
    }
}

/// Puts them back as they were then. Like a repair, which it ends with, it passes over the whole table.
pub(crate) fn roll_back(job: &Job) {
    let mut table = SRM.obtain();
    if table.roll_back(job.index()) {
        repair(&mut table);
    }
}

/// Checks that every request is for a job that is still in the table of jobs.
pub(crate) fn verify() -> Result<(), &'static str> {
    let table = SRM.obtain();
    let all_exist = table.jobs().all(|id| JobId(id).job().is_some());
    if all_exist { Ok(()) } else { Err("a resource is held for a job that has ended") }
}
