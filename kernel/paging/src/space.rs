//! A job's virtual address space: making it, changing it and reaching into it.

use crate::frames::{Frame, Pool};
use crate::pager;
use crate::resident::purge_translations;
use crate::tables::{JOB_KEY, Need, Page, Record, Tables, ZEROS, is_read_only, page_tables};
use core::fmt;
use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::job::{COMMON, REAL_AREA};
use logic::name::Name;
use logic::svc::{self, Area, Fault};
use logic::tod;
use supervisor::lock::{Level, SpinLock};
use supervisor::recovery::{self, Abend, Verdict};
use supervisor::storage::{self, reserve};
use supervisor::{clock, dispatch};
use zarch::dat::{PAGE, PageTable, SEGMENT, SegmentTable};
use zarch::key::{self, Bits};

/// The kernel uses up to a gigabyte of a paging volume.
const MOST_SLOTS: usize = (1 << 30) / PAGE;

pub(crate) static ASM: SpinLock<Tables> = SpinLock::repaired_by(
    Level::Asm,
    Tables {
        spaces: [const { Record::unused() }; _],
        pool: Pool::new(&mut [], &mut []),
        real_area: 0..0,
        broken: false,
        wants: [None; _],
        changing: (0, 0..0),
        is_half_done: AtomicBool::new(false),
        pages_in: 0,
        pages_out: 0,
    },
    Tables::repair,
);
static COMMON_TABLE: PageTable = PageTable::zeroed();

/// Gives all the storage that is left to the jobs. For IPL; nothing can be reserved after it.
pub fn open() {
    // The common area: a page of code that any job can read, and one that only key 0 can.
    let common = reserve(2, || ZEROS);
    common[0][..2].copy_from_slice(&[0x0A, svc::EXIT]);
    let [code, private] = [0, 1].map(|page| common[page].as_ptr().addr());
    key::set(code, 0, Bits::empty());
    key::set(private, 0, Bits::FETCH_PROTECTED);
    let page_at = |offset| {
        [code, private].get(offset / PAGE).map_or(Page::Absent, |&frame| Page::Shared(frame))
    };
    COMMON_TABLE.fill(|offset| page_at(offset).encode());

    let mut tables = ASM.obtain();
    tables.pool = Pool::new(
        reserve(storage::usable() / PAGE, || Frame::Reserved),
        reserve(MOST_SLOTS / 64, || 0),
    );
    let Range { start, end } = storage::take_the_rest();
    // A machine that does not reach the usual V=R area gets a small one, if it can spare as much again.
    let segment = start.next_multiple_of(SEGMENT);
    let area = match end {
        _ if end >= REAL_AREA.end => REAL_AREA,
        _ if end >= start + 2 * SEGMENT => segment..segment + SEGMENT,
        _ => end..end,
    };
    set_keys(area.clone(), 0);
    tables.pool.enrol(start..area.start);
    tables.pool.enrol(area.end..end);
    tables.real_area = area;
    tables.pool.link_free();
}

fn set_keys(storage: Range<usize>, key: u8) {
    storage.step_by(PAGE).for_each(|frame| key::set(frame, key, Bits::FETCH_PROTECTED));
}

/// The state of the storage that jobs share, in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Paging {
    pub frames: usize,
    pub frames_used: usize,
    pub slots: usize,
    pub slots_used: usize,
    pub pages_in: u64,
    pub pages_out: u64,
}

impl fmt::Display for Paging {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { frames, frames_used, slots, slots_used, pages_in, pages_out } = self;
        write!(
            f,
            "frames in use: {frames_used} of {frames}; slots in use: {slots_used} of {slots}; "
        )?;
        write!(f, "pages in: {pages_in}, out: {pages_out}")
    }
}

pub fn paging() -> Paging {
    let tables = ASM.obtain();
    let Tables { ref pool, pages_in, pages_out, .. } = *tables;
    let Pool { size, free, slots, slots_used, .. } = *pool;
    Paging { frames: size, frames_used: size - free, slots, slots_used, pages_in, pages_out }
}

/// Real storage for V=R jobs. It is empty if the machine has none to spare.
pub fn real_area() -> Range<usize> {
    ASM.obtain().real_area.clone()
}

pub fn verify(is_job: fn(usize) -> bool) -> Result<(), &'static str> {
    let mut tables = ASM.obtain();
    match tables
        .spaces
        .iter()
        .enumerate()
        .any(|(index, space)| space.segments().is_some() && !is_job(index))
    {
        true => Err("an address space has outlived its job"),
        false => tables.verify(),
    }
}

/// Why storage cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfit {
    Full,
    VolumeFailed,
    NoRealArea,
    OutsideRealArea,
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

