//! Which pages a job is given, and how many it may have.
//!
//! A page gets no frame until it is touched. But it is given only if there will be a frame or a
//! slot for it. So a job is refused storage when it asks for it, and never when it comes to use it.

use crate::keys::REAL_JOB_KEYS;
use crate::page::{Page, Permission, ZEROS};
use crate::pager::Setback;
use crate::space::Unfit;
use crate::tables::{SpaceRecord, Tables, segment_start};
use crate::undo;
use core::ops::Range;
use logic::dispatch::MAX_SPACES;
use supervisor::dispatch::{self, STACK_PAGES, SpaceId, Tcb};
use zarch::dat::{PAGE, PageTable};

/// A job with more pages than this cannot have the last eighth of all storage.
const SMALL_JOB: usize = 256;

/// So many frames are promised to no job. They are enough for the stacks of 24 kernel tasks.
const KEPT_FOR_KERNEL: usize = 24 * STACK_PAGES;
/// The kernel has about so many tasks when it is idle. Any more have had their stacks from those frames.
const USUAL_TASKS: usize = 10;

/// How many of [`KEPT_FOR_KERNEL`] its tasks have yet to take.
fn still_kept_for_kernel() -> usize {
    let tasks: usize = dispatch::with_queues(|queues| {
        let mut has_a_program = [false; MAX_SPACES];
        for id in queues.ids().filter(|&id| queues.unit(id).is_active()) {
            let is_users = Tcb::find(id).is_some_and(|tcb| tcb.problem.space() != 0);
            has_a_program[queues.unit(id).space.index()] |= is_users;
        }
        let kernels = SpaceId::all().filter(|space| !has_a_program[space.index()]);
        kernels.map(|space| queues.population(space)).sum()
    });
    KEPT_FOR_KERNEL.saturating_sub(tasks.saturating_sub(USUAL_TASKS) * STACK_PAGES)
}

// How much may be given.
impl Tables {
    /// Whether a space may have so many more `pages`, of which so many are `tables`.
    pub fn admits(&self, space: usize, pages: usize, tables: usize) -> bool {
        let record = &self.spaces[space];
        let is_large = record.pages + pages > SMALL_JOB;
        let more = (record.pages + pages).saturating_sub(record.promised());
        let share_of = |room: usize| if is_large { room - room / 8 } else { room };
        let fits_beside = |kept: usize| {
            let frames = self.pool.size.saturating_sub(kept);
            self.pages_given() + more <= share_of(self.room_for_pages(frames))
        };
        // What the kernel has taken of its own frames must not be kept for it again, out of the last eighth.
        let may_try_again = !is_large && self.pool.slots.count < self.pool.size;
        (fits_beside(KEPT_FOR_KERNEL) || may_try_again && fits_beside(still_kept_for_kernel()))
            && (tables == 0
                || self.pool.tables + tables <= share_of(room_for_tables(self.pool.size)))
    }

    /// Whether the kernel may take a stack for another task of a space. Where the frames are what
    /// limits the jobs, that counts as so many pages of its own.
    pub fn admits_stack(&self, space: usize) -> bool {
        self.pool.slots.count >= self.pool.size || self.admits(space, STACK_PAGES, 0)
    }

    /// Whether all that has been given would still be sure of a place, with only so many frames.
    pub fn fits_in(&self, frames: usize) -> bool {
        self.has_places(frames.saturating_sub(KEPT_FOR_KERNEL))
            && self.pool.tables <= room_for_tables(frames)
    }

    /// As [`Tables::fits_in`], but with none kept for the kernel, and however many hold tables.
    pub fn has_places(&self, frames: usize) -> bool {
        self.pages_given() <= self.room_for_pages(frames)
    }

    /// How many pageable pages and tables all the jobs are promised storage for.
    fn pages_given(&self) -> usize {
        self.spaces.iter().map(SpaceRecord::promised).sum()
    }

    /// How many pages are sure of a place, with so many frames. Frames and slots are not added
    /// together, because a page that is read in keeps its slot, and so has one of each.
    fn room_for_pages(&self, frames: usize) -> usize {
        if self.volume_has_failed { frames } else { frames.max(self.pool.slots.count) }
    }

