//! The jobs' translation tables: the data that the ASM lock guards.
//!
//! A page-table entry is the truth about its page, and one store changes it.
//! A frame is filled before an entry names it, and every TLB is purged before
//! the lock is released on a frame that an entry has stopped naming.

use crate::frames::{Frame, Pool, Slot, Tenant};
use crate::resident::purge_translations;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use logic::dispatch::UnitId;
use logic::job::{COMMON, MAX_JOBS};
use zarch::dat::{INVALID, PAGE, PageTable, READ_ONLY, SEGMENT, SegmentTable};
use zarch::key::{self, Bits};

/// The key of every job that is not V=R.
pub const JOB_KEY: u8 = 8;
pub static ZEROS: [u8; PAGE] = [0; _];

pub fn is_read_only(entry: &AtomicU64) -> bool {
    entry.load(Acquire) & READ_ONLY != 0
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Page {
    /// Not the job's.
    Absent,
    /// The job's, but never touched.
    Zero,
    /// Being written out. Its frame is still good, if the job wants it back.
    Leaving(usize),
    Out(Slot),
    Resident(usize),
    /// A V=R job's own.
    Real(usize),
    /// Mapped, but someone else's: only its key protects it.
    Shared(usize),
}

impl Page {
    #[inline]
    pub fn of(entry: &AtomicU64) -> Self {
        let entry = entry.load(Acquire);
        let frame = entry as usize & !(PAGE - 1);
        match entry as u8 {
            0 => Self::Absent,
            1 => Self::Zero,
            2 => Self::Leaving(frame),
            3 => Self::Out((frame / PAGE) as Slot),
            4 => Self::Resident(frame),
            5 => Self::Real(frame),
            _ => Self::Shared(frame),
        }
    }

    /// The frame of a page that is the job's own, is in real storage and is not read-only.
    #[inline(always)]
    pub fn writable_frame(entry: &AtomicU64) -> Option<usize> {
        let entry = entry.load(Acquire);
        let frame = entry as usize & !(PAGE - 1);
        [Self::Resident(frame), Self::Real(frame)]
            .map(Self::encode)
            .contains(&entry)
            .then_some(frame)
    }

    pub const fn encode(self) -> u64 {
        match self {
            Self::Absent => INVALID,
            Self::Zero => INVALID | 1,
            Self::Leaving(frame) => frame as u64 | INVALID | 2,
            Self::Out(slot) => (slot as usize * PAGE) as u64 | INVALID | 3,
            Self::Resident(frame) => frame as u64 | 4,
            Self::Real(frame) => frame as u64 | 5,
            Self::Shared(frame) => frame as u64 | 6,
        }
    }

    /// Puts the page in this state, leaving it as read-only as it was.
    pub fn store(self, entry: &AtomicU64) {
        entry.store(self.encode() | entry.load(Acquire) & READ_ONLY, Release);
    }

    /// Whether it needs a frame from the pool or a slot.
    pub fn is_pageable(self) -> bool {
        matches!(self, Self::Zero | Self::Leaving(_) | Self::Out(_) | Self::Resident(_))
    }
}

/// What an operation must wait for the pager to provide.
#[derive(Clone, Copy)]
pub enum Need {
    Frame,
    Page { space: usize, address: usize },
}

pub struct Tables {
    pub spaces: [Record; MAX_JOBS],
    pub pool: Pool,
    pub real_area: Range<usize>,
    /// The volume has failed, so what is on it is lost.
    pub broken: bool,
    /// Forgotten in a repair, which wakes every task to ask again.
    pub wants: [Option<(UnitId, Need)>; 32],
    /// Pages that a GETMAIN or FREEMAIN is in the middle of, if `is_half_done`. A repair frees them all.
    pub changing: (usize, Range<usize>),
    pub is_half_done: AtomicBool,
    pub pages_in: u64,
    pub pages_out: u64,
}

pub struct Record {
    /// The segment table's address, or zero. Stored after `key` and `region`.
    pub table: AtomicUsize,
    pub key: u8,
    /// A V=R job's real storage.
    pub region: Range<usize>,
    /// Where GETMAIN gives storage, and where it looks first.
    pub heap: Range<usize>,
    pub rover: usize,
    /// Derived: its pageable pages and its tables.
    pub pages: usize,
}

impl Record {
    pub const fn unused() -> Self {
        Self { table: AtomicUsize::new(0), key: 0, region: 0..0, heap: 0..0, rover: 0, pages: 0 }
    }

    #[inline]
    pub fn segments(&self) -> Option<&'static SegmentTable> {
        // SAFETY: it is a frame that holds a table for as long as the lock is held.
        unsafe { (self.table.load(Acquire) as *const SegmentTable).as_ref() }
    }
}

/// The job's own page tables, each with the address of its segment.
pub fn page_tables(segments: &SegmentTable) -> impl Iterator<Item = (usize, &PageTable)> {
    (0..COMMON).step_by(SEGMENT).filter_map(|start| Some((start, segments.page_table(start)?)))
}

