//! The states of a page, and how its page-table entry records them.
//!
//! The hardware looks at an entry's INVALID and READ_ONLY bits and, if it is valid, at the address
//! of the frame. It leaves the last byte to the kernel, which keeps there the page's state, what
//! the job is permitted to do with it, and whether it is [guarded](crate::undo). The hardware's two
//! bits are worked out from those. So one store changes both what the hardware sees and what the
//! kernel knows.

use crate::slots::Slot;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};
use zarch::apart;
use zarch::dat::{INVALID, PAGE, READ_ONLY};

/// What a page holds before anything is stored in it.
pub use upper_logic::files::ZEROS;

/// The first address of the page that holds `address`.
#[inline]
pub const fn page_start(address: usize) -> usize {
    address & !(PAGE - 1)
}

/// What a job's program may do with a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Permission {
    /// Fetch from it and store into it.
    Write = 0x00,
    /// Only fetch from it.
    Read = 0x10,
    /// Nothing. The kernel can still keep things of its own there.
    None = 0x20,
}

impl Permission {
    /// The permission that `entry` records.
    pub(crate) fn of(entry: &AtomicU64) -> Self {
        match entry.load(Acquire) & PERMISSION_BITS {
            0x00 => Self::Write,
            0x10 => Self::Read,
            _ => Self::None,
        }
    }

    /// The bits of an entry that make the hardware enforce it.
    const fn hardware_bits(self) -> u64 {
        match self {
            Self::Write => 0,
            Self::Read => READ_ONLY,
            Self::None => INVALID,
        }
    }
}

/// Where a page is. The first five are invalid to the hardware, so a touch is a page fault.
/// Each `usize` is the address of a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Page {
    /// It is not the job's.
    Absent,
    /// Its address is kept for the job, which has been promised no storage for it.
    Reserved,
    /// It is the job's, and all zeros, so it needs no frame until it is touched.
    Zero,
    /// It is being taken out of its frame. That is still good, if the job wants the page back.
    Leaving(usize),
    /// It is only on the paging volume.
    Out(Slot),
    /// It is in a frame from the pool.
    Resident(usize),
    /// It is a V=R job's own, and is never paged.
    Real(usize),
    /// It is mapped, but is someone else's. Only its storage key protects it.
    Shared(usize),
    /// Only in an [undo entry](crate::undo): nothing but the page's permission has changed.
    Intact,
}

// The parts of an entry's last byte.
const GUARDED: u64 = 0x40;
const PERMISSION_BITS: u64 = 0x30;
const STATE_BITS: u64 = 0x0F;

// The last part, for each state.
const ABSENT: u64 = 0;
const ZERO: u64 = 1;
const LEAVING: u64 = 2;
const OUT: u64 = 3;
const RESIDENT: u64 = 4;
const REAL: u64 = 5;
const SHARED: u64 = 6;
const RESERVED: u64 = 7;
const INTACT: u64 = 8;

impl Page {
    /// The state that `entry` records.
    #[inline]
    pub fn of(entry: &AtomicU64) -> Self {
        let entry = entry.load(Acquire);
        let frame = page_start(entry as usize);
        match entry & STATE_BITS {
            ABSENT => Self::Absent,
            RESERVED => Self::Reserved,
            ZERO => Self::Zero,
            LEAVING => Self::Leaving(frame),
            OUT => Self::Out((frame / PAGE) as Slot),
            RESIDENT => Self::Resident(frame),
            REAL => Self::Real(frame),
            SHARED => Self::Shared(frame),
            _ => Self::Intact,
        }
    }

    /// The frame of a page that is the job's own, is in real storage and is writable.
    #[inline(always)]
    pub fn writable_frame(entry: &AtomicU64) -> Option<usize> {
        // If the state is all that the entry has beside the frame, nothing forbids a store.
        let entry = entry.load(Acquire) as usize;
        let frame = apart(entry / PAGE) * PAGE;
        matches!((entry - frame) as u64, RESIDENT | REAL).then_some(frame)
    }

