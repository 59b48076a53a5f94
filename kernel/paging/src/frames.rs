//! The pool of frames that jobs share, and what each frame is used for.
//!
//! A page table leads from a page to its frame, and this leads back from a frame to its page.
//! So a repair can rebuild it from the page tables, except for which frames are offline.
//!
//! A `frame` is known by its address. Its *number* is that divided by the size of a page.

use crate::slots::{NO_SLOT, Slot, Slots};
use core::ops::Range;
use logic::job::MAX_JOBS;
use zarch::dat::{PAGE, SEGMENT};

/// What a frame is used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrameUse {
    /// It is not in the pool. It is the kernel's, or in the V=R area.
    Reserved,
    /// It is on the free list. `next` is the number of the frame after it there, or zero at the
    /// end. Frame 0 is reserved, so it is never on the list.
    Free { next: u32 },
    /// The operator has taken it out of use.
    Offline,
    /// It holds the page table for a segment of an address space. Or it holds the space's segment
    /// table, and then `segment` means nothing.
    Table { space: u8, segment: u16 },
    /// It holds a job's page.
    Page(Occupant),
}

impl FrameUse {
    /// Free, but not on the free list until [`Pool::rebuild_free_list`] is called.
    pub const UNLISTED: Self = Self::Free { next: 0 };

    /// The use of holding the page table for the segment at `address`.
    pub fn table(space: usize, address: usize) -> Self {
        Self::Table { space: space as u8, segment: (address / SEGMENT) as u16 }
    }

    pub fn is_free(self) -> bool {
        matches!(self, Self::Free { .. })
    }

    /// Whether the frame holds a table or a page.
    pub fn is_in_use(self) -> bool {
        matches!(self, Self::Table { .. } | Self::Page(_))
    }

    /// Whether the frame is in the pool, and online.
    fn is_online(self) -> bool {
        !matches!(self, Self::Reserved | Self::Offline)
    }
}

/// The page that is in a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Occupant {
    /// Its address space, and its address in that.
    pub space: u8,
    pub address: u32,
    /// The slot that it was read from or is to be written to, or [`NO_SLOT`].
    pub slot: Slot,
    /// The slot has a true copy of the page, or with no slot the page is all zeros. But the job
    /// may have stored into it since, and that would show only in the frame's change bit.
    pub saved: bool,
}

/// The frames and slots that jobs share.
pub struct Pool {
    /// The use of every frame of the machine, by number.
    uses: &'static mut [FrameUse],
    /// The number of the first frame on the free list, or zero.
    first_free: u32,
    /// For each address space, the frame that its segment table goes in. These are the pool's
    /// first frames. A segment table cannot be moved, so they are never taken offline.
    segment_table_frames: [u32; MAX_JOBS],
    /// How many frames are online, how many of those are free, and how many hold tables.
    pub size: usize,
    pub free: usize,
    pub tables: usize,
    /// The numbers from the pool's first frame to its last.
    span: Range<usize>,
    /// The hand of the clock algorithm, which goes round those numbers in search of frames to steal.
    hand: usize,
    pub slots: Slots,
}

// Setting it up, and rebuilding it.
impl Pool {
    /// A pool with no frames or slots yet, and with this storage for its records.
    pub const fn new(uses: &'static mut [FrameUse], slot_bits: &'static mut [u64]) -> Self {
        Self {
            uses,
            first_free: 0,
            segment_table_frames: [0; _],
            size: 0,
            free: 0,
            tables: 0,
            span: 0..0,
            hand: 0,
            slots: Slots::new(slot_bits),
        }
    }

    /// Adds the frames of `storage`, which must lie above all that have been added before.
    /// They cannot be taken until the free list has been rebuilt.
    pub fn add(&mut self, storage: Range<usize>) {
        if self.size == 0 {
            self.span.start = storage.start / PAGE;
        }
        self.span.end = storage.end / PAGE;
        for frame in storage.step_by(PAGE) {
            if self.size < MAX_JOBS {
                self.segment_table_frames[self.size] = frame as u32;
            }
            self.size += 1;
            self.uses[frame / PAGE] = FrameUse::UNLISTED;
        }
    }

    /// Marks every online frame and every slot free. This is the first step of a repair.
    pub fn forget_uses(&mut self) {
        for frame_use in self.uses.iter_mut() {
            if frame_use.is_online() {
                *frame_use = FrameUse::UNLISTED;
            }
        }
        self.slots.clear();
        self.tables = 0;
    }

    /// Records the use of a frame that is not on the free list.
    pub fn assign(&mut self, frame: usize, frame_use: FrameUse) {
        self.uses[frame / PAGE] = frame_use;
        self.tables += usize::from(matches!(frame_use, FrameUse::Table { .. }));
    }

