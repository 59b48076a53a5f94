//! A UCB's task, which carries out its requests by whatever paths are good.
//!
//! If its CPU dies, at any point, the task starts again from the top. That is safe because a
//! request stays first in its queue until it is finished, and doing it again does no harm. A block
//! can be read or written twice. A line must not be printed twice, so its channel program has the
//! request's serial as its token, and the device's record shows whether that has been run.

use crate::fba::Direction;
use crate::mounting;
use crate::path::{PATHS, Path};
use crate::ucb::{UCBS, Ucb, Wanted};
use crate::vary::Refused;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::time::Duration;
use logic::cpus::CpuSet;
use logic::name::Name;
use logic::tod;
use supervisor::io::{self, Attachment, Fault};
use supervisor::{clock, dispatch, wto_once};
use upper_logic::io::{Operation, Request, Trouble};

/// The name of each UCB's task.
const TASK_NAMES: [Name; UCBS] = [
    Name::new("DISK0"),
    Name::new("DISK1"),
    Name::new("DISK2"),
    Name::new("DISK3"),
    Name::new("PRINTER"),
];

/// How often the task looks whether its job has ended, when that matters. Nothing wakes it for that.
const POLL_TIME: Duration = Duration::from_millis(100);
/// How long [`consult`] waits. It is enough to copy a whole volume to a path that has missed it.
const SURVEY_TIME: Duration = Duration::from_secs(50);

/// What has come of trying a request.
enum Tried {
    /// It is over, and this is the outcome for the job.
    Finished(Result<(), Trouble>),
    /// No good path is left, so it stays in the queue until the operator acts.
    NeedsOperator,
}

/// Has the UCB's task act on what is wanted, and waits until it has. Starts the task if there is none.
pub fn consult(ucb: &'static Ucb) -> Result<(), Refused> {
    let question = ucb.ask();
    io::start_task(TASK_NAMES[ucb.index()], move || serve(ucb));
    let has_answered = ucb.surveys.await_answer(question, SURVEY_TIME);
    if has_answered { Ok(()) } else { Err(Refused::StillBusy) }
}

/// The task's body. Each time round, it looks at its paths and then tries one request.
fn serve(ucb: &'static Ucb) {
    ucb.task.set(dispatch::current_unit());
    // The task is bound to certain CPUs while it starts a path that only those reach.
    // If it has been restarted, it may still be.
    let _ = dispatch::set_affinity(CpuSet::ALL);
    loop {
        ucb.is_called.swap(false, AcqRel);
        let asked = ucb.surveys.asked();
        if asked != ucb.surveys.answered() {
            mounting::check_volume(ucb);
        }
        mounting::survey(ucb);
        ucb.surveys.answer(asked);

        let oldest = ucb.queue.obtain().oldest();
        if let Some(request) = oldest
            && let Tried::Finished(outcome) = perform(ucb, request)
        {
            let waiter = ucb.queue.obtain().finish(request, outcome);
            if let Some(waiter) = waiter {
                dispatch::notify(waiter);
            }
        } else if !ucb.is_called.load(Acquire) {
            // The job's end would fail a request that is held up, or let a draining UCB go offline.
            let must_poll = oldest.is_some() || ucb.wanted() == Wanted::Draining;
            let until = must_poll.then(|| clock::steady() + tod::units(POLL_TIME));
            dispatch::await_notification(until);
        }
    }
}

/// Tries a request on the good paths in turn, and drops those that fail. A read or a print stops
/// at the first path that works. A write goes down all of them, as each has a cache of its own.
fn perform(ucb: &'static Ucb, request: Request) -> Tried {
    let label = ucb.label();
    if let Operation::Read { block } | Operation::Write { block } = request.operation
        && label.is_some_and(|label| block >= label.blocks)
    {
        return Tried::Finished(Err(Trouble::BeyondEnd));
    }

    let is_write = matches!(request.operation, Operation::Write { .. });
    let mut written = [false; PATHS];
    for (path, attachment) in ucb.good_paths() {
        match attempt(ucb, request, path, attachment) {
            Ok(()) if is_write => written[path.index] = true,
            Ok(()) => return Tried::Finished(Ok(())),
            Err(Fault::Stuck) => {
                // The other path is no way out. What this one has in hand might yet be
                // written, on top of anything newer.
                wto_once!(
                    ucb.going_offline(),
                    DeviceFailed,
                    "{ucb} is taken offline: {} will not clear",
                    path.device
                );
                return Tried::Finished(Err(Trouble::Offline));
            }
            // The last path is not dropped for an error. Only this request fails.
            Err(Fault::PermanentError) if ucb.good_paths().count() == 1 => {
                return Tried::Finished(Err(Trouble::PermanentError));
            }
            Err(why) => mounting::lose(ucb, path, why),
        }
    }

    if let Operation::Write { block } = request.operation
        && written.contains(&true)
    {
        mounting::note_write(ucb, block, &written);
        Tried::Finished(Ok(()))
    } else if ucb.wanted() == Wanted::Offline || ucb.owner().is_none() {
        Tried::Finished(Err(Trouble::Offline))
    } else {
        Tried::NeedsOperator
    }
}

/// Tries a request on one path. The data goes by way of that path's buffer.
fn attempt(
    ucb: &'static Ucb,
    request: Request,
    path: &Path,
    attachment: Attachment,
) -> Result<(), Fault> {
    match request.operation {
        Operation::Read { block } => {
            let volume = ucb.label().ok_or(Fault::NotReady)?;
            path.transfer(volume, Direction::Read, block, attachment)?;
            path.with_buffer(|buffer| {
                if let Some(data) = ucb.queue.obtain().data(request) {
                    *data = *buffer;
                }
            })
        }
        Operation::Write { block } => write_block(ucb, request, block, path, attachment),
        Operation::Print { length } => {
            fill_buffer(ucb, request, path)?;
            path.print(length, request.serial, attachment)
        }
    }
}

#[inline(never)] // so that a test can stop here
fn write_block(
    ucb: &'static Ucb,
    request: Request,
    block: u32,
    path: &Path,
    attachment: Attachment,
) -> Result<(), Fault> {
    fill_buffer(ucb, request, path)?;
    let volume = ucb.label().ok_or(Fault::NotReady)?;
    path.transfer(volume, Direction::Write, block, attachment)
}

/// Copies a request's data to the buffer of `path`.
fn fill_buffer(ucb: &'static Ucb, request: Request, path: &Path) -> Result<(), Fault> {
    path.with_buffer(|buffer| {
        if let Some(data) = ucb.queue.obtain().data(request) {
            *buffer = *data;
        }
    })
}