    /// The frame of a page that is in one from the pool, if its entry has none of the `forbidden` bits.
    #[inline(always)]
    pub fn resident_frame(entry: &AtomicU64, forbidden: u64) -> Option<usize> {
        let entry = entry.load(Acquire);
        (entry & (STATE_BITS | forbidden) == RESIDENT).then(|| apart(entry as usize / PAGE) * PAGE)
    }

    /// The entry for a writable page in this state. A slot's number goes where a frame's would.
    pub const fn encode(self) -> u64 {
        match self {
            Self::Absent => INVALID | ABSENT,
            Self::Reserved => INVALID | RESERVED,
            Self::Zero => INVALID | ZERO,
            Self::Leaving(frame) => frame as u64 | INVALID | LEAVING,
            Self::Out(slot) => (slot as usize * PAGE) as u64 | INVALID | OUT,
            Self::Resident(frame) => frame as u64 | RESIDENT,
            Self::Real(frame) => frame as u64 | REAL,
            Self::Shared(frame) => frame as u64 | SHARED,
            Self::Intact => INVALID | INTACT,
        }
    }

    /// The entry for a page in this state that has `permission`, and no guard.
    #[inline]
    pub const fn entry(self, permission: Permission) -> u64 {
        self.encode() | permission as u64 | permission.hardware_bits()
    }

    /// Puts the page that has `entry` in this state. It keeps its permission, and any guard.
    pub fn store(self, entry: &AtomicU64) {
        self.store_keeping_guard(Permission::of(entry), entry);
    }

    fn store_keeping_guard(self, permission: Permission, entry: &AtomicU64) {
        let value = self.entry(permission);
        entry.store(if is_guarded(entry) { guarded(value) } else { value }, Release);
    }

    /// Puts the page that has `entry` in this state, with `permission` and no guard.
    #[inline]
    pub fn store_with(self, permission: Permission, entry: &AtomicU64) {
        entry.store(self.entry(permission), Release);
    }

    /// Its state once it is no longer leaving. The pager will see that, and leave it its frame.
    pub fn taken_back(self) -> Self {
        match self {
            Self::Leaving(frame) => Self::Resident(frame),
            other => other,
        }
    }

    /// Whether it has a frame from the pool, or a slot.
    pub fn has_place(self) -> bool {
        matches!(self, Self::Leaving(_) | Self::Out(_) | Self::Resident(_))
    }

    /// Whether it has a frame from the pool or a slot, or will need one when it is touched.
    pub fn is_pageable(self) -> bool {
        matches!(self, Self::Zero | Self::Leaving(_) | Self::Out(_) | Self::Resident(_))
    }
}

/// Whether the page that has `entry` is the job's. It is quicker than [`Page::of`], for a whole table.
#[inline(always)]
pub fn is_present(entry: &AtomicU64) -> bool {
    entry.load(Acquire) & STATE_BITS != ABSENT
}

/// The same for [`Page::has_place`].
#[inline(always)]
pub fn has_place(entry: &AtomicU64) -> bool {
    matches!(entry.load(Acquire) & STATE_BITS, LEAVING | OUT | RESIDENT)
}

/// Gives `permission` to the page that has `entry`, and changes nothing else.
pub fn set_permission(entry: &AtomicU64, permission: Permission) {
    Page::of(entry).store_keeping_guard(permission, entry);
}

/// Whether the first store into the page that has `entry` must wait for a copy to be made.
#[inline]
pub fn is_guarded(entry: &AtomicU64) -> bool {
    entry.load(Acquire) & GUARDED != 0
}

/// The `value` of an entry, with a guard.
pub const fn guarded(value: u64) -> u64 {
    value | GUARDED | READ_ONLY
}

/// Copies the contents of one frame to another.
///
/// # Safety
/// They must be different frames, and nothing else may store into either meanwhile.
pub unsafe fn copy_frame(from: usize, to: usize) {
    // SAFETY: the two must not overlap or be changing, which our caller has promised.
    unsafe { (to as *mut [u8; PAGE]).copy_from_nonoverlapping(from as *const [u8; PAGE], 1) };
}
