//! Doing a thing once, in work that may start again from the top.
//!
//! When a CPU loses its registers, its task starts again, and knows only what is in storage. So it
//! notes each thing that it has done. But an effect and a note of it are two stores, and the CPU
//! can die between them: the effect would then be repeated, or never made.
//!
//! So both are made by one instruction, COMPARE AND SWAP AND STORE (CSST). That is a [`Step`].
//!
//! A wake-up needs no step, since every recovery wakes every waiting task. A number that outlives a
//! lock, such as a subtask's, must never be given out twice.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};
use zarch::interlock;

/// How far some work has got: the number of its last step to be done. The numbers only rise.
#[derive(Default)]
pub struct Progress(AtomicU64);

/// Something that is done when a word in storage says so.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    word: &'a AtomicU64,
    value: u64,
    /// The word is a [`Progress`], so a higher value also says that the step is done.
    rises: bool,
}

impl Progress {
    /// Work of which no step has been done.
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// The step with that number, from 1. Doing a step counts all those before it as done.
    pub fn step(&self, number: u64) -> Step<'_> {
        Step { word: &self.0, value: number, rises: true }
    }

    /// The step of going back to the one with that number, so that those after it are to be done again.
    pub fn back_to(&self, number: u64) -> Step<'_> {
        Step::storing(&self.0, number)
    }

    /// The number of the last step that has been done, or zero.
    pub fn last(&self) -> u64 {
        self.0.load(Acquire)
    }

    /// Forgets every step, for new work.
    pub fn reset(&self) {
        self.0.store(0, Release);
    }
}

impl<'a> Step<'a> {
    /// The step that is done while `word` holds `value`. It suits a state that is one word, such as
    /// whether a path is good.
    pub fn storing(word: &'a AtomicU64, value: u64) -> Self {
        Self { word, value, rises: false }
    }

    /// Whether it has been done, in this life of the task or an earlier one.
    pub fn is_done(self) -> bool {
        self.is_shown_by(self.word.load(Acquire))
    }

    /// Whether it is done when its word holds `found`.
    fn is_shown_by(self, found: u64) -> bool {
        found == self.value || self.rises && found > self.value
    }

    /// Notes that it has been done, for a step whose effect is harmless to repeat. No swap is
    /// needed, as only one task does a step.
    pub fn mark_done(self) {
        if !self.is_done() {
            self.word.store(self.value, Release);
        }
    }

    /// Stores `new` in `word` and marks the step done, both at once, if `word` holds `old`.
    /// Tells whether it did.
    pub fn swap(self, word: &AtomicU64, old: u64, new: u64) -> bool {
        interlock::swap_and_store(word, old, new, self.word, self.value) == old
    }

    /// Marks the step done and stores `new` in `word`, both at once, unless the step is done already.
    /// Tells whether it did. Of several tasks that try this for one step, only one succeeds.
    #[inline(always)] // so that a test can tell its callers apart
    pub fn store_once(self, word: &AtomicU64, new: u64) -> bool {
        loop {
            let found = self.word.load(Acquire);
            if self.is_shown_by(found) {
                return false;
            }
            if interlock::swap_and_store(self.word, found, self.value, word, new) == found {
                return true;
            }
        }
    }

    /// As [`Step::swap`], for a word of four bytes in a job's page. Returns what the word held.
    ///
    /// # Safety
    /// `real` must be aligned, and in a page that the job may store into and that stays put.
    pub unsafe fn swap_in_page(self, real: usize, old: u32, new: u32) -> u32 {
        // SAFETY: the caller vouches for `real`, and the step's word is a reference.
        unsafe { interlock::swap_word_and_store(real, old, new, self.word, self.value) }
    }

    /// Marks this step and a step of some `other` work done, both at once.
    pub fn mark_done_with(self, other: Step<'_>) {
        loop {
            let old = other.word.load(Acquire);
            if self.swap(other.word, old, other.value) {
                return;
            }
        }
    }
}
