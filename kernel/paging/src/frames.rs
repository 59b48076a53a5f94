//! The pool of frames that jobs share, and what each frame is used for.
//!
//! A page table leads from a page to its frame, and this leads back from a frame to its page.
//! So a repair can rebuild it from the page tables, except for which frames are offline.
//!
//! A `frame` is known by its address. Its *number* is that divided by the size of a page.

use crate::slots::{NO_SLOT, Slot, Slots};
use core::ops::Range;
use upper_logic::job::MAX_JOBS;
use zarch::dat::{PAGE, SEGMENT};

/// What a frame is used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrameUse {
    /// It is not in the pool. It is the kernel's, or a V=R job's.
    Reserved,
    /// It is on the free list, between the frames with these numbers. Frame 0 is reserved, so zero
    /// stands for an end of the list.
    Free { previous: u32, next: u32 },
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
    pub const UNLISTED: Self = Self::Free { previous: 0, next: 0 };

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
    pub fn is_online(self) -> bool {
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
    /// The numbers of the first and last frames on the free list, or zero.
    first_free: u32,
    last_free: u32,
    /// For each address space, the frame that its segment table goes in. These are the first
    /// of `own`. A segment table cannot be moved, so they are never taken offline.
    segment_table_frames: [u32; MAX_JOBS],
    /// How many frames are online, how many of those are free, and how many hold tables.
    pub size: usize,
    pub free: usize,
    pub tables: usize,
    /// The storage that is the pool's own. Its other frames lie among the kernel's.
    own: Range<usize>,
    /// The hand of the clock algorithm, which goes round the frames in search of some to steal.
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
            last_free: 0,
            segment_table_frames: [0; _],
            size: 0,
            free: 0,
            tables: 0,
            own: 0..0,
            hand: 0,
            slots: Slots::new(slot_bits),
        }
    }

    /// Gives the pool the `storage` that is its own. No segment table is put in the `real_area`.
    pub fn set_own(&mut self, storage: Range<usize>, real_area: &Range<usize>) {
        self.own = storage.clone();
        let frames = storage.clone().step_by(PAGE).filter(|frame| !real_area.contains(frame));
        for (place, frame) in self.segment_table_frames.iter_mut().zip(frames) {
            *place = frame as u32;
        }
        self.add_unlisted(storage);
    }

    /// Adds the frames of `storage` that are not in the pool. They cannot be taken until the free
    /// list has been rebuilt.
    pub fn add_unlisted(&mut self, storage: Range<usize>) {
        for frame_use in &mut self.uses[storage.start / PAGE..storage.end / PAGE] {
            if *frame_use == FrameUse::Reserved {
                *frame_use = FrameUse::UNLISTED;
            }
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

    /// Links all the free frames into the free list, and counts the frames afresh. The pool's own
    /// come first, so that those on loan are used only when they must be.
    pub fn rebuild_free_list(&mut self) {
        self.first_free = 0;
        self.last_free = 0;
        self.free = 0;
        self.size = 0;
        let first = self.own.start / PAGE;
        for number in (first..self.uses.len()).chain(0..first) {
            self.size += usize::from(self.uses[number].is_online());
            if self.uses[number].is_free() {
                self.link(number as u32, self.last_free, 0);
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
        if frame == 0 {
            return None;
        }
        self.take_this(frame, frame_use);
        Some(frame)
    }

    /// Takes that very frame, which must be free, for this use.
    pub fn take_this(&mut self, frame: usize, frame_use: FrameUse) {
        let FrameUse::Free { previous, next } = self.use_of(frame) else {
            unreachable!("the frame is free")
        };
        self.join(previous, next);
        self.free -= 1;
        self.assign(frame, frame_use);
    }

    /// Takes a free frame out of the pool, to be offline or reserved.
    pub fn remove(&mut self, frame: usize, frame_use: FrameUse) {
        self.take_this(frame, frame_use);
        self.size -= 1;
    }

    /// Puts a reserved frame in the pool, at the end of the free list.
    pub fn add(&mut self, frame: usize) {
        self.link((frame / PAGE) as u32, self.last_free, 0);
        self.size += 1;
    }

    /// Gives a frame back to the pool. If it holds a page that has a slot, that is freed too.
    pub fn give(&mut self, frame: usize) {
        match self.use_of(frame) {
            FrameUse::Page(occupant) if occupant.slot != NO_SLOT => self.slots.give(occupant.slot),
            FrameUse::Table { .. } => self.tables -= 1,
            _ => {}
        }
        self.link((frame / PAGE) as u32, 0, self.first_free);
    }

    /// Puts the frame with that `number` on the free list, between two neighbours.
    fn link(&mut self, number: u32, previous: u32, next: u32) {
        self.uses[number as usize] = FrameUse::UNLISTED;
        self.join(previous, number);
        self.join(number, next);
        self.free += 1;
    }

    /// Makes two frames neighbours on the free list. Either number may be zero, for its end.
    #[inline(always)]
    fn join(&mut self, earlier: u32, later: u32) {
        match &mut self.uses[earlier as usize] {
            FrameUse::Free { next, .. } => *next = later,
            _ => self.first_free = later,
        }
        match &mut self.uses[later as usize] {
            FrameUse::Free { previous, .. } => *previous = earlier,
            _ => self.last_free = earlier,
        }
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

    /// Whether `frame` is the pool's own, and no segment table may need it.
    pub fn can_do_without(&self, frame: usize) -> bool {
        self.own.contains(&frame)
            && self.segment_table_frame(MAX_JOBS - 1).is_some_and(|last| frame > last)
    }

    /// Moves the clock's hand on, and returns the frame that it is then at.
    pub fn advance_hand(&mut self) -> usize {
        self.hand = if self.hand + 1 < self.uses.len() { self.hand + 1 } else { 0 };
        self.hand * PAGE
    }

    /// How many steps take the hand all the way round.
    pub fn steps_in_a_round(&self) -> usize {
        self.uses.len()
    }
}