/// Runs `attempt` under the lock, until it has no more need of the pager.
pub(crate) fn persist<T>(
    mut attempt: impl FnMut(&mut Tables) -> Result<T, Need>,
) -> Result<T, Unfit> {
    loop {
        let mut tables = ASM.obtain();
        let need = match attempt(&mut tables) {
            Ok(result) => return Ok(result),
            Err(_) if tables.broken => return Err(Unfit::VolumeFailed),
            Err(_) if tables.pool.slots == 0 => return Err(Unfit::Full),
            Err(need) => need,
        };
        let me = dispatch::current_unit();
        let place = tables.wants.iter_mut().find(|want| want.is_none_or(|(unit, _)| unit == me));
        let is_noted = place.map(|want| *want = Some((me, need))).is_some();
        drop(tables);
        pager::call();
        dispatch::await_wakeup((!is_noted).then(|| clock::steady() + 2000 * tod::MICROSECOND));
    }
}

/// The address space of the job with this index. Its methods may wait for the pager.
#[derive(Clone, Copy)]
pub struct Space(pub usize);

impl Space {
    /// Makes it, with only the common area. A V=R job gets `region`, and sees the rest of the V=R area.
    pub fn create(self, region: Option<Range<usize>>) -> Result<(), Unfit> {
        persist(|tables| {
            let key = match region.as_ref().map_or(Ok(JOB_KEY), |region| tables.key_for(region)) {
                Ok(key) if tables.admits(self.0, 1, 1) => key,
                refused => return Ok(refused.and(Err(Unfit::Full))),
            };
            let Some(home) = tables.pool.home(self.0) else { return Ok(Err(Unfit::Full)) };
            let frame = tables.take_home(self.0, home)?;
            // SAFETY: the frame is ours, and the common table is static.
            unsafe {
                let segments = &*(frame as *const SegmentTable);
                segments.clear();
                segments.attach(COMMON, &COMMON_TABLE);
            }
            let record = &mut tables.spaces[self.0];
            (record.key, record.region, record.heap) = (key, region.clone().unwrap_or(0..0), 0..0);
            record.table.store(frame, Release);
            set_keys(record.region.clone(), key);
            Ok(Ok(()))
        })??;
        region.map_or(Ok(()), |_| {
            persist(|tables| tables.provide_tables(self.0, &tables.real_area.clone()))
        })
    }

    /// Gives back all that it has. It may be called again, or on one that was never made.
    pub fn destroy(self) {
        let mut tables = ASM.obtain();
        let Some(segments) = tables.spaces[self.0].segments() else { return };
        set_keys(tables.spaces[self.0].region.clone(), 0);
        tables.spaces[self.0].table.store(0, Release);
        for (_, table) in page_tables(segments) {
            table
                .0
                .iter()
                .filter(|entry| Page::of(entry).is_pageable())
                .for_each(|entry| tables.discard(self.0, entry));
            tables.pool.give(table.0.as_ptr().addr());
        }
        tables.pool.give(segments.0.as_ptr().addr());
        tables.spaces[self.0].pages = 0;
        purge_translations();
    }

    /// The value for control register 1, and the job's key.
    pub fn designation(self) -> (u64, u8) {
        let record = &ASM.obtain().spaces[self.0];
        (record.table.load(Acquire) as u64, record.key)
    }

    /// Gives the job the pages that hold `addresses`. A page that is given twice is writable if either says so.
    pub fn give(self, addresses: Range<usize>, writable: bool) -> Result<(), Unfit> {
        let pages = addresses.start & !(PAGE - 1)..addresses.end.next_multiple_of(PAGE);
        persist(|tables| tables.give(self.0, pages.clone(), writable))?
            .then_some(())
            .ok_or(Unfit::Full)
    }

    pub fn set_heap(self, heap: Range<usize>) {
        let record = &mut ASM.obtain().spaces[self.0];
        (record.rover, record.heap) = (heap.start, heap);
    }

    /// Whole pages of zeros, with a page that is not the job's on either side.
    pub fn getmain(self, length: usize) -> Result<usize, Unfit> {
        let length = length
            .max(1)
            .checked_next_multiple_of(PAGE)
            .filter(|&length| length < COMMON)
            .ok_or(Unfit::Full)?;
        let found = persist(|tables| {
            let Record { ref heap, rover, .. } = tables.spaces[self.0];
            if length > heap.len() || !tables.admits(self.0, length / PAGE, 0) {
                return Ok(None);
            }
            let mut gaps = [rover..heap.end, heap.clone()].into_iter();
            let Some(start) = gaps.find_map(|within| tables.find_gap(self.0, within, length))
            else {
                return Ok(None);
            };
            let pages = start..start + length;
            let given = tables
                .all_or_none(self.0, pages.clone(), |tables| tables.give(self.0, pages, true))?;
            tables.spaces[self.0].rover = if given { start + length } else { rover };
            Ok(given.then_some(start))
        });
        found?.ok_or(Unfit::Full)
    }

