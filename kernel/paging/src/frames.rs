//! Who has each frame of real storage, and each slot on the paging volume.
//!
//! All of this but which frames are offline is derived from the page tables, and is rebuilt from them.

use core::ops::Range;
use logic::job::MAX_JOBS;
use zarch::dat::{PAGE, SEGMENT};

/// A place for a page on the volume. The first is 1.
pub type Slot = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Frame {
    /// Not in the pool.
    Reserved,
    /// With the number of the next free frame, or zero.
    Free(u32),
    Offline,
    /// The page table for a megabyte of an address space, or with any number its segment table.
    Table {
        space: u8,
        segment: u16,
    },
    Page(Tenant),
}

impl Frame {
    pub fn table(space: usize, address: usize) -> Self {
        Self::Table { space: space as u8, segment: (address / SEGMENT) as u16 }
    }

    pub fn is_in_use(self) -> bool {
        matches!(self, Self::Table { .. } | Self::Page(_))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tenant {
    pub space: u8,
    pub address: u32,
    /// Zero if the page has never been written out.
    pub slot: Slot,
    /// The slot holds the page, or with no slot it is all zeros, unless the job has stored into it since.
    pub saved: bool,
}

pub struct Pool {
    frames: &'static mut [Frame],
    first_free: u32,
    /// The first frames, one for each job's segment table. That cannot move, so they stay online.
    homes: [u32; MAX_JOBS],
    pub size: usize,
    pub free: usize,
    pub tables: usize,
    /// The numbers of the frames from the pool's first to its last, and the clock hand that goes round them.
    dial: Range<usize>,
    hand: usize,

    slot_bits: &'static mut [u64],
    pub slots: usize,
    pub slots_used: usize,
    next_slot: usize,
}

impl Pool {
    pub const fn new(frames: &'static mut [Frame], slot_bits: &'static mut [u64]) -> Self {
        Self {
            frames,
            first_free: 0,
            homes: [0; _],
            size: 0,
            free: 0,
            tables: 0,
            dial: 0..0,
            hand: 0,
            slot_bits,
            slots: 0,
            slots_used: 0,
            next_slot: 0,
        }
    }

    /// To be called in order of address.
    pub fn enrol(&mut self, storage: Range<usize>) {
        self.dial =
            if self.size == 0 { storage.start / PAGE } else { self.dial.start }..storage.end / PAGE;
        let homes = self.homes.iter_mut().skip(self.size);
        homes.zip(storage.clone().step_by(PAGE)).for_each(|(home, frame)| *home = frame as u32);
        self.size += storage.len() / PAGE;
        storage.step_by(PAGE).for_each(|frame| self.frames[frame / PAGE] = Frame::Free(0));
    }

    pub fn set_slots(&mut self, slots: usize) {
        self.slots = slots.min(self.slot_bits.len() * 64 - 1);
    }

    /// The first step of a rebuild: nothing is in use.
    pub fn forget(&mut self) {
        self.frames
            .iter_mut()
            .filter(|frame| !matches!(frame, Frame::Reserved | Frame::Offline))
            .for_each(|frame| *frame = Frame::Free(0));
        self.slot_bits.fill(0);
        (self.tables, self.slots_used) = (0, 0);
    }

    /// Notes a frame's use, for [`Pool::take`] or in a rebuild.
    pub fn assign(&mut self, frame: usize, user: Frame) {
        self.frames[frame / PAGE] = user;
        self.tables += usize::from(matches!(user, Frame::Table { .. }));
    }

    /// The last step of a rebuild.
    pub fn link_free(&mut self) {
        (self.first_free, self.free, self.size) = (0, 0, 0);
        for (number, frame) in self.frames.iter_mut().enumerate().rev() {
            self.size += usize::from(!matches!(frame, Frame::Reserved | Frame::Offline));
            if let Frame::Free(next) = frame {
                (*next, self.first_free) = (self.first_free, number as u32);
                self.free += 1;
            }
        }
    }

    pub fn take(&mut self, user: Frame) -> Option<usize> {
        let frame = self.first_free as usize * PAGE;
        let Frame::Free(next) = self.frames[frame / PAGE] else { return None };
        (self.first_free, self.free) = (next, self.free - 1);
        self.assign(frame, user);
        Some(frame)
    }

    /// Takes that very frame, which must be free.
    pub fn take_this(&mut self, frame: usize, user: Frame) {
        let Frame::Free(after) = self.user(frame) else { unreachable!("the frame is free") };
        let mut link = self.first_free as usize;
        if link == frame / PAGE {
            self.first_free = after;
        }
        while link != frame / PAGE
            && let Frame::Free(next) = &mut self.frames[link]
        {
            link = *next as usize;
            if link == frame / PAGE {
                *next = after;
            }
        }
        self.free -= 1;
        self.assign(frame, user);
    }

    pub fn take_offline(&mut self, frame: usize) {
        self.take_this(frame, Frame::Offline);
        self.size -= 1;
    }

    /// Makes the `chosen` frames of some storage free or offline.
    pub fn change_all(&mut self, storage: Range<usize>, chosen: fn(Frame) -> bool, to: Frame) {
        let frames = self.frames[storage.start / PAGE..storage.end / PAGE].iter_mut();
        if frames.filter(|frame| chosen(**frame)).map(|frame| *frame = to).count() > 0 {
            self.link_free();
        }
    }

    pub fn user(&self, frame: usize) -> Frame {
        self.frames[frame / PAGE]
    }

    pub fn home(&self, space: usize) -> Option<usize> {
        Some(self.homes[space] as usize).filter(|&frame| frame != 0)
    }

    pub fn is_permanent(&self, frame: usize) -> bool {
        self.user(frame) == Frame::Reserved
            || self.home(MAX_JOBS - 1).is_none_or(|last| frame <= last)
    }

    /// Frees a frame, and the slot that it has, if any.
    pub fn give(&mut self, frame: usize) {
        match core::mem::replace(&mut self.frames[frame / PAGE], Frame::Free(self.first_free)) {
            Frame::Page(tenant) if tenant.slot != 0 => self.mark_slot(tenant.slot, false),
            Frame::Table { .. } => self.tables -= 1,
            _ => {}
        }
        (self.first_free, self.free) = ((frame / PAGE) as u32, self.free + 1);
    }

    pub fn tenant(&mut self, frame: usize) -> Option<&mut Tenant> {
        match &mut self.frames[frame / PAGE] {
            Frame::Page(tenant) => Some(tenant),
            _ => None,
        }
    }

    /// Moves the clock hand on, and returns the frame that it is at.
    pub fn advance_hand(&mut self) -> usize {
        self.hand =
            if self.dial.contains(&(self.hand + 1)) { self.hand + 1 } else { self.dial.start };
        self.hand * PAGE
    }

    pub fn steps_in_a_round(&self) -> usize {
        self.dial.len()
    }

    pub fn take_slot(&mut self) -> Option<Slot> {
        let is_free = |&slot: &usize| self.slot_bits[slot / 64] >> (slot % 64) & 1 == 0;
        let slot = (self.next_slot + 1..=self.slots).chain(1..=self.next_slot).find(is_free)?;
        self.next_slot = slot;
        self.mark_slot(slot as Slot, true);
        Some(slot as Slot)
    }

    pub fn mark_slot(&mut self, slot: Slot, used: bool) {
        let (word, bit) = (&mut self.slot_bits[slot as usize / 64], 1 << (slot % 64));
        *word = if used { *word | bit } else { *word & !bit };
        self.slots_used = if used { self.slots_used + 1 } else { self.slots_used - 1 };
    }
}
