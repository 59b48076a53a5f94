//! A lock for the threads of one process, which they sleep for and may wait with.
//!
//! It is built on the [`futex`], as a threads library builds its mutex.

use crate::futex;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use jobs::{KeptU32, Memo, Stop, UserTask, Way};

const FREE: u32 = 0;
const TAKEN: u32 = 1;
/// It is taken, and some thread may be asleep for it.
const WANTED: u32 = 2;

pub struct Turn(KeptU32);

/// To have this is to have the turn. Dropping it passes the turn on.
pub struct Taken<'a> {
    turn: &'a Turn,
    task: &'a UserTask,
}

impl Turn {
    pub const fn new() -> Self {
        Self(KeptU32::new(FREE))
    }

    /// Frees it for a new process. A thread of the last may have abended with it.
    pub fn reset(&self) {
        self.0.store(FREE, Release);
    }

    pub fn carry(&self, way: Way) {
        self.0.carry(way);
    }

    /// What its waiters sleep on.
    fn key(&self) -> u32 {
        futex::key_of(&self.0)
    }

    /// Waits until no other thread has the turn, and takes it.
    pub fn take<'a>(&'a self, task: &'a UserTask) -> Result<Taken<'a>, Stop> {
        // A thread that has been rolled back may have had it at the checkpoint.
        let has_it = task.recall(Memo::Lock) == Some(self.key().into());
        if !has_it && self.0.compare_exchange(FREE, TAKEN, AcqRel, Acquire).is_err() {
            while self.0.swap(WANTED, AcqRel) != FREE {
                futex::sleep_while(task, self.key(), None, &|| self.0.load(Acquire) == WANTED)?;
            }
        }
        task.remember(Memo::Lock, Some(self.key().into()));
        Ok(Taken { turn: self, task })
    }
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        self.task.remember(Memo::Lock, None);
        if self.turn.0.swap(FREE, AcqRel) == WANTED {
            futex::wake(self.task, self.turn.key(), 1);
        }
    }
}
