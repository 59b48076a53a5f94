//! Frames that jobs use only until their owner wants them.
//!
//! The kernel [lends](supervisor::dispatch::loan) the places of the stacks and tables that it is
//! not using. The V=R area is in the pool in the same way, until a V=R job wants a part of it.
//! To give such a frame back is to move whatever is in it to another.

use crate::frames::FrameUse;
use crate::keys::KERNEL_KEY;
use crate::pager::{Need, Setback, retry_with_pager};
use crate::space::Unfit;
use crate::tables::{ASM, Tables};
use core::cell::Cell;
use core::ops::Range;
use logic::name::Name;
use supervisor::dispatch;
use supervisor::dispatch::loan::{self, Change, Frames, Shortage};
use supervisor::recovery::{self, Verdict};
use zarch::dat::PAGE;
use zarch::key::{self, Bits};

/// The pool always keeps so many frames that hold no table, for the pager to work with.
const FEWEST_FOR_PAGES: usize = 24;

/// Makes a change that the kernel wants in what it lends. This is its [`loan::Borrower`].
pub fn change(change: Change<'_>) -> Result<(), Shortage> {
    // An attempt that fails may keep a part of what it wants, and the next may want another place.
    // Most have taken nothing, and so need no search for what they have.
    let may_have_stranded = Cell::new(false);
    let mut attempt = |tables: &mut Tables| {
        let size = tables.pool.size;
        let result = change(tables);
        if result.is_err() && tables.pool.size < size {
            may_have_stranded.set(true);
        }
        result
    };
    let result = if dispatch::may_wait() {
        // An abend can come while it waits for the pager, with a part of what it wants in hand.
        let body = || retry_with_pager(|tables| Ok(attempt(tables)?)).or(Err(Shortage::ForGood));
        let clean_up = |_: &_| {
            borrow_again();
            Verdict::Percolate
        };
        recovery::estae(const { Name::new("LOAN") }, body, clean_up)
            .unwrap_or(Err(Shortage::ForGood))
    } else {
        attempt(&mut ASM.obtain())
    };
    if may_have_stranded.get() {
        borrow_again();
    }
    result
}

/// Puts back in the pool the frames that were taken for a change which has then been given up.
fn borrow_again() {
    let mut tables = ASM.obtain();
    if tables.has_stranded_frames() {
        tables.borrow_all_unused();
        tables.pool.rebuild_free_list();
    }
}

impl From<Shortage> for Setback {
    fn from(shortage: Shortage) -> Self {
        match shortage {
            Shortage::ForNow => Need::Frame.into(),
            Shortage::ForGood => Unfit::Full.into(),
        }
    }
}

impl Frames for Tables {
    fn take_back(&mut self, pages: Range<usize>) -> Result<(), Shortage> {
        // Parts of the kernel that run in other keys read its stacks, so they are not protected.
        self.reserve(pages, Bits::empty())
    }

    fn lend(&mut self, pages: Range<usize>) {
        for frame in pages.step_by(PAGE) {
            if self.pool.use_of(frame) == FrameUse::Reserved {
                self.pool.add(frame);
            }
        }
    }
}

impl Tables {
    /// Takes `pages` out of the pool, and gives them the kernel's key with these `bits`. If it must
    /// wait for the pager, it keeps those that it has taken so far.
    pub fn reserve(&mut self, pages: Range<usize>, bits: Bits) -> Result<(), Shortage> {
        let frames = pages.step_by(PAGE);
        let wanted = frames.clone().filter(|&frame| self.pool.use_of(frame).is_online()).count();
        let left = self.pool.size - wanted;
        // If the volume has failed, the jobs may have been promised too much already.
        let breaks_a_promise = !self.has_places(left) && self.has_places(self.pool.size);
        if wanted > 0 && (left < self.pool.tables + FEWEST_FOR_PAGES || breaks_a_promise) {
            return Err(Shortage::ForGood);
        }
        let take = |tables: &mut Self, frame| {
            key::set(frame, KERNEL_KEY, bits);
            tables.pool.remove(frame, FrameUse::Reserved);
        };
        // The free ones go first, so that nothing is moved to another frame of the range.
        for frame in frames.clone() {
            if self.pool.use_of(frame).is_free() {
                take(self, frame);
            }
        }
        for frame in frames {
            if self.pool.use_of(frame).is_in_use() {
                self.relocate(frame).or(Err(Shortage::ForNow))?;
                take(self, frame);
            }
        }
        Ok(())
    }

    /// Whether the pool lacks some frame that the kernel is not using.
    pub fn has_stranded_frames(&self) -> bool {
        let mut is_any_stranded = false;
        loan::for_each_unused(|place| {
            let mut uses = place.step_by(PAGE).map(|frame| self.pool.use_of(frame));
            is_any_stranded |= uses.any(|frame_use| frame_use == FrameUse::Reserved);
        });
        is_any_stranded
    }

    /// Adds every frame that the kernel is not using. The caller rebuilds the free list.
    pub fn borrow_all_unused(&mut self) {
        loan::for_each_unused(|place| self.pool.add_unlisted(place));
    }

    /// Adds every frame of the V=R area that no V=R job has. The caller rebuilds the free list.
    pub fn borrow_real_area(&mut self) {
        let mut start = self.real_area.start;
        loop {
            let jobs = self.spaces.iter().filter(|it| it.segments().is_some() && it.is_real());
            let regions = jobs.map(|record| record.region.clone());
            let next = regions.filter(|it| it.start >= start).min_by_key(|region| region.start);
            let Some(region) = next else { break };
            self.pool.add_unlisted(start..region.start);
            start = region.end;
        }
        self.pool.add_unlisted(start..self.real_area.end);
    }
}
