//! The operator's VARY STOR command: taking frames out of use while jobs run, and putting them back.
//!
//! A frame that is free goes offline at once. What is in any other is first moved elsewhere,
//! which a job cannot notice, because its virtual addresses stay the same.

use crate::Unfit;
use crate::frames::{FrameUse, Occupant};
use crate::keys::{JOB_KEY, KERNEL_KEY};
use crate::page::{Page, copy_frame};
use crate::pager::{Need, Setback, retry_with_pager};
use crate::resident::purge_translations;
use crate::slots::NO_SLOT;
use crate::tables::{ASM, Tables};
use core::fmt;
use core::ops::Range;
use supervisor::storage;
use zarch::dat::{PAGE, PageTable, SEGMENT};
use zarch::key::{self, Bits};

/// The most frames that are moved each time that the lock is held.
const BATCH: usize = 64;

/// Why storage cannot be varied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    /// Some of it is beyond the end of the storage that the kernel uses.
    NotInstalled,
    /// Some of it is [permanent](Standing::Permanent). This is the first address that is.
    Permanent(usize),
    /// What the jobs have been given would not fit in the rest.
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

/// Whether some storage is in use, and whether that can be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It cannot be varied: the kernel with all that it lends, the V=R area and the frames for
    /// segment tables.
    Permanent,
    /// Jobs may use it, and it can be varied offline.
    Online,
    /// It has been varied offline.
    Offline,
}

/// How far one turn with the lock has got in taking a range offline.
enum Vacated {
    All,
    /// A whole batch was moved, so there may be more.
    Partly,
}

/// Takes `range` offline, and returns how many of its frames had contents to be moved elsewhere.
pub fn vary_offline(range: Range<usize>) -> Result<usize, Refused> {
    check(&range)?;
    empty(range)
}

/// Says whether `range` may go offline. It changes nothing.
pub fn check(range: &Range<usize>) -> Result<(), Refused> {
    if range.end > storage::usable() {
        return Err(Refused::NotInstalled);
    }
    let tables = ASM.obtain();
    for frame in range.clone().step_by(PAGE) {
        if tables.standing(frame) == Standing::Permanent {
            return Err(Refused::Permanent(frame));
        }
    }
    if tables.can_spare(range.clone()) { Ok(()) } else { Err(Refused::Needed) }
}

/// As [`vary_offline`], for a range that has passed [`check`]. It can be cut short and called
/// again. If it fails, all of the range is put back online.
pub fn empty(range: Range<usize>) -> Result<usize, Refused> {
    let mut moved = 0;
    loop {
        match retry_with_pager(|tables| tables.vacate(range.clone(), &mut moved)) {
            Ok(Vacated::All) => return Ok(moved),
            Ok(Vacated::Partly) => {}
            // The jobs have grown since the check, or the pager cannot free a frame.
            Err(_) => {
                vary_online(range)?;
                return Err(Refused::Needed);
            }
        }
    }
}

/// Puts the offline frames of `range` back in the pool.
pub fn vary_online(range: Range<usize>) -> Result<(), Refused> {
    if range.end > storage::usable() {
        return Err(Refused::NotInstalled);
    }
    let is_offline = |frame_use| frame_use == FrameUse::Offline;
    ASM.obtain().pool.change_all(range, is_offline, FrameUse::UNLISTED);
    Ok(())
}

/// How many frames of `range` hold a job's page or table.
pub fn frames_in_use(range: Range<usize>) -> usize {
    let tables = ASM.obtain();
    range.step_by(PAGE).filter(|&frame| tables.pool.use_of(frame).is_in_use()).count()
}

/// All storage, in order of address, cut into stretches whose frames have the same standing.
/// The lock is taken afresh for each stretch, and is not held in between.
pub fn stretches() -> impl Iterator<Item = (Range<usize>, Standing)> {
    let mut end = 0;
    core::iter::from_fn(move || {
        let tables = ASM.obtain();
        let start = end;
        let mut frames = (start..storage::usable()).step_by(PAGE);
        let standing = tables.standing(frames.next()?);
        end = frames.find(|&frame| tables.standing(frame) != standing).unwrap_or(storage::usable());
        Some((start..end, standing))
    })
}

