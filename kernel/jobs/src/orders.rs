//! Where a job stands with the launcher that [looks into it](upper_logic::debug), and the box in
//! which that launcher's order waits. `rollback::stop` has the job's side, and `link` the launcher's.

use crate::id::JobId;
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};
use logic::dispatch::UnitId;
use supervisor::storage;
use upper_logic::debug::{ANSWER_BYTES, ORDER_BYTES, Order};

/// Stands for no task.
const ANYONE: u32 = u32::MAX;

/// One job's stops. Each has the number of the checkpoint in which it lies.
pub(crate) struct StopState {
    /// It is to stop in its next checkpoint.
    pub is_wanted: AtomicBool,
    /// Its last stop, the last that the launcher has been told of, and the last that it may go on from.
    pub begun: AtomicU64,
    pub told: AtomicU64,
    ended: AtomicU64,
    /// The only task that may run its program, or [`ANYONE`].
    alone: AtomicU32,
}

impl StopState {
    pub const fn new() -> Self {
        Self {
            is_wanted: AtomicBool::new(false),
            begun: AtomicU64::new(0),
            told: AtomicU64::new(0),
            ended: AtomicU64::new(0),
            alone: AtomicU32::new(ANYONE),
        }
    }

    /// Makes it that of a new job.
    pub fn reset(&self) {
        self.is_wanted.store(false, Release);
        self.begun.store(0, Release);
        self.told.store(0, Release);
        self.go_on(0, None);
    }

    pub fn is_stopped(&self) -> bool {
        self.begun.load(Acquire) > self.ended.load(Acquire)
    }

    /// Ends the `stop` with that number.
    pub fn go_on(&self, stop: u64, alone: Option<u32>) {
        self.alone.store(alone.unwrap_or(ANYONE), Release);
        self.ended.store(stop, Release);
    }

    /// Whether `task` must wait, because another is to run alone.
    #[inline]
    pub fn holds_back(&self, task: UnitId) -> bool {
        let alone = self.alone.load(Acquire);
        alone != ANYONE && alone != task.to_bits()
    }
}

/// The launcher's order, and its answer. It gives the next only when it has the answer, so one box
/// serves all jobs. Orders are numbered, and each count is raised only when its work is done. So
/// whichever task loses its CPU just does its part again.
pub(crate) struct OrderBox {
    job: AtomicU32,
    order: UnsafeCell<[u8; ORDER_BYTES]>,
    order_length: AtomicUsize,
    answer: UnsafeCell<[u8; ANSWER_BYTES]>,
    answer_length: AtomicUsize,
    /// The last order to have come, to have been carried out, and to have had its answer sent.
    given: AtomicU64,
    answered: AtomicU64,
    pub sent: AtomicU64,
}

/// It is null on a machine whose jobs never stop.
static BOX: AtomicPtr<OrderBox> = AtomicPtr::new(core::ptr::null_mut());

/// Sets aside the box. For IPL.
pub(crate) fn open() {
    let boxes = storage::reserve(1, || OrderBox {
        job: AtomicU32::new(0),
        order: UnsafeCell::new([0; _]),
        order_length: AtomicUsize::new(0),
        answer: UnsafeCell::new([0; _]),
        answer_length: AtomicUsize::new(0),
        given: AtomicU64::new(0),
        answered: AtomicU64::new(0),
        sent: AtomicU64::new(0),
    });
    BOX.store(boxes.as_mut_ptr(), Release);
}

impl OrderBox {
    pub fn get() -> Option<&'static Self> {
        // SAFETY: the pointer is null, or is to a box that has been set aside for good.
        unsafe { BOX.load(Acquire).as_ref() }
    }

    /// For the link: puts in the order with this `number`, unless it is there already.
    pub fn put(&self, job: JobId, number: u64, order: &[u8]) {
        if number > self.given.load(Acquire) && order.len() <= ORDER_BYTES {
            // SAFETY: no job reads the order until it is counted. The last has been answered.
            let place = unsafe { &mut *self.order.get() };
            place[..order.len()].copy_from_slice(order);
            self.order_length.store(order.len(), Release);
            self.job.store(job.0, Release);
            self.given.store(number, Release);
        }
    }

    /// For the leader of a `job` that has stopped: has `carry_out` answer any order that waits for
    /// it. That returns the answer's length. Tells whether there was one.
    pub fn serve(&self, job: JobId, carry_out: impl FnOnce(Order<'_>, &mut [u8]) -> usize) -> bool {
        let number = self.given.load(Acquire);
        if number == self.answered.load(Acquire) || self.job.load(Acquire) != job.0 {
            return false;
        }
        // SAFETY: the link leaves both alone, from the order's being counted until it is answered.
        let (order, answer) = unsafe { (&*self.order.get(), &mut *self.answer.get()) };
        let order = Order::parse(&order[..self.order_length.load(Acquire)]);
        self.answer_length.store(order.map_or(0, |order| carry_out(order, answer)), Release);
        self.answered.store(number, Release);
        true
    }

    /// For the link: the answer from `job` that is yet to be sent, with its number.
    pub fn answer(&self, job: JobId) -> Option<(u64, &[u8])> {
        let number = self.answered.load(Acquire);
        // SAFETY: no job writes an answer until the link has put in the next order.
        let bytes = || unsafe { &(&*self.answer.get())[..self.answer_length.load(Acquire)] };
        let is_due = number > self.sent.load(Acquire) && number == self.given.load(Acquire);
        (is_due && self.job.load(Acquire) == job.0).then(|| (number, bytes()))
    }
}
