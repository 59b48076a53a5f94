//! The event control block (ECB), on which WAIT and POST meet.
//!
//! They are VS2's sleep and wakeup. A task that needs an event WAITs on its ECB, and whoever brings
//! the event about POSTs that, with a code. The ECB stays posted until it is cleared, so it does
//! not matter which comes first, and no wake-up is lost.

use crate::dispatch::UnitId;
use crate::sync::{AtomicU32, constructor};
use core::sync::atomic::Ordering::{AcqRel, Acquire};

/// In an ECB's word: a task waits, whose [`UnitId`] is in the low half.
pub const WAITING: u32 = 1 << 31;
/// In an ECB's word: the event has happened, and the lower 30 bits are its code.
pub const POSTED: u32 = 1 << 30;

/// One word: clear, awaited by one task, or posted with a 30-bit code.
///
/// Every change is an interlocked update. The waiter and the poster each store and then load, and
/// under Hercules 3.13 nothing else keeps such a load from overtaking the store.
pub struct Ecb(AtomicU32);
constructor! {
    /// An ECB that is clear.
    Ecb = Self(AtomicU32::new(0))
}

/// What came of recording a waiter in an ECB.
pub(crate) enum Armed {
    /// The event has happened, so the task must not wait.
    AlreadyPosted,
    /// The task is recorded. This has the one that it replaced, which may have given up since.
    Waiting(Option<UnitId>),
}

impl Ecb {
    /// The code, if it has been posted.
    #[inline]
    pub fn posted(&self) -> Option<u32> {
        let word = self.0.load(Acquire);
        (word & POSTED != 0).then_some(word % POSTED)
    }

    /// Makes a posted ECB ready for another wait. One that is not posted is left alone, so that it
    /// keeps its waiter.
    #[inline]
    pub fn clear(&self) {
        let clear_if_posted = |word| (word & POSTED != 0).then_some(0);
        let _ = self.0.fetch_update(AcqRel, Acquire, clear_if_posted);
    }

    /// Marks it posted with the low 30 bits of `code`. If a task was waiting, gives that task,
    /// which the caller must now wake.
    #[inline]
    #[must_use]
    pub fn mark_posted(&self, code: u32) -> Option<UnitId> {
        let before = self.0.swap(POSTED | (code % POSTED), AcqRel);
        Self::waiter(before)
    }

    /// Records `task` as the waiter, unless the ECB is posted.
    pub(crate) fn arm(&self, task: UnitId) -> Armed {
        let arm = |word| (word & POSTED == 0).then_some(WAITING | task.to_bits());
        match self.0.fetch_update(AcqRel, Acquire, arm) {
            Ok(before) => Armed::Waiting(Self::waiter(before)),
            Err(_) => Armed::AlreadyPosted,
        }
    }

    fn waiter(word: u32) -> Option<UnitId> {
        (word & WAITING != 0).then_some(UnitId::from_bits(word))
    }
}