impl Tables {
    fn standing(&self, frame: usize) -> Standing {
        if !self.pool.can_do_without(frame) || self.real_area.contains(&frame) {
            Standing::Permanent
        } else if self.pool.use_of(frame) == FrameUse::Offline {
            Standing::Offline
        } else {
            Standing::Online
        }
    }

    /// Whether all that the jobs have been given would still fit without `range`.
    fn can_spare(&self, range: Range<usize>) -> bool {
        let leaving =
            range.step_by(PAGE).filter(|&frame| self.pool.use_of(frame) != FrameUse::Offline);
        self.fits_in(self.pool.size - leaving.count())
    }

    /// Takes offline the free frames of `range`, and up to a batch of those that are in use.
    /// It adds the number of the latter to `moved`, even if it then has to wait for the pager.
    fn vacate(&mut self, range: Range<usize>, moved: &mut usize) -> Result<Vacated, Setback> {
        if !self.can_spare(range.clone()) {
            return Err(Unfit::Full.into());
        }
        // The free ones go first, so that nothing is moved to another frame of the range.
        self.pool.change_all(range.clone(), FrameUse::is_free, FrameUse::Offline);
        let mut count = 0;
        for frame in range.step_by(PAGE) {
            if count < BATCH && self.pool.use_of(frame).is_in_use() {
                self.relocate(frame)?;
                self.pool.remove(frame, FrameUse::Offline);
                count += 1;
                *moved += 1;
            }
        }
        Ok(if count < BATCH { Vacated::All } else { Vacated::Partly })
    }

    /// Moves the page or the page table that is in `old` to a free frame, and frees `old`.
    pub(crate) fn relocate(&mut self, old: usize) -> Result<(), Need> {
        let frame_use = self.pool.use_of(old);
        let new = self.pool.take(frame_use).ok_or(Need::Frame)?;
        match frame_use {
            FrameUse::Page(occupant) => self.move_page(occupant, old, new),
            FrameUse::Table { space, segment, .. } => {
                self.move_page_table(space.into(), usize::from(segment) * SEGMENT, old, new)
            }
            _ => unreachable!("the frame is in use"),
        }
        self.pool.give(old);
        Ok(())
    }

    /// Moves a page from frame `old` to frame `new`, which has just been taken for it.
    fn move_page(&mut self, occupant: Occupant, old: usize, new: usize) {
        // The job may be running on another CPU. It loses the page first, so that it cannot
        // store into the old frame after the copy has been made.
        let entry = self.entry_of(occupant).expect("a tenant is in its page table");
        Page::Leaving(old).store(entry);
        purge_translations();
        // SAFETY: nothing may store into either frame. No entry names the new one yet, and the
        // purge has put the old one out of every CPU's reach.
        unsafe { copy_frame(old, new) };
        key::set(new, JOB_KEY, Bits::FETCH_PROTECTED | Bits::REFERENCED);
        Page::Resident(new).store(entry);

        // The old frame's change bit is left behind, so the page must be assumed to have changed.
        if let Some(moved) = self.pool.occupant_mut(new) {
            moved.saved = false;
        }
        // The slot goes with the page, and must not be freed with the old frame.
        if let Some(left) = self.pool.occupant_mut(old) {
            left.slot = NO_SLOT;
        }
    }

    /// Moves the page table of the segment at `start` from frame `old` to frame `new`, which has
    /// just been taken for it.
    fn move_page_table(&mut self, space: usize, start: usize, old: usize, new: usize) {
        // SAFETY: nothing may store into either frame. Nothing names the new one yet, and a page
        // table is changed only under the lock, which we hold.
        unsafe { copy_frame(old, new) };
        key::set(new, KERNEL_KEY, Bits::FETCH_PROTECTED);
        let segments = self.spaces[space].segments().expect("a table has a space");
        // SAFETY: the frame must hold a page table for as long as it is attached. The copy has
        // made it one, and it is freed only once it is detached or its space is destroyed.
        unsafe { segments.attach(start, &*(new as *const PageTable)) };
        purge_translations();
    }
}
