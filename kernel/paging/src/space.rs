//! A job's address space: making it, laying it out, and destroying it.

use crate::frames::FrameUse;
use crate::keys::{JOB_KEY, KERNEL_KEY, set_keys};
use crate::mapping;
use crate::page::Page;
use crate::pager::retry_with_pager;
use crate::real_area;
use crate::resident::purge_translations;
use crate::setup::COMMON_TABLE;
use crate::tables::{ASM, Tables, by_segment, page_tables};
use core::fmt;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};
use supervisor::recovery::Abend;
use supervisor::storage::loan::Frames;
use upper_logic::job::COMMON;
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
        mapping::reset(self);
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
            record.stack_room = 0..0;
            record.segment_table.store(frame, Release); // from here on, the space exists
            Ok(())
        })?;

        let Some(region) = region else { return Ok(()) };
        for piece in by_segment(region) {
            retry_with_pager(|tables| {
                tables.reserve(piece.clone(), Bits::FETCH_PROTECTED)?;
                set_keys(piece.clone(), tables.spaces[space].key);
                Ok(())
            })?;
        }
        // The tables come last, so that they are admitted to a pool that has lost the region.
        for piece in by_segment(real_area()) {
            retry_with_pager(|tables| tables.provide_table(space, piece.start, 0))?;
        }
        Ok(())
    }

    /// Frees all the space's frames and slots. It does nothing if the space does not exist, so a
    /// caller that has been restarted may call it again.
    pub fn destroy(self) {
        let space = self.0;
        self.empty_except(0..0);
        while ASM.obtain().shorten_region(space) {}
        let mut tables = ASM.obtain();
        let Some(segments) = tables.spaces[space].segments() else { return };
        let region = tables.spaces[space].region.clone();
        tables.take_key_from(region.clone());
        // From here on the space does not exist. If this CPU dies, the repair frees the rest.
        tables.spaces[space].segment_table.store(0, Release);
        if !region.is_empty() {
            for (_, table) in page_tables(segments) {
                tables.pool.give(table.0.as_ptr().addr());
            }
        }
        tables.pool.give(segments.0.as_ptr().addr());
        tables.lend(region);
        tables.spaces[space].pages = 0;
        purge_translations();
    }

    /// Takes back every page but those that hold `kept`. The job has no other task. A caller that
    /// has been restarted may call it again.
    pub fn empty_except(self, kept: Range<usize>) {
        self.take(0..kept.start);
        self.take(kept.end..COMMON);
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
        // A shortage makes the kernel give up the stacks of tasks that have ended, and try again.
        let admit = |tables: &mut Tables| match tables.admits_stack(self.0) {
            true => Ok(()),
            false => Err(Unfit::Full.into()),
        };
        retry_with_pager(admit).is_ok()
    }

    /// Whether the page that holds `address` is only on the paging volume.
    pub fn is_paged_out(self, address: usize) -> bool {
        matches!(ASM.obtain().page(self.0, address), Page::Out(_))
    }

    /// How many frames the job would fill if none of it were paged out, or about all that there are
    /// if that is fewer.
    pub fn pages_touched(self) -> usize {
        let is_touched = |page: &Page| page.is_pageable() && *page != Page::Zero;
        let mut count = 0;
        for piece in by_segment(0..COMMON) {
            let tables = ASM.obtain();
            let Some(table) = tables.page_table(self.0, piece.start) else { continue };
            count += 1 + table.0.iter().map(Page::of).filter(is_touched).count();
            if count >= tables.pool.size {
                break;
            }
        }
        count
    }

    /// Sets the addresses that [`getmain`](Self::getmain) may give.
    pub fn set_heap(self, heap: Range<usize>) {
        let mut tables = ASM.obtain();
        let record = &mut tables.spaces[self.0];
        record.search_from = heap.start;
        record.heap = heap;
    }

    /// Lets the job's stack grow into `room`. Those pages are not promised: each is given when it is
    /// first touched, if there is storage for it then.
    pub fn set_stack_room(self, room: Range<usize>) {
        ASM.obtain().spaces[self.0].stack_room = room;
    }
}

// A V=R job's region goes back to the pool in pieces, from its end.
impl Tables {
    /// Lends the pool one piece, unless that is the last. Tells whether it has.
    fn shorten_region(&mut self, space: usize) -> bool {
        const PIECE: usize = 64 * PAGE;
        let record = &self.spaces[space];
        if record.segments().is_none() || record.region.len() <= PIECE {
            return false;
        }
        let piece = record.region.end - PIECE..record.region.end;
        self.take_key_from(piece.clone());
        self.spaces[space].region.end = piece.start;
        self.lend(piece);
        true
    }

    /// Gives the kernel's key to the frames of `piece`. A job that was refused may not have got them all.
    fn take_key_from(&self, piece: Range<usize>) {
        for frame in piece.step_by(PAGE) {
            if self.pool.use_of(frame) == FrameUse::Reserved {
                set_keys(frame..frame + PAGE, KERNEL_KEY);
            }
        }
    }
}
