//! Asking a task to look at something, and waiting until it has.

use super::token;
use crate::dispatch;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;

/// Any number of tasks may ask, and one answers. One look answers every request that was made
/// before it began. Either side can start again after a CPU's death, as looking twice does no harm.
#[derive(Default)]
pub struct Handshake {
    /// The token of the newest request, and of the newest that has been answered.
    asked: AtomicU64,
    answered: AtomicU64,
}

impl Handshake {
    /// One in which nothing has been asked.
    pub const fn new() -> Self {
        Self { asked: AtomicU64::new(0), answered: AtomicU64::new(0) }
    }

    /// Makes a request, and returns its token. The caller must then wake the task that answers.
    pub fn ask(&self) -> u64 {
        let request = token();
        self.asked.fetch_max(request, AcqRel);
        request
    }

    /// Waits until `request` has been answered. Returns false if `limit` passes first.
    pub fn await_answer(&self, request: u64, limit: Duration) -> bool {
        dispatch::wait_until(limit, || self.answered() >= request)
    }

    /// The newest request, or zero. The task that answers reads this before it looks.
    pub fn asked(&self) -> u64 {
        self.asked.load(Acquire)
    }

    /// The newest request that has been answered, or zero.
    pub fn answered(&self) -> u64 {
        self.answered.load(Acquire)
    }

    /// Answers `request`, and so all before it.
    pub fn answer(&self, request: u64) {
        self.answered.store(request, Release);
    }
}
