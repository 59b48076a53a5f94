//! Which pages a job is given, and how many it may have.
//!
//! A page gets no frame until it is touched. But it is given only if there will be a frame or a
//! slot for it. So a job is refused storage when it asks for it, and never when it comes to use it.

use crate::keys::REAL_JOB_KEYS;
use crate::page::{Page, ZEROS, is_read_only};
use crate::pager::{Need, Setback};
use crate::space::Unfit;
use crate::tables::Tables;
use core::ops::Range;
use core::sync::atomic::Ordering::Release;
use supervisor::dispatch::STACK_PAGES;
use zarch::dat::{PAGE, PageTable, READ_ONLY, SEGMENT};

/// A job with more pages than this cannot have the last eighth of all storage.
const SMALL_JOB: usize = 256;

/// So many frames are promised to no job. They are enough for the stacks of 24 kernel tasks.
const KEPT_FOR_KERNEL: usize = 24 * STACK_PAGES;

/// The first address of the segment that holds `address`.
fn segment_start(address: usize) -> usize {
    address & !(SEGMENT - 1)
}

// How much may be given.
impl Tables {
    /// Whether a space may have so many more `pages`, of which so many are `tables`.
    pub fn admits(&self, space: usize, pages: usize, tables: usize) -> bool {
        let is_large = self.spaces[space].pages + pages > SMALL_JOB;
        let share_of = |room: usize| if is_large { room - room / 8 } else { room };
        let frames = self.pool.size.saturating_sub(KEPT_FOR_KERNEL);
        self.pages_given() + pages <= share_of(self.room_for_pages(frames))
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

    /// How many pageable pages and tables all the jobs have.
    fn pages_given(&self) -> usize {
        self.spaces.iter().map(|record| record.pages).sum()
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

// Giving pages.
impl Tables {
    /// Gives a space these `pages`, and the page tables for them. It fails with [`Unfit::Full`]
    /// if the job may not have that much more.
    pub fn give_pages(
        &mut self,
        space: usize,
        pages: Range<usize>,
        writable: bool,
    ) -> Result<(), Setback> {
        // A V=R job's pages are in its own region, and take nothing from the pool.
        let is_real = self.spaces[space].is_real();
        let tables = self.missing_tables(space, &pages).count();
        if !is_real && !self.admits(space, pages.len() / PAGE + tables, tables) {
            return Err(Unfit::Full.into());
        }
        self.provide_tables(space, &pages)?;

        for address in pages.step_by(PAGE) {
            let Some(entry) = self.entry(space, address) else { continue };
            let mut page = Page::of(entry);
            let mut read_only = !writable;
            if page != Page::Absent {
                // The job has it already, and if it is writable it stays so.
                read_only = read_only && is_read_only(entry);
            } else if is_real {
                // SAFETY: the frame must be the job's own. The rest of the V=R area is mapped as
                // shared, and a V=R job is given only addresses in the region that it was made with.
                unsafe { (address as *mut [u8; PAGE]).write(ZEROS) };
                page = Page::Real(address);
            } else {
                self.spaces[space].pages += 1;
                page = Page::Zero;
            }
            let protection = if read_only { READ_ONLY } else { 0 };
            entry.store(page.encode() | protection, Release);
        }
        Ok(())
    }

    /// Makes a page table for each segment of `pages` that has none. Its pages start as absent,
    /// except that for a V=R job those outside its region are mapped as shared.
    pub fn provide_tables(&mut self, space: usize, pages: &Range<usize>) -> Result<(), Need> {
        for start in self.missing_tables(space, pages) {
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
            if let Some(segments) = record.segments() {
                // SAFETY: the table must last as long as it is attached. Its frame is freed only
                // once it is detached or replaced, or its space is destroyed.
                unsafe { segments.attach(start, table) };
            }
        }
        Ok(())
    }

    /// The first address of each segment of `pages` that has no page table.
    fn missing_tables(
        &self,
        space: usize,
        pages: &Range<usize>,
    ) -> impl Iterator<Item = usize> + use<> {
        let segments = self.spaces[space].segments();
        let starts = (segment_start(pages.start)..pages.end).step_by(SEGMENT);
        starts.filter(move |&start| {
            segments.is_some_and(|segments| segments.page_table(start).is_none())
        })
    }

    /// Finds the first place `within` those addresses for `length` bytes of new pages, with an
    /// absent page left on either side.
    pub fn find_gap(&self, space: usize, within: Range<usize>, length: usize) -> Option<usize> {
        let segments = self.spaces[space].segments()?;
        // All the pages from `gap_start` up to `address` are absent.
        let mut gap_start = within.start;
        let mut address = within.start;
        while address < within.end {
            let entry = segments.entry(address);
            // A segment with no page table is all absent, so it is passed in one step.
            let step = if entry.is_some() { PAGE } else { SEGMENT };
            address = within.end.min((address + 1).next_multiple_of(step));
            if entry.is_some_and(|entry| Page::of(entry) != Page::Absent) {
                gap_start = address;
            } else if address - gap_start >= length + 2 * PAGE {
                return Some(gap_start + PAGE);
            }
        }
        None
    }

    /// Frees the page tables for `addresses` that have no page left. A V=R job keeps all of its.
    /// The caller purges the TLBs.
    pub fn free_empty_tables(&mut self, space: usize, addresses: Range<usize>) {
        let Some(segments) = self.spaces[space].segments() else { return };
        if self.spaces[space].is_real() {
            return;
        }
        for start in (segment_start(addresses.start)..=addresses.end).step_by(SEGMENT) {
            if let Some(table) = segments.page_table(start)
                && table.0.iter().all(|entry| Page::of(entry) == Page::Absent)
            {
                segments.detach(start);
                self.pool.give(table.0.as_ptr().addr());
                self.spaces[space].pages -= 1;
            }
        }
    }
}
