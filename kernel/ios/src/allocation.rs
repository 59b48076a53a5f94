//! What a job does with a disk or the printer: it allocates it, makes requests, and frees it.
//!
//! To *allocate* a device is to have it to oneself. A request takes a copy of its data into the
//! UCB's queue, so it is carried out whatever becomes of the task that made it.

use crate::path;
use crate::ucb::{self, Ucb, Wanted};
use core::convert::Infallible;
use core::time::Duration;
use logic::dispatch::UnitId;
use logic::name::Name;
use supervisor::dispatch::{self, with_queues};
use supervisor::io::{MISSING_TIME, token};
use upper_logic::disk::{BLOCK, Label};
use upper_logic::io::{Operation, Request, Trouble};

/// How long a task sleeps before it tries a full queue again.
const FULL_QUEUE_PAUSE: Duration = Duration::from_millis(1);

/// Why a device cannot be allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unavailable {
    /// There is no such disk or printer, or it is offline, or has no volume.
    NotReady,
    /// Another job has it.
    Busy,
}

/// A disk or printer that the caller's job has to itself, until it frees it or ends.
///
/// A copy can outlive that, so each request checks again whose the device is.
#[derive(Clone, Copy)]
pub struct Allocation(&'static Ucb);

/// Allocates to the caller's job the disk or printer that has a path with this device number.
/// It succeeds too if the job has it already.
pub fn allocate(number: u16) -> Result<Allocation, Unavailable> {
    let path = path::numbered(number).ok_or(Unavailable::NotReady)?;
    let ucb = ucb::on_drive(path.drive());
    let job = own_job();

    // The volume may have been changed with no interruption to tell of it. The job must get the
    // one that is there now, so the UCB's task looks first. It is asked even if the UCB has no
    // volume, because it may be between forgetting the old one and accepting the new.
    let has_task = ucb.task.get().is_some();
    if has_task && ucb.owner().is_none() {
        let question = ucb.ask();
        ucb.surveys.await_answer(question, MISSING_TIME);
    }

    let mut queue = ucb.queue.obtain();
    let owner = ucb.owner();
    if owner == Some(job) {
        return Ok(Allocation(ucb));
    }
    if ucb.wanted() != Wanted::Online || !ucb.is_ready() {
        return Err(Unavailable::NotReady);
    }
    if owner.is_some() {
        return Err(Unavailable::Busy);
    }
    // Tasks of the last owner may still be waiting for their requests. They are woken, and give up.
    queue.withdraw_all(dispatch::notify);
    ucb.set_owner(job);
    Ok(Allocation(ucb))
}

/// Notes that `task` no longer waits for any request. One that it has queued is still carried out.
pub fn withdraw(task: UnitId) {
    for ucb in &ucb::ALL {
        if ucb.last_owner().is_some() {
            ucb.queue.obtain().withdraw(task);
        }
    }
}

/// Frees every device that `job` has.
pub fn free_all(job: Name) {
    for ucb in &ucb::ALL {
        if ucb.last_owner() == Some(job) {
            ucb.take_from(job);
        }
    }
}

/// The job that the calling task belongs to.
fn own_job() -> Name {
    let space =
        dispatch::current_space().and_then(|space| with_queues(|queues| queues.space(space)));
    space.expect("the caller is a task").job
}

impl Allocation {
    /// A small number by which a user's program can name the device.
    /// It stays the same when the volume is swapped to another drive.
    pub fn handle(self) -> usize {
        self.0.index()
    }

    /// The device with that [`handle`](Self::handle), if the caller's job has it.
    pub fn from_handle(handle: usize) -> Option<Self> {
        let ucb = ucb::ALL.get(handle)?;
        (ucb.last_owner() == Some(own_job())).then_some(Self(ucb))
    }

    /// The label of the disk's volume. The printer has none.
    pub fn label(self) -> Option<Label> {
        self.0.label()
    }

    /// Whether it is the printer, and not a disk.
    pub fn is_printer(self) -> bool {
        self.0.is_printer()
    }

    /// Lets other jobs allocate the device.
    pub fn free(self) {
        self.0.take_from(own_job());
    }

    /// Reads a block into `data`, or writes or prints from it, and waits until that is done.
    ///
    /// # Panics
    /// If a disk is told to print, or the printer to read or write.
    pub fn perform(self, operation: Operation, data: &mut [u8; BLOCK]) -> Result<(), Trouble> {
        let Ok(outcome) = self.perform_while(operation, data, || Ok::<_, Infallible>(()));
        outcome
    }

    /// As [`perform`](Self::perform), for a caller that may have to stop waiting, as when its job
    /// is cancelled. It calls `may_go_on` before each wait, and returns at once with any error
    /// from that. Otherwise it returns `Ok`, with the outcome of the request.
    pub fn perform_while<E>(
        self,
        operation: Operation,
        data: &mut [u8; BLOCK],
        may_go_on: impl Fn() -> Result<(), E>,
    ) -> Result<Result<(), Trouble>, E> {
        let ucb = self.0;
        let me = dispatch::current_unit();
        assert!(matches!(operation, Operation::Print { .. }) == ucb.is_printer());
        let job = own_job();

        // Put the request on the queue, as soon as that has room.
        loop {
            let mut queue = ucb.queue.obtain();
            if ucb.last_owner() != Some(job) {
                return Ok(Err(Trouble::Offline)); // Another of the job's tasks has freed the device.
            }
            // Requests are served in the order of their serials. This one is taken under the
            // lock, so that it cannot be lower than that of a request which has been begun.
            let request = Request { serial: token(), operation };
            let is_queued = queue.submit(me, request, data);
            drop(queue);
            if is_queued {
                break;
            }
            may_go_on()?;
            dispatch::sleep(FULL_QUEUE_PAUSE);
        }
        ucb.wake_task();

        // Wait until the UCB's task has finished it.
        loop {
            let mut queue = ucb.queue.obtain();
            if let Some(outcome) = queue.collect(me, data) {
                return Ok(outcome);
            }
            if !queue.is_awaited_by(me) {
                return Ok(Err(Trouble::Offline)); // The job has freed the device, and another has it.
            }
            drop(queue);
            may_go_on()?;
            dispatch::await_notification(None);
        }
    }
}