    /// Checks that a new V=R job may have `region`, and finds it a key that no other job has.
    pub fn key_for(&self, region: &Range<usize>) -> Result<u8, Unfit> {
        if self.real_area.is_empty() {
            return Err(Unfit::NoRealArea);
        }
        if region.start < self.real_area.start || region.end > self.real_area.end {
            return Err(Unfit::OutsideRealArea);
        }
        let others = || self.spaces.iter().filter(|record| record.segments().is_some());
        if others().any(|other| other.region.start < region.end && region.start < other.region.end)
        {
            return Err(Unfit::RealInUse);
        }
        for key in REAL_JOB_KEYS {
            if others().all(|other| other.key != key) {
                return Ok(key);
            }
        }
        Err(Unfit::RealInUse)
    }
}

/// How many of so many frames may hold tables, which are never paged out.
fn room_for_tables(frames: usize) -> usize {
    frames / 2
}

// Giving pages. The `pages` here lie in one segment.
impl Tables {
    /// Gives a space those of `pages` that it lacks, as zeros or only as [`Page::Reserved`]. It fails
    /// with [`Unfit::Full`] if the job may not have that much more.
    pub fn give_pages(
        &mut self,
        space: usize,
        pages: Range<usize>,
        state: Page,
        permission: Permission,
    ) -> Result<(), Setback> {
        // A V=R job's pages are in its own region, and take nothing from the pool.
        let is_real = self.spaces[space].is_real();
        let had =
            self.entries(space, &pages).iter().filter(|it| Page::of(it) != Page::Absent).count();
        let promised = if state == Page::Zero && !is_real { pages.len() / PAGE - had } else { 0 };
        self.provide_table(space, pages.start, promised)?;

        self.forget_gaps(space, pages.start);
        for (entry, address) in self.entries(space, &pages).iter().zip(pages.step_by(PAGE)) {
            if Page::of(entry) != Page::Absent {
                continue;
            }
            if is_real {
                // SAFETY: the frame must be the job's own. The rest of the V=R area is mapped as
                // shared, and a V=R job is given only addresses in the region that it was made with.
                unsafe { (address as *mut [u8; PAGE]).write(ZEROS) };
                Page::Real(address).store_with(permission, entry);
            } else {
                self.replace(space, address, entry, (state, permission));
            }
        }
        Ok(())
    }

    /// Sees that the segment at `address` has a page table, if the job may have that and so many more
    /// `pages`. Its pages start as absent, except that for a V=R job those outside its region are
    /// mapped as shared.
    pub fn provide_table(
        &mut self,
        space: usize,
        address: usize,
        pages: usize,
    ) -> Result<(), Setback> {
        let segments = self.spaces[space].segments().ok_or(Unfit::Full)?;
        let tables = usize::from(segments.page_table(address).is_none());
        if pages + tables > 0 && !self.admits(space, pages + tables, tables) {
            return Err(Unfit::Full.into());
        }
        if tables == 0 {
            return Ok(());
        }

        let start = segment_start(address);
        let frame = self.take_page_table_frame(space, start)?;
        // SAFETY: nothing else may be using the frame, and it has just been taken for this.
        let table = unsafe { &*(frame as *const PageTable) };
        let record = &self.spaces[space];
        table.fill(|offset| {
            let address = start + offset;
            let is_shared = record.is_real() && !record.region.contains(&address);
            let page = if is_shared { Page::Shared(address) } else { Page::Absent };
            page.encode()
        });
        undo::make_blank(table);
        // SAFETY: the table must last as long as it is attached. Its frame is freed only once it is
        // detached or replaced, or its space is destroyed.
        unsafe { segments.attach(start, table) };
        Ok(())
    }

    /// Frees the page table for `address`, if it has no page left, and tells whether it did. The
    /// caller then purges the TLBs. A V=R job keeps all its tables.
    pub fn free_table_if_empty(&mut self, space: usize, address: usize) -> bool {
        let Some(segments) = self.spaces[space].segments() else { return false };
        let Some(table) = segments.page_table(address) else { return false };
        let is_in_use = table.0.iter().any(|entry| Page::of(entry) != Page::Absent);
        if is_in_use || self.spaces[space].is_real() {
            return false;
        }
        if !table.0.iter().all(undo::is_as_it_was) {
            self.spaces[space].has_empty_table = true;
            return false;
        }
        segments.detach(address);
        self.pool.give(table.0.as_ptr().addr());
        self.spaces[space].pages -= 1;
        true
    }
}
