//! VARY STOR: taking frames out of the pool while jobs run, and putting them back.

use crate::frames::Frame;
use crate::resident::purge_translations;
use crate::space::{ASM, persist};
use crate::tables::{JOB_KEY, Need, Page, Tables};
use core::fmt;
use core::ops::Range;
use supervisor::storage;
use zarch::dat::{PAGE, PageTable, SEGMENT};
use zarch::key::{self, Bits};

/// How many frames are moved each time that the lock is held.
const BATCH: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    NotInstalled,
    /// With the first address that is.
    Permanent(usize),
    Needed,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotInstalled => {
                write!(f, "the storage in use ends at {}K", storage::usable() >> 10)
            }
            Self::Permanent(at) => {
                write!(f, "{}K is permanent storage; D M shows what can be varied", at >> 10)
            }
            Self::Needed => f.write_str("what the jobs have would not fit in the rest"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The kernel, its stacks, the V=R area and the frames for segment tables.
    Permanent,
    Online,
    Offline,
}

/// Moves what is in `range` elsewhere, and returns how many frames that was.
pub fn vary_offline(range: Range<usize>) -> Result<usize, Refused> {
    check(&range)?;
    empty(range)
}

/// As [`vary_offline`], for a range that has passed [`check`]. It can be cut short and called again.
pub fn empty(range: Range<usize>) -> Result<usize, Refused> {
    let mut moved = 0;
    loop {
        match persist(|tables| tables.vacate(range.clone(), &mut moved)) {
            Ok(Ok(true)) => return Ok(moved),
            Ok(Ok(false)) => {}
            // The jobs have grown meanwhile.
            Ok(Err(())) | Err(_) => return vary_online(range).and(Err(Refused::Needed)),
        }
    }
}

pub fn vary_online(range: Range<usize>) -> Result<(), Refused> {
    if range.end > storage::usable() {
        return Err(Refused::NotInstalled);
    }
    ASM.obtain().pool.change_all(range, |frame| frame == Frame::Offline, Frame::Free(0));
    Ok(())
}

/// Whether `range` may go offline.
pub fn check(range: &Range<usize>) -> Result<(), Refused> {
    if range.end > storage::usable() {
        return Err(Refused::NotInstalled);
    }
    let tables = ASM.obtain();
    let permanent = range.clone().step_by(PAGE).find(|&frame| tables.pool.is_permanent(frame));
    permanent.map_or(Ok(()), |frame| Err(Refused::Permanent(frame)))?;
    tables.can_spare(range.clone()).then_some(()).ok_or(Refused::Needed)
}

pub fn frames_in_use(range: Range<usize>) -> usize {
    let tables = ASM.obtain();
    range.step_by(PAGE).filter(|&frame| tables.pool.user(frame).is_in_use()).count()
}

/// All storage, in stretches of one standing.
pub fn stretches() -> impl Iterator<Item = (Range<usize>, Standing)> {
    let mut start = 0;
    core::iter::from_fn(move || {
        let (tables, first) = (ASM.obtain(), start);
        let standing = |frame| match tables.pool.user(frame) {
            _ if tables.pool.is_permanent(frame) => Standing::Permanent,
            Frame::Offline => Standing::Offline,
            _ => Standing::Online,
        };
        let mut frames = (first..storage::usable()).step_by(PAGE);
        let kind = standing(frames.next()?);
        start = frames.find(|&frame| standing(frame) != kind).unwrap_or(storage::usable());
        Some((first..start, kind))
    })
}

impl Tables {
    fn can_spare(&self, range: Range<usize>) -> bool {
        let leaving = range.step_by(PAGE).filter(|&frame| self.pool.user(frame) != Frame::Offline);
        self.fits_in(self.pool.size - leaving.count())
    }

    /// Takes some of `range` offline, and tells whether all of it now is. Fails if it cannot be spared.
    fn vacate(&mut self, range: Range<usize>, moved: &mut usize) -> Result<Result<bool, ()>, Need> {
        if !self.can_spare(range.clone()) {
            return Ok(Err(()));
        }
        self.pool.change_all(
            range.clone(),
            |frame| matches!(frame, Frame::Free(_)),
            Frame::Offline,
        );
        let mut count = 0;
        for frame in range.step_by(PAGE) {
            if count < BATCH && self.pool.user(frame).is_in_use() {
                self.relocate(frame)?;
                self.pool.take_offline(frame);
                (count, *moved) = (count + 1, *moved + 1);
            }
        }
        Ok(Ok(count < BATCH))
    }

    /// Moves a page or a page table to a free frame, and frees the one that it was in.
    pub(crate) fn relocate(&mut self, frame: usize) -> Result<(), Need> {
        let user = self.pool.user(frame);
        let new = self.pool.take(user).ok_or(Need::Frame)?;
        // SAFETY: the new frame was free, and by then nothing can store into the old.
        let copy = || unsafe { (new as *mut [u8; PAGE]).copy_from_nonoverlapping(frame as _, 1) };
        match user {
            Frame::Page(tenant) => {
                let entry = self.entry(tenant.space.into(), tenant.address as usize);
                let entry = entry.expect("a tenant is in its page table");
                Page::Leaving(frame).store(entry);
                purge_translations();
                copy();
                key::set(new, JOB_KEY, Bits::FETCH_PROTECTED | Bits::REFERENCED);
                Page::Resident(new).store(entry);
                // The slot goes with the page, but its change bit has been left behind.
                self.pool.tenant(new).into_iter().for_each(|tenant| tenant.saved = false);
                self.pool.tenant(frame).into_iter().for_each(|tenant| tenant.slot = 0);
            }
            Frame::Table { space, segment } => {
                copy();
                key::set(new, 0, Bits::FETCH_PROTECTED);
                let segments =
                    self.spaces[usize::from(space)].segments().expect("a table has a space");
                // SAFETY: the new frame holds the table, and is freed only with the segment table.
                unsafe {
                    segments.attach(usize::from(segment) * SEGMENT, &*(new as *const PageTable))
                };
                purge_translations();
            }
            _ => unreachable!("the frame is in use"),
        }
        self.pool.give(frame);
        Ok(())
    }
}
