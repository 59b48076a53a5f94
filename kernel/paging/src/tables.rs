//! The jobs' translation tables, and all else that the ASM lock guards. ASM is VS2's auxiliary
//! storage manager, and *auxiliary storage* is the disk that pages go to.
//!
//! A CPU may die at any point in a change, and other CPUs use the tables without the lock. So:
//!
//! - A page-table entry is the truth about its page, and one store changes it.
//! - A frame is filled before an entry names it.
//! - When an entry stops naming a frame, every TLB is purged before the lock is released.
//!
//! The lock's holder is disabled, and every job that needs a page waits for it. So whatever a job
//! asks for is done a segment at a time, and the lock is released in between.
//!
//! Several modules add methods to [`Tables`]. To have one at all is to hold the lock.

use crate::frames::{FrameUse, Occupant, Pool};
use crate::keys::{JOB_KEY, KERNEL_KEY};
use crate::page::{Page, page_start};
use crate::pager::{Need, Waiters};
use crate::slots::Slot;
use crate::undo::{self, COPY};
use core::ops::Range;
use core::sync::atomic::Ordering::Acquire;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use supervisor::lock::{Level, SpinLock};
use upper_logic::job::{COMMON, MAX_JOBS};
use zarch::dat::{PAGE, PageTable, SEGMENT, SegmentTable};
use zarch::key::{self, Bits};

/// The one lock of this crate.
pub static ASM: SpinLock<Tables> = SpinLock::repaired_by(
    Level::Asm,
    Tables {
        spaces: SpaceRecord::all_unused(),
        pool: Pool::new(&mut [], &mut []),
        real_area: 0..0,
        volume_has_failed: false,
        waiters: [None; _],
        copies: 0,
        pages_in: 0,
        pages_out: 0,
    },
    Tables::repair,
);

/// The address of each space's segment table, or zero. It is apart from the rest, since a CPU that
/// [touches a resident page](crate::resident) reads it without the lock.
pub static SEGMENT_TABLES: [AtomicUsize; MAX_JOBS] = [const { AtomicUsize::new(0) }; _];

/// Where every page of every job is. A `space`, in its methods, is an index into `spaces`.
pub struct Tables {
    /// A record for each place in the table of jobs.
    pub spaces: [SpaceRecord; MAX_JOBS],
    pub pool: Pool,
    /// The real storage where V=R jobs may run. What they do not have of it is in the pool.
    pub real_area: Range<usize>,
    /// The paging volume has failed, so the pages that are on it are lost.
    pub volume_has_failed: bool,
    /// The tasks that wait for the pager.
    pub waiters: Waiters,
    /// How many [copies](crate::undo) all the spaces have.
    pub copies: usize,
    /// How many pages have been read from the volume since IPL, and how many written out to it.
    pub pages_in: u64,
    pub pages_out: u64,
}

/// What is known about one address space, apart from its tables.
pub struct SpaceRecord {
    /// The address of its segment table, or zero if the space does not exist.
    /// Storing it is what creates the space, so that is done after `key` and `region` are set.
    pub segment_table: &'static AtomicUsize,
    /// The storage key that its job runs in.
    pub key: u8,
    /// A V=R job's real storage. It is empty for any other job.
    pub region: Range<usize>,
    /// The addresses that GETMAIN may give.
    pub heap: Range<usize>,
    /// Where in the heap GETMAIN looks first.
    pub search_from: usize,
    /// The addresses below its stack, each of whose pages it is given when it first touches it.
    pub stack_room: Range<usize>,
    /// How many pageable pages and tables it has. A repair counts them afresh.
    pub pages: usize,

    // The rest is for [undoing](crate::undo) its changes.
    /// Its job takes checkpoints.
    pub has_checkpoints: bool,
    /// Which stretches of its addresses may have undo entries.
    pub changed: AtomicU64,
    /// How many of those have a frame or a slot. A repair counts them afresh.
    pub copies: usize,
    pub pages_at_checkpoint: usize,
    pub has_empty_table: bool,
    pub has_lost_copies: AtomicBool,
}

impl SpaceRecord {
    const fn all_unused() -> [Self; MAX_JOBS] {
        let mut all = [const { Self::unused() }; _];
        let mut space = 0;
        while space < MAX_JOBS {
            all[space].segment_table = &SEGMENT_TABLES[space];
            space += 1;
        }
        all
    }

    const fn unused() -> Self {
        Self {
            segment_table: &SEGMENT_TABLES[0],
            key: 0,
            region: 0..0,
            heap: 0..0,
            search_from: 0,
            stack_room: 0..0,
            pages: 0,
            has_checkpoints: false,
            changed: AtomicU64::new(0),
            copies: 0,
            pages_at_checkpoint: 0,
            has_empty_table: false,
            has_lost_copies: AtomicBool::new(false),
        }
    }

    /// Its segment table, if the space exists. That must not be used after the lock is released.
    #[inline]
    pub fn segments(&self) -> Option<&'static SegmentTable> {
        // SAFETY: the word must be zero or the address of a table. `AddressSpace::create` fills
        // the frame before it stores the address, and `destroy` clears that before it frees the frame.
        unsafe { (self.segment_table.load(Acquire) as *const SegmentTable).as_ref() }
    }

    /// How many pages and tables it is promised storage for: those that it has, or those that a
    /// rollback would leave it with, if they are more.
    pub fn promised(&self) -> usize {
        self.pages.max(self.pages_at_checkpoint)
    }

    /// Whether it is a V=R job's.
    pub fn is_real(&self) -> bool {
        !self.region.is_empty()
    }
}

