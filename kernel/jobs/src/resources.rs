//! ENQ and DEQ (enqueue and dequeue): locks for users' programs.
//!
//! A *resource* is just a name that programs agree on. A task asks for it, alone or shared, and
//! waits until it is granted. [`crate::requests`] has the table.
//!
//! Other jobs can see a request for a system-wide resource, and its release. So each is an effect.
//! A job's requests for its own resources are rolled back with it.

use crate::id::JobId;
use crate::phase::When;
use crate::requests::{SRM, examine_wait, settle};
use crate::snapshot::Memo;
use crate::table::name_of;
use crate::task::{Stop, UserTask};
use logic::abend::Abend;
use logic::line::Line;
use supervisor::dispatch;
use supervisor::message::{self, Id};
use upper_logic::resource::{Asker, Refusal, Resource, Terms, Wait};
use upper_logic::svc::{Area, CONDITIONAL, SHARED, SYSTEM};

// The return codes of conditional requests:
/// The request would have to wait.
const BUSY: u64 = 4;
/// The task has the resource already (ENQ), or does not have it (DEQ).
const WRONG_STATE: u64 = 8;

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

    // A task that has been rolled back to this call may have made its request already.
    let had_it = has_request_at_first(task, &resource)?;
    if had_it {
        return if is_conditional { Ok(WRONG_STATE) } else { Err(Abend::ASKED_TWICE.into()) };
    }
    if flags & SYSTEM != 0 {
        task.begin_effect()?;
    }

    let held_another = loop {
        let mut table = SRM.obtain();
        let held_another = table.has_any(me);
        match table.request(asker, resource, terms) {
            Ok(()) if !table.is_waiting(me) => return Ok(0),
            Ok(()) => break held_another,
            Err(Refusal::AskedAlready) => break false,
            Err(Refusal::Busy) => return Ok(BUSY),
            // A checkpoint makes room, by dropping the requests that are only kept for a rollback.
            Err(Refusal::TooMany) if table.has_released(task.space().0) => drop(table),
            Err(Refusal::TooMany) => return Err(Abend::TOO_MANY_RESOURCES.into()),
        }
        task.checkpoint()?;
    };
    // Only a new wait can close a cycle, and only that of a task that holds something. A rollback
    // would close it again, so it is reported only after a checkpoint.
    if held_another && let Some((wait, is_deadlocked @ true)) = examine_wait(me) {
        task.checkpoint()?;
        message::await_room();
        report_wait(Id::Deadlock, wait, is_deadlocked);
    }

    while settle(SRM.obtain()).is_waiting(me) {
        task.wait(None)?;
    }
    Ok(0)
}

/// Whether the task had a request for `resource` when it first made this call.
fn has_request_at_first(task: &UserTask, resource: &Resource) -> Result<bool, Stop> {
    let look = || Ok::<_, Stop>(SRM.obtain().has_request(task.id(), resource).into());
    Ok(task.once(Memo::FirstTime, look)? != 0)
}

/// DEQ. Gives a resource up.
pub(crate) fn deq(task: &UserTask, name: Area, flags: u64) -> Result<u64, Stop> {
    let resource = resource(task, name, flags)?;
    if !has_request_at_first(task, &resource)? {
        return if flags & CONDITIONAL != 0 {
            Ok(WRONG_STATE)
        } else {
            Err(Abend::NOT_HELD.into())
        };
    }
    if flags & SYSTEM != 0 {
        task.begin_effect()?;
    }
    let mut table = SRM.obtain();
    table.release(task.unit.id, &resource);
    if settle(table).has_released(task.space().0) {
        task.job.checkpoints.want(When::AsUsual);
    }
    Ok(0)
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
    message::write(
        id,
        format_args!("{job} {how} for {holder}{others} to release resource {resource}"),
    );
}