impl Tables {
    #[inline]
    pub fn entry(&self, space: usize, address: usize) -> Option<&'static AtomicU64> {
        self.spaces[space].segments()?.entry(address)
    }

    pub fn page(&self, space: usize, address: usize) -> Page {
        self.entry(space, address).map_or(Page::Absent, Page::of)
    }

    /// A frame for the page table of the megabyte at `address`.
    pub fn take_table(&mut self, space: usize, address: usize) -> Result<usize, Need> {
        let frame = self.pool.take(Frame::table(space, address)).ok_or(Need::Frame)?;
        Ok(self.use_as_table(space, frame))
    }

    /// The frame for a segment table, from which anything else is moved.
    pub fn take_home(&mut self, space: usize, home: usize) -> Result<usize, Need> {
        if self.pool.user(home).is_in_use() {
            self.relocate(home)?;
        }
        self.pool.take_this(home, Frame::table(space, 0));
        Ok(self.use_as_table(space, home))
    }

    fn use_as_table(&mut self, space: usize, frame: usize) -> usize {
        key::set(frame, 0, Bits::FETCH_PROTECTED);
        self.spaces[space].pages += 1;
        frame
    }

    /// Gives a page a frame that holds `contents`, which came from `slot` or are zeros.
    pub fn settle(
        &mut self,
        space: usize,
        address: usize,
        slot: Slot,
        contents: &[u8; PAGE],
        bits: Bits,
    ) -> Result<usize, Need> {
        let tenant = Tenant {
            space: space as u8,
            address: (address & !(PAGE - 1)) as u32,
            slot,
            saved: true,
        };
        let frame = self.pool.take(Frame::Page(tenant)).ok_or(Need::Frame)?;
        // SAFETY: the frame was free.
        unsafe { (frame as *mut [u8; PAGE]).write(*contents) };
        key::set(frame, JOB_KEY, Bits::FETCH_PROTECTED | bits);
        self.entry(space, address).inspect(|entry| Page::Resident(frame).store(entry));
        Ok(frame)
    }

    /// Takes a page away from its job. The caller purges the TLBs.
    pub fn discard(&mut self, space: usize, entry: &AtomicU64) {
        let page = Page::of(entry);
        entry.store(Page::Absent.encode(), Release);
        self.spaces[space].pages -= usize::from(page.is_pageable());
        match page {
            Page::Resident(frame) | Page::Leaving(frame) => self.pool.give(frame),
            Page::Out(slot) => self.pool.mark_slot(slot, false),
            _ => {}
        }
    }

    /// Has `change` give or take all of `pages`. If it is cut short, the job is left with none of them.
    pub fn all_or_none<T>(
        &mut self,
        space: usize,
        pages: Range<usize>,
        change: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.changing = (space, pages);
        self.is_half_done.store(true, Release);
        let result = change(self);
        self.is_half_done.store(false, Release);
        result
    }

    /// Derives the pool from the page tables. A page that was leaving stays.
    pub fn repair(&mut self) {
        if self.is_half_done.load(Acquire) {
            let (space, pages) = self.changing.clone();
            for entry in pages.step_by(PAGE).filter_map(|page| self.entry(space, page)) {
                entry.store(Page::Absent.encode(), Release);
            }
            self.is_half_done.store(false, Release);
        }
        purge_translations();
        self.wants = [None; _];
        self.pool.forget();
        for (space, record) in self.spaces.iter_mut().enumerate() {
            record.pages = 0;
            let Some(segments) = record.segments() else { continue };
            self.pool.assign(segments.0.as_ptr().addr(), Frame::table(space, 0));
            record.pages += 1;
            for (start, table) in page_tables(segments) {
                self.pool.assign(table.0.as_ptr().addr(), Frame::table(space, start));
                record.pages += 1;
                for (address, entry) in (start as u32..).step_by(PAGE).zip(&table.0) {
                    let page = Page::of(entry);
                    record.pages += usize::from(page.is_pageable());
                    match page {
                        Page::Out(slot) => self.pool.mark_slot(slot, true),
                        Page::Resident(frame) | Page::Leaving(frame) => {
                            Page::Resident(frame).store(entry);
                            let tenant =
                                Tenant { space: space as u8, address, slot: 0, saved: false };
                            self.pool.assign(frame, Frame::Page(tenant));
                        }
                        _ => {}
                    }
                }
            }
        }
        self.pool.link_free();
    }

    /// Counts what the page tables name, and compares it with the pool.
    pub fn verify(&mut self) -> Result<(), &'static str> {
        let (mut frames, mut slots) = (0, 0);
        for (space, record) in self.spaces.iter().enumerate() {
            let mut pages = 0;
            for (start, table) in record.segments().into_iter().flat_map(page_tables) {
                (frames, pages) = (frames + 1, pages + 1);
                for (address, page) in
                    (start as u32..).step_by(PAGE).zip(table.0.iter().map(Page::of))
                {
                    pages += usize::from(page.is_pageable());
                    slots += usize::from(matches!(page, Page::Out(_)));
                    if let Page::Resident(frame) | Page::Leaving(frame) = page {
                        let is_its = |tenant: &&mut Tenant| {
                            (tenant.space, tenant.address) == (space as u8, address)
                        };
                        let tenant = self
                            .pool
                            .tenant(frame)
                            .filter(is_its)
                            .ok_or("a frame is not its page's")?;
                        (frames, slots) = (frames + 1, slots + usize::from(tenant.slot != 0));
                    }
                }
            }
            let own_table = usize::from(record.segments().is_some());
            frames += own_table;
            if pages + own_table != record.pages {
                return Err("an address space's count of pages is wrong");
            }
        }
        match (self.pool.size - self.pool.free, self.pool.slots_used) == (frames, slots) {
            true => Ok(()),
            false => Err("a frame or a slot is in no page table"),
        }
    }
}
