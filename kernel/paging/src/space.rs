//! A job's address space: making it, giving it pages, taking them back and destroying it.

use crate::frames::FrameUse;
use crate::keys::{JOB_KEY, KERNEL_KEY, set_keys};
use crate::page::{Page, page_start};
use crate::pager::retry_with_pager;
use crate::real_area;
use crate::resident::purge_translations;
use crate::setup::COMMON_TABLE;
use crate::tables::{ASM, page_tables};
use core::fmt;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::job::COMMON;
use logic::svc::{Area, Fault};
use supervisor::recovery::Abend;
use supervisor::storage::loan::Frames;
use zarch::dat::{PAGE, SegmentTable};
use zarch::key::Bits;

/// Why storage cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfit {
    /// There is not that much left, in frames and slots or in the job's heap.
    Full,
    /// It would take the pager, and the paging volume has failed.
    VolumeFailed,
    /// A V=R job cannot run, as the machine is too small to have a V=R area.
    NoRealArea,
    /// A V=R job's addresses are not all within the V=R area.
    OutsideRealArea,
    /// Other V=R jobs have some of those addresses, or all of the keys.
    RealInUse,
}

impl fmt::Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = real_area();
        match self {
            Self::Full => f.write_str("it needs more storage than is left"),
            Self::VolumeFailed => f.write_str(Abend::PAGING_FAILED.meaning()),
            Self::NoRealArea => f.write_str("the machine has too little storage for a V=R area"),
            Self::OutsideRealArea => write!(
                f,
                "a V=R job, with the {}K after it, must lie between {start:X} and {end:X}",
                (end - start) / 8 / 1024
            ),
            Self::RealInUse => f.write_str("another V=R job has that real storage"),
        }
    }
}

/// The virtual storage of the job that has this index in the table of jobs.
///
/// Only a task may use it, because a method that needs a frame may wait for the pager.
#[derive(Clone, Copy)]
pub struct AddressSpace(pub usize);

