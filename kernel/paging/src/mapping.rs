//! The calls by which a running job changes its *map*: which pages it has.
//!
//! Such a change takes many turns with the lock. So that it is still one change to the job, its
//! tasks make theirs one at a time: to have a [`Map`] is to have the turn. And a task notes which
//! pages it is in the middle of. If it loses its CPU, it takes those away when it starts again. So
//! a GETMAIN is undone, and a FREEMAIN is finished.

use crate::page::{Page, Permission};
use crate::pager::retry_with_pager;
use crate::space::{AddressSpace, Unfit};
use crate::tables::ASM;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::time::Duration;
use logic::dispatch::Waiter;
use supervisor::dispatch;
use supervisor::recovery::Abend;
use upper_logic::job::{COMMON, MAX_JOBS};
use upper_logic::svc::{Area, Fault};
use zarch::dat::PAGE;

/// The change that is under way in one address space.
struct Change {
    /// The task that has the turn.
    task: Waiter,
    /// The pages that it is giving or taking, as two addresses of 32 bits.
    unfinished: AtomicU64,
}

static CHANGES: [Change; MAX_JOBS] =
    [const { Change { task: Waiter::new(), unfinished: AtomicU64::new(0) } }; _];

/// Forgets any change that the last job to have `space` has left.
pub fn reset(space: AddressSpace) {
    CHANGES[space.0].unfinished.store(0, Release);
    CHANGES[space.0].task.clear();
}

/// The right to change which pages a job has. Its methods take whole pages.
pub struct Map(AddressSpace);

impl Drop for Map {
    fn drop(&mut self) {
        self.change().task.clear();
    }
}

impl AddressSpace {
    /// Waits until no other task of the job is changing its map.
    pub fn map(self) -> Map {
        let take_turn = || CHANGES[self.0].task.set_if_empty(dispatch::current_unit());
        // The other task ends its change or abandons it, whatever becomes of its CPU.
        while !dispatch::wait_until(Duration::from_secs(1), take_turn) {}
        Map(self)
    }

    /// For a task that has had an abend: clears up any change that it was in the middle of.
    pub fn abandon_change(self) {
        let change = &CHANGES[self.0];
        if change.task.get() == Some(dispatch::current_unit()) {
            let bits = change.unfinished.load(Acquire);
            Map(self).take((bits >> 32) as usize..bits as u32 as usize);
        }
    }

    /// GETMAIN: gives the job at least `length` bytes of zeros, in whole pages, and returns their
    /// address. The page on either side is not the job's, so running off an end is a fault.
    pub fn getmain(self, length: usize) -> Result<usize, Unfit> {
        let length = length.max(1).checked_next_multiple_of(PAGE).ok_or(Unfit::Full)?;
        let map = self.map();
        let start = map.find_room(length)?;
        map.give(start..start + length, Permission::Write)?;
        Ok(start)
    }

    /// FREEMAIN: takes back the pages of an area. It must start at a page boundary, and all of it
    /// must have come from [`getmain`](Self::getmain). Otherwise nothing is freed.
    pub fn freemain(self, Area { address, length }: Area) -> Result<(), Fault> {
        let map = self.map();
        let pages = address..(address + length.max(1)).next_multiple_of(PAGE);
        let heap = ASM.obtain().spaces[self.0].heap.clone();
        let is_from_getmain = address.is_multiple_of(PAGE)
            && heap.start <= pages.start
            && pages.end <= heap.end
            && self.count(pages.clone()) == pages.len() / PAGE;
        if !is_from_getmain {
            return Err(Fault::at(Abend::BAD_FREEMAIN, address));
        }
        map.take(pages);
        Ok(())
    }
}

impl Map {
    fn change(&self) -> &'static Change {
        &CHANGES[self.0.0]
    }

    /// Runs `work`, which gives or takes `pages`, with a note of those in place meanwhile.
    fn all_or_none<T>(&self, pages: &Range<usize>, work: impl FnOnce() -> T) -> T {
        self.change().unfinished.store((pages.start << 32 | pages.end) as u64, Release);
        let result = work();
        self.change().unfinished.store(0, Release);
        result
    }

    /// Finds `length` bytes of addresses in the heap, with an absent page on either side.
    pub fn find_room(&self, length: usize) -> Result<usize, Unfit> {
        let space = self.0;
        let tables = ASM.obtain();
        let heap = tables.spaces[space.0].heap.clone();
        let search_from = tables.spaces[space.0].search_from;
        drop(tables);
        if length >= COMMON {
            return Err(Unfit::Full);
        }
        // Look onward from the last place that was found, and failing that through the whole heap.
        let onward = space.find_gap(search_from..heap.end, length);
        let start = onward.or_else(|| space.find_gap(heap, length)).ok_or(Unfit::Full)?;
        ASM.obtain().spaces[space.0].search_from = start + length;
        Ok(start)
    }

    /// Gives the job all of `pages`, which it must lack, or none of them. They are full of zeros.
    /// With no permission they are only reserved, and take no storage but their tables.
    pub fn give(&self, pages: Range<usize>, permission: Permission) -> Result<(), Unfit> {
        let space = self.0;
        let state = if permission == Permission::None { Page::Reserved } else { Page::Zero };
        self.all_or_none(&pages, || {
            let given = self.check_room(&pages, state);
            let given = given.and_then(|()| space.give_as(pages.clone(), state, permission));
            if given.is_err() {
                space.take(pages.clone());
            }
            given
        })
    }

    /// Refuses what cannot fit at once, before it has used up storage that other jobs may want.
    fn check_room(&self, pages: &Range<usize>, state: Page) -> Result<(), Unfit> {
        let space = self.0.0;
        retry_with_pager(|tables| {
            let needs_none = state == Page::Reserved || tables.spaces[space].is_real();
            if needs_none || tables.admits(space, pages.len() / PAGE, 0) {
                Ok(())
            } else {
                Err(Unfit::Full.into())
            }
        })
    }

    /// Takes back those of `pages` that the job has.
    pub fn take(&self, pages: Range<usize>) {
        self.all_or_none(&pages, || self.0.take(pages.clone()));
    }

    /// Moves `pages`, with what they hold, to as many at `target`. The job must have all of the
    /// former, and none of the latter. If this fails, nothing has moved.
    pub fn relocate(&self, pages: Range<usize>, target: usize) -> Result<(), Unfit> {
        // The new addresses are reserved first, so that they have their tables.
        self.give(target..target + pages.len(), Permission::None)?;
        self.0.relocate(pages.clone(), target);
        self.take(pages);
        Ok(())
    }
}
