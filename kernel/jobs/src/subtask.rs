//! ATTACH and DETACH.

use crate::record::{self, Record, Stage};
use crate::task::{self, Stop, Task};
use core::sync::atomic::Ordering::Release;
use core::time::Duration;
use logic::abend::Abend;
use logic::dispatch::UnitId;
use logic::svc::Routine;
use supervisor::dispatch::{self, Incarnation, Tcb};

/// Subtasks' numbers begin here, so that no address or small integer passes for one.
const FIRST_NUMBER: u64 = 1 << 32;
/// A number has the task's id in so many bits, and its generation above them. So none is given twice.
const ID_BITS: u32 = 16;

/// Returns the subtask's number, for DETACH.
pub(crate) fn attach(parent: &Task, routine: Routine, ecb: Option<usize>) -> Result<u64, Stop> {
    let subtask = task::start_subtask(parent, routine, ecb).or(Err(Abend::TOO_MANY_TASKS))?;
    Ok(FIRST_NUMBER + (subtask.generation << ID_BITS | u64::from(subtask.id.to_bits())))
}

/// The task that has, or once had, this number.
fn numbered(number: u64) -> Option<Incarnation> {
    let number = number.checked_sub(FIRST_NUMBER)?;
    let task = Incarnation { id: UnitId::from_bits(number as u32), generation: number >> ID_BITS };
    (1..=Tcb::find(task.id)?.generation()).contains(&task.generation).then_some(task)
}

/// Ends a subtask if it has not ended, and waits until it has.
pub(crate) fn detach(caller: &Task, number: u64) -> Result<(), Stop> {
    let subtask = numbered(number).filter(|&task| task != caller.unit).ok_or(Abend::BAD_DETACH)?;
    while !record::step(subtask, Stage::Ended).is_done() && tell_to_end(caller, subtask) {
        caller.may_go_on()?;
        dispatch::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// Returns false if `subtask` is not a living task of the caller's job.
fn tell_to_end(caller: &Task, subtask: Incarnation) -> bool {
    // All under the lock, so that the id cannot pass to another task first.
    dispatch::with_queues(|queues| {
        let unit = queues.unit(subtask.id);
        let is_ours = unit.is_active()
            && unit.space == queues.unit(caller.unit.id).space
            && Tcb::find(subtask.id).is_some_and(|tcb| tcb.generation() == subtask.generation);
        if is_ours {
            Record::of(subtask.id).detached.store(subtask.generation, Release);
            queues.alert(subtask.id);
        }
        is_ours
    })
}
