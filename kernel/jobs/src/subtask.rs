//! ATTACH and DETACH: a program starts another task in its job, and ends it.

use crate::task::record::{self, Stage, TaskRecord};
use crate::task::{self, Stop, UserTask};
use core::sync::atomic::Ordering::Release;
use core::time::Duration;
use logic::abend::Abend;
use logic::dispatch::UnitId;
use supervisor::dispatch::{self, Incarnation, Tcb};
use upper_logic::svc::Routine;

/// The number by which a program names a subtask.
///
/// It has the task's id, and above that its generation, which tells it from the other tasks that
/// have had that id. So no number is given twice, and a late DETACH cannot strike the wrong task.
struct SubtaskNumber(u64);

impl SubtaskNumber {
    /// The numbers begin here, so that no address or small integer passes for one.
    const FIRST: u64 = 1 << 32;
    const ID_BITS: u32 = 16;

    fn of(task: Incarnation) -> Self {
        Self(Self::FIRST + (task.generation << Self::ID_BITS | u64::from(task.id.to_bits())))
    }

    /// The task that has, or once had, this number. Gives `None` if no task ever has.
    fn task(self) -> Option<Incarnation> {
        let bits = self.0.checked_sub(Self::FIRST)?;
        let id = UnitId::from_bits(bits as u32);
        let generation = bits >> Self::ID_BITS;
        let newest = Tcb::find(id)?.generation();
        (1..=newest).contains(&generation).then_some(Incarnation { id, generation })
    }
}

/// ATTACH. Starts a subtask that calls `routine`, and posts `ecb` at its end. Returns its number.
pub(crate) fn attach(parent: &UserTask, routine: Routine, ecb: Option<usize>) -> Result<u64, Stop> {
    let subtask = task::create_subtask(parent, routine, ecb).or(Err(Abend::TOO_MANY_TASKS))?;
    Ok(SubtaskNumber::of(subtask).0)
}

/// DETACH. Ends a subtask if it has not ended, and waits until it has.
pub(crate) fn detach(caller: &UserTask, number: u64) -> Result<(), Stop> {
    let subtask = SubtaskNumber(number).task().filter(|&task| task != caller.unit);
    let subtask = subtask.ok_or(Abend::BAD_DETACH)?;
    while !record::step(subtask, Stage::Ended).is_done() {
        let is_alive = tell_to_end(caller, subtask);
        if !is_alive {
            break;
        }
        caller.may_go_on()?;
        dispatch::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// Marks `subtask` as detached, and interrupts it so that it sees that. Returns false, and does
/// nothing, if it is not a living task of the caller's job.
fn tell_to_end(caller: &UserTask, subtask: Incarnation) -> bool {
    // All under the dispatcher's lock, so that the id cannot pass to another task first.
    dispatch::with_queues(|queues| {
        let unit = queues.unit(subtask.id);
        let is_ours = unit.is_active()
            && unit.space == queues.unit(caller.unit.id).space
            && Tcb::find(subtask.id).is_some_and(|tcb| tcb.generation() == subtask.generation);
        if is_ours {
            TaskRecord::of(subtask.id).detached.store(subtask.generation, Release);
            queues.alert(subtask.id);
        }
        is_ours
    })
}
