//! What [load control](crate::swapping) knows of a job.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use logic::tod::MICROSECOND;

/// A job that has had no page fault for so long loses its place in the queue. Nor does it keep
/// others out during its turn, unless it is running.
const QUIET: u64 = 30_000 * MICROSECOND;

/// A job's claim on the frames. Its times are steady ones, and zero is long ago.
pub(crate) struct Claim {
    priority: AtomicU8,
    /// How many frames it would fill, as of when they were last counted.
    pub frames: AtomicUsize,
    /// When it last looked, during a turn, whether it still fits.
    pub counted: AtomicU64,
    /// When it joined the queue, or zero if it is not in it.
    pub queued: AtomicU64,
    pub turn_began: AtomicU64,
    /// When one of its tasks last wanted a page to be read.
    pub last_fault: AtomicU64,
}

impl Claim {
    pub const fn new() -> Self {
        Self {
            priority: AtomicU8::new(0),
            frames: AtomicUsize::new(0),
            counted: AtomicU64::new(0),
            queued: AtomicU64::new(0),
            turn_began: AtomicU64::new(0),
            last_fault: AtomicU64::new(0),
        }
    }

    /// Makes it that of a new job.
    pub fn reset(&self, priority: u8) {
        self.priority.store(priority, Relaxed);
        self.queued.store(0, Relaxed);
        self.turn_began.store(0, Relaxed);
    }

    /// The priority on its job's JOB card.
    pub fn priority(&self) -> u8 {
        self.priority.load(Relaxed)
    }

    pub fn is_quiet(&self, now: u64) -> bool {
        now > self.last_fault.load(Relaxed) + QUIET
    }
}
