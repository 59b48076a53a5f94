//! A log that keeps its newest records and needs no lock. The trace table is one.
//!
//! A writer takes the next record number with one atomic add, and the number chooses its slot. It
//! stamps the slot with that number only when the record is complete. So a reader can pass over a
//! record that is being written, or whose writer has died.
//!
//! More slots may be added at any time. A record stays in the slot that it was written to.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};

/// The place for one record.
#[derive(Default)]
#[repr(C)]
pub struct Slot {
    /// The record's number plus one, stored last; zero while it is being written.
    stamp: AtomicU64,
    words: [AtomicU64; 4],
}

impl Slot {
    /// A slot that holds no record.
    pub const fn new() -> Self {
        Self { stamp: AtomicU64::new(0), words: [const { AtomicU64::new(0) }; 4] }
    }

    /// Makes a slot from its five words as they lie in storage, for a reader outside the kernel.
    pub fn from_words([stamp, words @ ..]: [u64; 5]) -> Self {
        Self { stamp: stamp.into(), words: words.map(AtomicU64::new) }
    }
}

/// A log, as a count and slots that are kept elsewhere. It holds the last records of four words,
/// one in each slot.
#[derive(Clone, Copy)]
pub struct View<'a> {
    count: &'a AtomicU64,
    slots: &'a [Slot],
}

impl<'a> View<'a> {
    /// The log that has these `slots`, and whose records so far are counted in `count`. The number
    /// of slots must be a power of two.
    pub fn new(count: &'a AtomicU64, slots: &'a [Slot]) -> Self {
        Self { count, slots }
    }

    /// Adds a record, over the oldest if the log is full.
    pub fn push(self, record: [u64; 4]) {
        let number = self.count.fetch_add(1, AcqRel);
        let slot = self.slot(number);
        slot.stamp.store(0, Release);
        for (place, word) in slot.words.iter().zip(record) {
            place.store(word, Release);
        }
        slot.stamp.store(number + 1, Release);
    }

    /// How many records have ever been written, which is the number of the next.
    pub fn count(self) -> u64 {
        self.count.load(Acquire)
    }

    /// The records from number `first` on that are still there, oldest first.
    pub fn since(self, first: u64) -> impl Iterator<Item = [u64; 4]> {
        let end = self.count();
        let oldest = end.saturating_sub(self.slots.len() as u64);
        (first.max(oldest)..end).filter_map(move |number| self.read(number))
    }

    /// The record with this number, unless it is unfinished or has been overwritten.
    fn read(self, number: u64) -> Option<[u64; 4]> {
        let is_there = |slot: &Slot| slot.stamp.load(Acquire) == number + 1;
        // The log may have had half as many slots when the record was written, or a quarter.
        let lengths = (0..=self.slots.len().ilog2()).rev().map(|power| 1 << power);
        let mut places = lengths.map(|length: usize| &self.slots[number as usize & (length - 1)]);
        let slot = places.find(|slot| is_there(slot))?;
        let record = slot.words.each_ref().map(|word| word.load(Acquire));
        // A writer may have begun on the slot meanwhile.
        is_there(slot).then_some(record)
    }

    fn slot(self, number: u64) -> &'a Slot {
        &self.slots[number as usize & (self.slots.len() - 1)]
    }
}

/// A log with slots of its own.
pub struct Ring<const SLOTS: usize> {
    count: AtomicU64,
    slots: [Slot; SLOTS],
}

impl<const SLOTS: usize> Default for Ring<SLOTS> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const SLOTS: usize> Ring<SLOTS> {
    /// An empty log. `SLOTS` must be a power of two.
    pub const fn new() -> Self {
        assert!(SLOTS.is_power_of_two());
        Self { count: AtomicU64::new(0), slots: [const { Slot::new() }; SLOTS] }
    }

    /// The means to write and read it.
    pub fn view(&self) -> View<'_> {
        View::new(&self.count, &self.slots)
    }
}