    pub fn freemain(self, Area { address, length }: Area) -> Result<(), Fault> {
        let (mut tables, pages) = (ASM.obtain(), address..address + length.max(1));
        let heap = &tables.spaces[self.0].heap;
        let is_from_getmain =
            |page| heap.contains(&page) && tables.page(self.0, page) != Page::Absent;
        if address % PAGE != 0 || !pages.clone().step_by(PAGE).all(is_from_getmain) {
            return Err(Fault::at(Abend::BAD_FREEMAIN, address));
        }
        tables.all_or_none(self.0, pages.clone(), |tables| {
            for page in pages.step_by(PAGE) {
                if let Some(entry) = tables.entry(self.0, page) {
                    tables.discard(self.0, entry);
                }
            }
        });
        tables.free_empty_tables(self.0, address..address + length);
        let record = &mut tables.spaces[self.0];
        record.rover = record.rover.min(address - PAGE);
        purge_translations();
        Ok(())
    }

    /// Brings in the page that holds `address`, and calls `work` with the real
    /// address and the job's key. The page stays put until `work` returns.
    pub fn reach<T>(
        self,
        address: usize,
        access: Access,
        mut work: impl FnMut(usize, u8) -> T,
    ) -> Result<T, Fault> {
        let refused = Fault::at(Abend::PROTECTION, address);
        let found = persist(|tables| {
            let is_allowed = |entry: &&_| access != Access::Store || !is_read_only(entry);
            let Some(entry) = tables.entry(self.0, address).filter(is_allowed) else {
                return Ok(Err(None));
            };
            let key = tables.spaces[self.0].key;
            let frame = match Page::of(entry) {
                Page::Absent => return Ok(Err(None)),
                Page::Shared(frame) => return Ok(Err(Some((frame + address % PAGE, key)))),
                Page::Out(_) => return Err(Need::Page { space: self.0, address }),
                Page::Zero => tables.settle(self.0, address, 0, &ZEROS, Bits::REFERENCED)?,
                Page::Resident(frame) | Page::Real(frame) => frame,
                Page::Leaving(frame) => {
                    Page::Resident(frame).store(entry);
                    frame
                }
            };
            if let Some(tenant) = tables.pool.tenant(frame) {
                tenant.saved &= access == Access::Fetch;
            }
            Ok(Ok(work(frame + address % PAGE, key)))
        });
        match found {
            Ok(Ok(result)) => Ok(result),
            Ok(Err(None)) => Err(refused),
            // The page is someone else's, and fixed. The hardware judges by the job's key.
            Ok(Err(Some((real, key)))) => {
                let verdict = |code| {
                    if code == Abend::PROTECTION { Verdict::Retry } else { Verdict::Percolate }
                };
                recovery::protect(
                    const { Name::new("USERKEY") },
                    || work(real, key),
                    |sdwa| verdict(sdwa.error.code),
                )
                .or(Err(refused))
            }
            Err(Unfit::VolumeFailed) => Err(Fault::at(Abend::PAGING_FAILED, address)),
            Err(_) => Err(Fault::at(Abend::NO_STORAGE, address)),
        }
    }

    /// Calls `work` for each piece of `length` bytes at `address` that lies in one page.
    fn by_page(
        self,
        address: usize,
        length: usize,
        access: Access,
        mut work: impl FnMut(usize, u8, Range<usize>),
    ) -> Result<(), Fault> {
        let mut done = 0;
        while done < length {
            let piece = done..length.min(done + PAGE - (address + done) % PAGE);
            self.reach(address + done, access, |real, key| work(real, key, piece.clone()))?;
            done = piece.end;
        }
        Ok(())
    }

    /// Fetches under the job's key.
    pub fn fetch(self, address: usize, buffer: &mut [u8]) -> Result<(), Fault> {
        self.by_page(address, buffer.len(), Access::Fetch, |real, key, piece| {
            for (byte, real) in buffer[piece].iter_mut().zip(real..) {
                // SAFETY: `reach` gave the address of a job's page.
                *byte = unsafe { key::fetch(key, real) };
            }
        })
    }

    /// Fails if [`Space::store`] would.
    pub fn check_store(self, Area { address, length }: Area) -> Result<(), Fault> {
        self.by_page(address, length, Access::Store, |real, key, _| {
            // SAFETY: as for `fetch`. It swaps a word for itself.
            _ = unsafe { key::compare_and_swap(key, real & !3, 0, 0) }
        })
    }

    /// Stores under the job's key.
    pub fn store(self, address: usize, bytes: &[u8]) -> Result<(), Fault> {
        self.by_page(address, bytes.len(), Access::Store, |real, key, piece| {
            // SAFETY: as for `fetch`.
            bytes[piece]
                .iter()
                .zip(real..)
                .for_each(|(&byte, real)| unsafe { key::store(key, real, byte) });
        })
    }

    /// Stores in key 0, even into read-only pages.
    ///
    /// # Safety
    /// The addresses must have been given to the job with [`Space::give`].
    pub unsafe fn load(self, address: usize, bytes: &[u8]) -> Result<(), Fault> {
        self.by_page(address, bytes.len(), Access::Load, |real, _, piece| {
            // SAFETY: the caller's promise.
            unsafe {
                (real as *mut u8)
                    .copy_from_nonoverlapping(bytes[piece.start..].as_ptr(), piece.len())
            };
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Fetch,
    Store,
    Load,
}