    /// Links all the free frames into the free list, lowest first, and counts the frames afresh.
    pub fn rebuild_free_list(&mut self) {
        self.first_free = 0;
        self.free = 0;
        self.size = 0;
        for (number, frame_use) in self.uses.iter_mut().enumerate().rev() {
            self.size += usize::from(frame_use.is_online());
            if let FrameUse::Free { next } = frame_use {
                *next = self.first_free;
                self.first_free = number as u32;
                self.free += 1;
            }
        }
    }

    /// Makes the `chosen` frames of `storage` free or offline, as `to` says.
    pub fn change_all(
        &mut self,
        storage: Range<usize>,
        chosen: fn(FrameUse) -> bool,
        to: FrameUse,
    ) {
        let mut has_changed = false;
        for frame_use in &mut self.uses[storage.start / PAGE..storage.end / PAGE] {
            if chosen(*frame_use) {
                *frame_use = to;
                has_changed = true;
            }
        }
        if has_changed {
            self.rebuild_free_list();
        }
    }
}

// Taking frames, and giving them back.
impl Pool {
    /// Takes the first frame off the free list, if there is one, for this use.
    pub fn take(&mut self, frame_use: FrameUse) -> Option<usize> {
        let frame = self.first_free as usize * PAGE;
        let FrameUse::Free { next } = self.use_of(frame) else { return None };
        self.first_free = next;
        self.free -= 1;
        self.assign(frame, frame_use);
        Some(frame)
    }

    /// Takes that very frame, which must be free, for this use.
    pub fn take_this(&mut self, frame: usize, frame_use: FrameUse) {
        let number = frame / PAGE;
        let FrameUse::Free { next: after } = self.use_of(frame) else {
            unreachable!("the frame is free")
        };
        // Walk the free list to the link that names the frame, and make it name the one after.
        let mut link = self.first_free as usize;
        if link == number {
            self.first_free = after;
        }
        while link != number
            && let FrameUse::Free { next } = &mut self.uses[link]
        {
            link = *next as usize;
            if link == number {
                *next = after;
            }
        }
        self.free -= 1;
        self.assign(frame, frame_use);
    }

    /// Takes a free frame out of use.
    pub fn take_offline(&mut self, frame: usize) {
        self.take_this(frame, FrameUse::Offline);
        self.size -= 1;
    }

    /// Gives a frame back to the pool. If it holds a page that has a slot, that is freed too.
    pub fn give(&mut self, frame: usize) {
        let old_use = self.use_of(frame);
        self.uses[frame / PAGE] = FrameUse::Free { next: self.first_free };
        match old_use {
            FrameUse::Page(occupant) if occupant.slot != NO_SLOT => self.slots.give(occupant.slot),
            FrameUse::Table { .. } => self.tables -= 1,
            _ => {}
        }
        self.first_free = (frame / PAGE) as u32;
        self.free += 1;
    }
}

// Looking at frames.
impl Pool {
    pub fn use_of(&self, frame: usize) -> FrameUse {
        self.uses[frame / PAGE]
    }

    /// The page that is in `frame`, if it holds one.
    pub fn occupant(&self, frame: usize) -> Option<Occupant> {
        match self.use_of(frame) {
            FrameUse::Page(occupant) => Some(occupant),
            _ => None,
        }
    }

    /// As [`Pool::occupant`], for changing the record.
    pub fn occupant_mut(&mut self, frame: usize) -> Option<&mut Occupant> {
        match &mut self.uses[frame / PAGE] {
            FrameUse::Page(occupant) => Some(occupant),
            _ => None,
        }
    }

    /// The frame that a space's segment table goes in. A very small pool has none for the last spaces.
    pub fn segment_table_frame(&self, space: usize) -> Option<usize> {
        let frame = self.segment_table_frames[space] as usize;
        (frame != 0).then_some(frame)
    }

    /// Whether `frame` can never be taken offline: it is not in the pool, or is for a segment table.
    pub fn is_permanent(&self, frame: usize) -> bool {
        self.use_of(frame) == FrameUse::Reserved
            || self.segment_table_frame(MAX_JOBS - 1).is_none_or(|last| frame <= last)
    }

    /// Moves the clock's hand on, and returns the frame that it is then at.
    pub fn advance_hand(&mut self) -> usize {
        let next = self.hand + 1;
        self.hand = if self.span.contains(&next) { next } else { self.span.start };
        self.hand * PAGE
    }

    /// How many steps take the hand all the way round.
    pub fn steps_in_a_round(&self) -> usize {
        self.span.len()
    }
}
