//! Tables of control blocks, with an entry for each slot that has ever had a stack.
//!
//! A table has a fixed place that is large enough for every slot. The part that has no entries yet
//! is [lent](crate::dispatch::loan) to the jobs. An entry is never taken away again, because other
//! tasks may still ask about a unit that has ended.

use super::capacity;
use super::loan::{Frames, Shortage};
use crate::storage;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use logic::dispatch::UnitId;
use zarch::dat::PAGE;

/// A table with a `T` for each unit of work. The units that have one id use its entry in turn.
pub struct PerUnit<T> {
    start: AtomicPtr<T>,
    new_entry: fn() -> T,
}

/// What can be done with a table without knowing the type of its entries.
trait Table: Sync {
    /// The end of the pages that hold its first so many entries.
    fn end_of(&self, entries: usize) -> usize;

    /// # Safety
    /// The entry's pages must be the kernel's, and the entry must not be in use.
    unsafe fn make(&self, index: usize);
}

/// The supervisor, the jobs and Linux's threads have one each.
static TABLES: [spin::Once<&'static dyn Table>; 3] = [const { spin::Once::new() }; _];
/// How many entries each table has. It rises only once all of them have the new one.
static ENTRIES: AtomicUsize = AtomicUsize::new(0);

impl<T: Sync> PerUnit<T> {
    /// A table whose entries begin as `new_entry` gives them.
    pub const fn new(new_entry: fn() -> T) -> Self {
        Self { start: AtomicPtr::new(ptr::null_mut()), new_entry }
    }

    /// Gives the table its place. For IPL, before the first unit is created.
    pub fn open(&'static self) {
        assert!(ENTRIES.load(Acquire) == 0);
        self.start.store(storage::reserve_place(capacity()), Release);
        let free = TABLES.iter().find(|table| !table.is_completed());
        free.expect("there is room for each layer's table").call_once(|| self);
    }

    /// Its entries, by unit id. Every unit that exists, or has existed, has one.
    #[inline(always)]
    pub fn entries(&self) -> &'static [T]
    where
        T: 'static,
    {
        let count = ENTRIES.load(Acquire);
        let Some(start) = ptr::NonNull::new(self.start.load(Relaxed)) else { return &[] };
        // SAFETY: the table is open, so `make_entries` has made that many, which stay for good.
        unsafe { core::slice::from_raw_parts(start.as_ptr(), count) }
    }
}

impl<T: Sync> Table for PerUnit<T> {
    fn end_of(&self, entries: usize) -> usize {
        (self.start.load(Relaxed).addr() + entries * size_of::<T>()).next_multiple_of(PAGE)
    }

    unsafe fn make(&self, index: usize) {
        // SAFETY: the caller vouches for the storage, and `open` has aligned it to a page.
        unsafe { self.start.load(Relaxed).add(index).write((self.new_entry)()) };
    }
}

fn tables() -> impl Iterator<Item = &'static dyn Table> {
    TABLES.iter().filter_map(|table| table.get().copied())
}

/// Gives every table an entry for `id`, unless it has one.
pub(super) fn make_entries(id: UnitId, frames: &mut dyn Frames) -> Result<(), Shortage> {
    for index in ENTRIES.load(Acquire)..=id.index() {
        for table in tables() {
            frames.take_back(table.end_of(index)..table.end_of(index + 1))?;
            // SAFETY: its pages are now the kernel's, and nobody sees it before it is counted.
            unsafe { table.make(index) };
        }
        ENTRIES.store(index + 1, Release);
    }
    Ok(())
}

/// Calls `visit` with the pages of each table that hold no entry.
pub(super) fn for_each_unused_table(visit: &mut impl FnMut(Range<usize>)) {
    for table in tables() {
        visit(table.end_of(ENTRIES.load(Acquire))..table.end_of(capacity()));
    }
}