/// A job's own page tables, each with the first address of its segment.
/// That leaves out the table of the common area, which all jobs share.
pub fn page_tables(segments: &SegmentTable) -> impl Iterator<Item = (usize, &PageTable)> {
    (0..COMMON).step_by(SEGMENT).filter_map(|start| Some((start, segments.page_table(start)?)))
}

/// The first address of the segment that holds `address`.
pub fn segment_start(address: usize) -> usize {
    address & !(SEGMENT - 1)
}

/// Cuts some addresses into pieces that each lie in one segment. The caller obtains the ASM lock for
/// each, and so other CPUs are given their chance at it first.
pub fn by_segment(Range { start, end }: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let firsts = (segment_start(start)..end).step_by(SEGMENT);
    let pieces = firsts.map(move |first| start.max(first)..end.min(first + SEGMENT));
    pieces.filter(|piece| !piece.is_empty()).inspect(|_| ASM.give_way())
}

impl Tables {
    /// The job's own page table for `address`, if it has one.
    pub fn page_table(&self, space: usize, address: usize) -> Option<&'static PageTable> {
        self.spaces[space].segments().filter(|_| address < COMMON)?.page_table(address)
    }

    /// The entries for `pages`, which lie in one segment. There are none if that has no page table.
    pub fn entries(&self, space: usize, pages: &Range<usize>) -> &'static [AtomicU64] {
        let Some(table) = self.page_table(space, pages.start) else { return &[] };
        &table.0[pages.start % SEGMENT / PAGE..][..pages.len() / PAGE]
    }

    /// Drops the summary of the gaps near `address`. It is called before a page there is given or taken.
    pub fn forget_gaps(&mut self, space: usize, address: usize) {
        if let Some(table) = self.page_table(space, address) {
            *self.pool.gaps_mut(table.0.as_ptr().addr()) = None;
        }
    }

    /// The page-table entry for `address`, if its segment has a page table.
    #[inline]
    pub fn entry(&self, space: usize, address: usize) -> Option<&'static AtomicU64> {
        self.spaces[space].segments()?.entry(address)
    }

    /// The page-table entry of the page that is in some frame, or the undo entry if that is a copy.
    pub fn entry_of(&self, occupant: Occupant) -> Option<&'static AtomicU64> {
        let address = occupant.address as usize;
        let entry = self.entry(occupant.space.into(), address % COPY)?;
        Some(if address < COPY { entry } else { undo::beside(entry) })
    }

    /// Notes that `page` has moved to the entry for `address`.
    pub fn readdress(&mut self, page: Page, address: usize) {
        if let Page::Resident(frame) = page
            && let Some(occupant) = self.pool.occupant_mut(frame)
        {
            occupant.address = address as u32;
            // The pager takes a read-only page to be unchanged, and this may not be.
            occupant.saved = false;
        }
    }

    /// The state of the page that holds `address`.
    pub fn page(&self, space: usize, address: usize) -> Page {
        self.entry(space, address).map_or(Page::Absent, Page::of)
    }

    /// Takes a free frame, to hold the page table of the segment at `address`.
    pub fn take_page_table_frame(&mut self, space: usize, address: usize) -> Result<usize, Need> {
        let frame = self.pool.take(FrameUse::table(space, address)).ok_or(Need::Frame)?;
        self.use_as_table(space, frame);
        Ok(frame)
    }

    /// Takes the `frame` that is meant for the space's segment table. Whatever has been using it
    /// meanwhile is moved to another.
    pub fn take_segment_table_frame(&mut self, space: usize, frame: usize) -> Result<(), Need> {
        if self.pool.use_of(frame).is_in_use() {
            self.relocate(frame)?;
        }
        self.pool.take_this(frame, FrameUse::table(space, 0));
        self.use_as_table(space, frame);
        Ok(())
    }

    /// Puts a frame out of all jobs' reach, and counts it against the space.
    fn use_as_table(&mut self, space: usize, frame: usize) {
        key::set(frame, KERNEL_KEY, Bits::FETCH_PROTECTED);
        self.spaces[space].pages += 1;
    }

    /// Gives a page a frame, fills that with `contents` and returns its address. The contents are
    /// from `slot`, or with no slot are zeros. `bits` says whether it is to count as referenced.
    pub fn make_resident(
        &mut self,
        space: usize,
        address: usize,
        slot: Slot,
        contents: &[u8; PAGE],
        bits: Bits,
    ) -> Result<usize, Need> {
        let occupant =
            Occupant { space: space as u8, address: page_start(address) as u32, slot, saved: true };
        let frame = self.pool.take(FrameUse::Page(occupant)).ok_or(Need::Frame)?;
        // SAFETY: nothing else may be using the frame. It was free, and no entry names it yet.
        unsafe { (frame as *mut [u8; PAGE]).write(*contents) };
        key::set(frame, JOB_KEY, Bits::FETCH_PROTECTED | bits);
        if let Some(entry) = self.entry(space, address) {
            Page::Resident(frame).store(entry);
        }
        Ok(frame)
    }

    /// Frees the frame and the slot of a `page` that no entry names any more.
    #[inline]
    pub fn free_places_of(&mut self, page: Page) {
        match page {
            Page::Resident(frame) | Page::Leaving(frame) => self.pool.give(frame),
            Page::Out(slot) => self.pool.slots.give(slot),
            _ => {}
        }
    }
}