impl AddressSpace {
    /// Makes the space, with nothing in it but the common area.
    ///
    /// A V=R job gives the `region` of real storage that it is to have, which leaves the pool.
    /// The rest of the V=R area is mapped in its space too, and only the storage keys keep it out.
    pub fn create(self, region: Option<Range<usize>>) -> Result<(), Unfit> {
        let space = self.0;
        retry_with_pager(|tables| {
            let key = match &region {
                Some(region) => tables.key_for(region)?,
                None => JOB_KEY,
            };
            // The segment table counts as one page, and as one table.
            if !tables.admits(space, 1, 1) {
                return Err(Unfit::Full.into());
            }
            let frame = tables.pool.segment_table_frame(space).ok_or(Unfit::Full)?;
            tables.take_segment_table_frame(space, frame)?;

            // SAFETY: nothing else may be using the frame, and it has just been taken for this.
            let segments = unsafe { &*(frame as *const SegmentTable) };
            segments.clear();
            // SAFETY: a page table must last as long as it is attached, and this one is static.
            unsafe { segments.attach(COMMON, &COMMON_TABLE) };

            let record = &mut tables.spaces[space];
            record.key = key;
            record.region = region.clone().unwrap_or(0..0);
            record.heap = 0..0;
            record.segment_table.store(frame, Release); // from here on, the space exists
            Ok(())
        })?;

        if let Some(region) = region {
            retry_with_pager(|tables| {
                tables.reserve(region.clone(), Bits::FETCH_PROTECTED)?;
                set_keys(region.clone(), tables.spaces[space].key);
                let real_area = tables.real_area.clone();
                tables.provide_tables(space, &real_area)?;
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Frees all the space's frames and slots. It does nothing if the space does not exist, so a
    /// caller that has been restarted may call it again.
    pub fn destroy(self) {
        let space = self.0;
        let mut tables = ASM.obtain();
        let Some(segments) = tables.spaces[space].segments() else { return };
        // A job that was refused may not have got all of its region.
        let region = tables.spaces[space].region.clone();
        for frame in region.clone().step_by(PAGE) {
            if tables.pool.use_of(frame) == FrameUse::Reserved {
                set_keys(frame..frame + PAGE, KERNEL_KEY);
            }
        }
        // From here on the space does not exist. If this CPU dies, the repair frees the rest.
        tables.spaces[space].segment_table.store(0, Release);
        for (_, table) in page_tables(segments) {
            for entry in &table.0 {
                if Page::of(entry).is_pageable() {
                    tables.discard(space, entry);
                }
            }
            tables.pool.give(table.0.as_ptr().addr());
        }
        tables.pool.give(segments.0.as_ptr().addr());
        tables.lend(region);
        tables.spaces[space].pages = 0;
        purge_translations();
    }

    /// Takes back every page but those that hold `kept`. A caller that has been restarted may call
    /// it again.
    pub fn empty_except(self, kept: Range<usize>) {
        let space = self.0;
        let mut tables = ASM.obtain();
        let Some(segments) = tables.spaces[space].segments() else { return };
        for (start, table) in page_tables(segments) {
            for (entry, address) in table.0.iter().zip((start..).step_by(PAGE)) {
                if !kept.contains(&address) && Page::of(entry).is_pageable() {
                    tables.discard(space, entry);
                }
            }
        }
        tables.free_empty_tables(space, 0..COMMON - 1);
        purge_translations();
    }

    /// What a CPU needs to run the job: the segment table's address, which goes in control
    /// register 1, and the job's storage key.
    pub fn designation(self) -> (u64, u8) {
        let tables = ASM.obtain();
        let record = &tables.spaces[self.0];
        (record.segment_table.load(Acquire) as u64, record.key)
    }

    /// Whether there is storage for the kernel's stack of another task of the job.
    pub fn has_room_for_a_task(self) -> bool {
        ASM.obtain().admits_stack(self.0)
    }

    /// Whether the page that holds `address` is only on the paging volume.
    pub fn is_paged_out(self, address: usize) -> bool {
        matches!(ASM.obtain().page(self.0, address), Page::Out(_))
    }

    /// How many frames the job would fill if none of it were paged out, or about all that there are
    /// if that is fewer.
    pub fn pages_touched(self) -> usize {
        let tables = ASM.obtain();
        let Some(segments) = tables.spaces[self.0].segments() else { return 0 };
        let is_touched = |page: &Page| page.is_pageable() && *page != Page::Zero;
        let mut count = 0;
        for (_, table) in page_tables(segments) {
            count += 1 + table.0.iter().map(Page::of).filter(is_touched).count();
            if count >= tables.pool.size {
                break;
            }
        }
        count
    }

    /// Gives the job the pages that hold `addresses`, full of zeros. A page that it has already
    /// keeps its contents, and is writable if either call says so.
    pub fn give(self, addresses: Range<usize>, writable: bool) -> Result<(), Unfit> {
        let pages = page_start(addresses.start)..addresses.end.next_multiple_of(PAGE);
        retry_with_pager(|tables| tables.give_pages(self.0, pages.clone(), writable))
    }

    /// Sets the addresses that [`getmain`](Self::getmain) may give.
    pub fn set_heap(self, heap: Range<usize>) {
        let mut tables = ASM.obtain();
        let record = &mut tables.spaces[self.0];
        record.search_from = heap.start;
        record.heap = heap;
    }

    /// GETMAIN: gives the job at least `length` bytes of zeros, in whole pages, and returns their
    /// address. The page on either side is not the job's, so running off an end is a fault.
    pub fn getmain(self, length: usize) -> Result<usize, Unfit> {
        let space = self.0;
        let length = length
            .max(1)
            .checked_next_multiple_of(PAGE)
            .filter(|&length| length < COMMON)
            .ok_or(Unfit::Full)?;
        retry_with_pager(|tables| {
            let record = &tables.spaces[space];
            if length > record.heap.len() || !tables.admits(space, length / PAGE, 0) {
                return Err(Unfit::Full.into());
            }
            // Look onward from the last GETMAIN, and failing that through the whole heap.
            let start = [record.search_from..record.heap.end, record.heap.clone()]
                .into_iter()
                .find_map(|within| tables.find_gap(space, within, length))
                .ok_or(Unfit::Full)?;

            let pages = start..start + length;
            tables.all_or_none(space, pages.clone(), |it| it.give_pages(space, pages, true))?;
            tables.spaces[space].search_from = start + length;
            Ok(start)
        })
    }

    /// FREEMAIN: takes back the pages of an area. It must start at a page boundary, and all of it
    /// must have come from [`getmain`](Self::getmain). Otherwise nothing is freed.
    pub fn freemain(self, Area { address, length }: Area) -> Result<(), Fault> {
        let space = self.0;
        let mut tables = ASM.obtain();
        let pages = address..address + length.max(1);
        let heap = &tables.spaces[space].heap;
        let is_from_getmain =
            |page| heap.contains(&page) && tables.page(space, page) != Page::Absent;
        if address % PAGE != 0 || !pages.clone().step_by(PAGE).all(is_from_getmain) {
            return Err(Fault::at(Abend::BAD_FREEMAIN, address));
        }

        tables.all_or_none(space, pages.clone(), |tables| {
            for page in pages.step_by(PAGE) {
                if let Some(entry) = tables.entry(space, page) {
                    tables.discard(space, entry);
                }
            }
        });
        tables.free_empty_tables(space, address..address + length);
        // The next GETMAIN may use this gap, which begins with the unused page below the area.
        let record = &mut tables.spaces[space];
        record.search_from = record.search_from.min(address - PAGE);
        purge_translations();
        Ok(())
    }
}
