//! Which pages a job is given, and how many it may have.

use crate::space::Unfit;
use crate::tables::{JOB_KEY, Need, Page, Tables, ZEROS, is_read_only};
use core::ops::Range;
use core::sync::atomic::Ordering::Release;
use zarch::dat::{PAGE, PageTable, READ_ONLY, SEGMENT};

/// A job with more pages than this cannot have the last eighth of all storage.
const SMALL_JOB: usize = 256;

impl Tables {
    /// Every page that is given is sure of a frame or a slot, so no job runs out when it touches one.
    pub fn admits(&self, space: usize, pages: usize, tables: usize) -> bool {
        let total = if self.broken { self.pool.size } else { self.pool.size.max(self.pool.slots) };
        let kept_back = if self.spaces[space].pages + pages > SMALL_JOB { 8 } else { usize::MAX };
        let fits = |wanted: usize, room: usize| wanted <= room - room / kept_back;
        let committed: usize = self.spaces.iter().map(|space| space.pages).sum();
        fits(committed + pages, total) && fits(self.pool.tables + tables, self.pool.size / 2)
    }

    /// Whether all that has been given would still be sure of a place, with only so many frames.
    pub fn fits_in(&self, frames: usize) -> bool {
        let total = if self.broken { frames } else { frames.max(self.pool.slots) };
        self.spaces.iter().map(|space| space.pages).sum::<usize>() <= total
            && self.pool.tables <= frames / 2
    }

    pub fn key_for(&self, region: &Range<usize>) -> Result<u8, Unfit> {
        let live = || self.spaces.iter().filter(|space| space.segments().is_some());
        if self.real_area.is_empty() {
            Err(Unfit::NoRealArea)
        } else if region.start < self.real_area.start || region.end > self.real_area.end {
            Err(Unfit::OutsideRealArea)
        } else if live()
            .any(|other| other.region.start < region.end && region.start < other.region.end)
        {
            Err(Unfit::RealInUse)
        } else {
            (JOB_KEY + 1..16)
                .find(|&key| live().all(|other| other.key != key))
                .ok_or(Unfit::RealInUse)
        }
    }

    fn missing_tables(
        &self,
        space: usize,
        pages: &Range<usize>,
    ) -> impl Iterator<Item = usize> + use<> {
        let segments = self.spaces[space].segments();
        let starts = (pages.start & !(SEGMENT - 1)..pages.end).step_by(SEGMENT);
        starts.filter(move |&start| {
            segments.is_some_and(|segments| segments.page_table(start).is_none())
        })
    }

    pub fn provide_tables(&mut self, space: usize, pages: &Range<usize>) -> Result<(), Need> {
        for start in self.missing_tables(space, pages) {
            // SAFETY: the frame is ours.
            let table = unsafe { &*(self.take_table(space, start)? as *const PageTable) };
            let record = &self.spaces[space];
            let is_shared = |page| !record.region.is_empty() && !record.region.contains(&page);
            table.fill(|offset| {
                if is_shared(start + offset) { Page::Shared(start + offset) } else { Page::Absent }
                    .encode()
            });
            // SAFETY: the frame is freed only with the segment table.
            record.segments().inspect(|segments| unsafe { segments.attach(start, table) });
        }
        Ok(())
    }

    /// Returns false if the job may not have that much more.
    pub fn give(
        &mut self,
        space: usize,
        pages: Range<usize>,
        writable: bool,
    ) -> Result<bool, Need> {
        let (is_real, tables) =
            (!self.spaces[space].region.is_empty(), self.missing_tables(space, &pages).count());
        if !is_real && !self.admits(space, pages.len() / PAGE + tables, tables) {
            return Ok(false);
        }
        self.provide_tables(space, &pages)?;
        for address in pages.step_by(PAGE) {
            let Some(entry) = self.entry(space, address) else { continue };
            let (page, read_only) = match Page::of(entry) {
                Page::Absent if is_real => {
                    // SAFETY: the page is in the job's region.
                    unsafe { (address as *mut [u8; PAGE]).write(ZEROS) };
                    (Page::Real(address), !writable)
                }
                Page::Absent => {
                    self.spaces[space].pages += 1;
                    (Page::Zero, !writable)
                }
                given => (given, !writable && is_read_only(entry)),
            };
            entry.store(page.encode() | if read_only { READ_ONLY } else { 0 }, Release);
        }
        Ok(true)
    }

    pub fn find_gap(&self, space: usize, within: Range<usize>, length: usize) -> Option<usize> {
        let (segments, mut start, mut page) =
            (self.spaces[space].segments()?, within.start, within.start);
        while page < within.end {
            let entry = segments.entry(page);
            page = within.end.min((page + 1).next_multiple_of(if entry.is_some() {
                PAGE
            } else {
                SEGMENT
            }));
            if entry.is_some_and(|entry| Page::of(entry) != Page::Absent) {
                start = page;
            } else if page - start >= length + 2 * PAGE {
                return Some(start + PAGE);
            }
        }
        None
    }

    /// The caller purges the TLBs.
    pub fn free_empty_tables(&mut self, space: usize, addresses: Range<usize>) {
        let record = &self.spaces[space];
        let Some(segments) = record.segments().filter(|_| record.region.is_empty()) else { return };
        for start in (addresses.start & !(SEGMENT - 1)..=addresses.end).step_by(SEGMENT) {
            let is_empty =
                |table: &&PageTable| table.0.iter().all(|entry| Page::of(entry) == Page::Absent);
            if let Some(table) = segments.page_table(start).filter(is_empty) {
                segments.detach(start);
                self.pool.give(table.0.as_ptr().addr());
                self.spaces[space].pages -= 1;
            }
        }
    }
}
