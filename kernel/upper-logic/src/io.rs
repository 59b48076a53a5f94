//! The queue of requests for one device.
//!
//! A task submits a request and waits. The device's own task takes the oldest, does it and finishes
//! it, and the first task then collects the outcome.
//!
//! A request has its own copy of the data, so it is carried out whatever becomes of the task that
//! made it. Each change of a cell's state is one store, so a CPU that dies leaves nothing to
//! repair.

use crate::disk::BLOCK;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::dispatch::{UnitId, Waiter};

/// The longest line that the printer, an IBM 1403, prints.
pub const PRINT_LINE: usize = 132;

/// What a device is asked to do with a request's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Fill it from a disk.
    Read {
        /// The block's number on the volume, from 0.
        block: u32,
    },
    /// Write it to a disk.
    Write {
        /// The block's number on the volume, from 0.
        block: u32,
    },
    /// Print the start of it as one line.
    Print {
        /// The line's length, up to [`PRINT_LINE`].
        length: usize,
    },
}

/// Why a request was not carried out. The values are the return codes of the service
/// [`EXCP`](crate::svc::EXCP).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// The volume has no such block, which to a writer means that it is full.
    BeyondEnd = 4,
    /// The operator has taken the device out of use.
    Offline = 8,
    /// The device has failed, and trying again did not help.
    PermanentError = 12,
}

/// A request, without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Tells it from every other, and gives the order: a later request has a higher one.
    pub serial: u64,
    /// What is to be done.
    pub operation: Operation,
}

/// The place for one request. It is free if it is neither queued nor awaited.
pub struct Cell {
    /// The device has yet to finish the request.
    is_queued: AtomicBool,
    /// The task that is to collect the outcome.
    waiter: Waiter,
    request: Request,
    outcome: Result<(), Trouble>,
    data: [u8; BLOCK],
}

/// A device's queue, in the cells that it is given. The caller's lock guards it.
pub struct Queue<'a>(pub &'a mut [Cell]);

impl Cell {
    /// A cell with no request in it.
    pub const fn free() -> Self {
        Self {
            is_queued: AtomicBool::new(false),
            waiter: Waiter::new(),
            request: Request { serial: 0, operation: Operation::Read { block: 0 } },
            outcome: Ok(()),
            data: [0; _],
        }
    }

    fn is_awaited_by(&self, task: UnitId) -> bool {
        self.waiter.get() == Some(task)
    }

    fn is_free(&self) -> bool {
        !self.is_queued.load(Acquire) && self.waiter.get().is_none()
    }
}

impl Queue<'_> {
    /// Queues a request for `task`, with a copy of `data`. Returns false if the queue is full. A
    /// task awaits one request at a time, so it gives up any earlier one.
    pub fn submit(&mut self, task: UnitId, request: Request, data: &[u8; BLOCK]) -> bool {
        self.withdraw(task);
        let Some(cell) = self.0.iter_mut().find(|cell| cell.is_free()) else { return false };
        cell.request = request;
        cell.data = *data;
        cell.waiter.set(task);
        // This comes last, so that the device never sees half a request.
        cell.is_queued.store(true, Release);
        true
    }

    fn queued(&self) -> impl Iterator<Item = &Cell> {
        self.0.iter().filter(|cell| cell.is_queued.load(Acquire))
    }

    /// How many requests the device has yet to finish.
    pub fn length(&self) -> usize {
        self.queued().count()
    }

    /// The request that is next. It stays so until it is finished.
    pub fn oldest(&self) -> Option<Request> {
        self.queued().map(|cell| cell.request).min_by_key(|request| request.serial)
    }

    fn cell(&mut self, request: Request) -> Option<&mut Cell> {
        self.0.iter_mut().find(|cell| cell.is_queued.load(Acquire) && cell.request == request)
    }

    /// The data of `request`, for the device to read or fill, if that is still queued.
    pub fn data(&mut self, request: Request) -> Option<&mut [u8; BLOCK]> {
        self.cell(request).map(|cell| &mut cell.data)
    }

    /// Records the outcome of `request`, and takes it off the queue. Gives the task that waits for
    /// it, if one still does, which the caller must wake.
    pub fn finish(&mut self, request: Request, outcome: Result<(), Trouble>) -> Option<UnitId> {
        let cell = self.cell(request)?;
        cell.outcome = outcome;
        cell.is_queued.store(false, Release);
        cell.waiter.get()
    }

    /// If the request of `task` is finished, copies its data to `data`, frees its cell and gives
    /// its outcome.
    pub fn collect(&mut self, task: UnitId, data: &mut [u8; BLOCK]) -> Option<Result<(), Trouble>> {
        let cell =
            self.0.iter().find(|cell| cell.is_awaited_by(task) && !cell.is_queued.load(Acquire))?;
        *data = cell.data;
        cell.waiter.clear();
        Some(cell.outcome)
    }

    /// Whether `task` has a request here that it has neither collected nor given up.
    pub fn is_awaited_by(&self, task: UnitId) -> bool {
        self.0.iter().any(|cell| cell.is_awaited_by(task))
    }

    /// Notes that `task` will not collect its request. The request is still carried out.
    pub fn withdraw(&mut self, task: UnitId) {
        for cell in self.0.iter() {
            if cell.is_awaited_by(task) {
                cell.waiter.clear();
            }
        }
    }

    /// As [`Queue::withdraw`], for every task. `wake` is called for each that was waiting.
    pub fn withdraw_all(&mut self, wake: impl Fn(UnitId)) {
        for cell in self.0.iter() {
            if let Some(task) = cell.waiter.take() {
                wake(task);
            }
        }
    }
}
