//! How much storage there is and how much is in use, for the operator's displays.

use crate::frames::FrameUse;
use crate::tables::ASM;
use core::fmt;
use core::ops::Range;
use supervisor::storage;
use zarch::dat::PAGE;

/// The state of the storage that jobs share, in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Paging {
    /// How many frames of the pool are online.
    pub frames: usize,
    /// How many of those hold a page or a table.
    pub frames_used: usize,
    /// How many slots the paging volume has. It is zero if there is no volume.
    pub slots: usize,
    /// How many of those belong to a page.
    pub slots_used: usize,
    /// How many pages have been read in from the volume since IPL.
    pub pages_in: u64,
    /// How many pages have been written out to it, and have lost their frames.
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

/// The counts of frames and slots, all from one moment.
pub fn paging() -> Paging {
    let tables = ASM.obtain();
    let pool = &tables.pool;
    Paging {
        frames: pool.size,
        frames_used: pool.size - pool.free,
        slots: pool.slots.count,
        slots_used: pool.slots.used,
        pages_in: tables.pages_in,
        pages_out: tables.pages_out,
    }
}

/// The real storage where V=R jobs may run. It is empty if the machine is too small.
pub fn real_area() -> Range<usize> {
    ASM.obtain().real_area.clone()
}

/// How many bytes of storage the kernel occupies: all that is neither for jobs nor offline.
pub fn resident() -> usize {
    let tables = ASM.obtain();
    let frames = (0..storage::usable()).step_by(PAGE);
    let reserved = frames.filter(|&frame| tables.pool.use_of(frame) == FrameUse::Reserved);
    reserved.filter(|frame| !tables.real_area.contains(frame)).count() * PAGE
}
