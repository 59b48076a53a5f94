//! Undoing a job's changes to its storage, back to its last *checkpoint*.
//!
//! A page table fills half of its frame. The other half has an *undo entry* for each page, which
//! says what the page was at the checkpoint. It is blank until the page changes.
//!
//! The hardware tells of the first store into a page, because at a checkpoint every page is
//! *guarded*: its entry forbids stores, whatever its permission. The kernel then copies the page,
//! names the copy in the undo entry, and lifts the guard. A page that the job frees needs no copy,
//! as its entry just moves to the undo entry.
//!
//! A copy is paged and repaired like any page. But it is promised no storage, so that it lowers no
//! limit. It uses the frames and slots that are free, and when those run short a checkpoint frees it.

use crate::frames::{FrameUse, Occupant};
use crate::keys::JOB_KEY;
use crate::page::{self, Page, Permission, page_start};
use crate::pager::Need;
use crate::resident::purge_translations;
use crate::slots::NO_SLOT;
use crate::space::AddressSpace;
use crate::tables::{ASM, Tables, by_segment};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use upper_logic::job::{COMMON, SPACE_BYTES};
use zarch::dat::{PAGE, PageTable};
use zarch::interlock;
use zarch::key::{self, Bits};

/// A frame's record gives a copy the address of its page, plus this.
pub const COPY: usize = SPACE_BYTES;
/// An undo entry that says nothing. No state of a page has this value.
const BLANK: u64 = 0;
/// A space's record has one bit for each so many bytes, which tells whether they have an undo entry.
const STRETCH: usize = SPACE_BYTES / u64::BITS as usize;

/// The jobs may always have so many copies between them. The frames that no job is promised hold them.
const FEW_COPIES: usize = 32;
/// Storage is short when no more than so many places are free.
const FEW_PLACES: usize = 64;

/// Copies may be crowding out pages. It is only a hint, which can be read without the lock.
static MAY_BE_SHORT: AtomicBool = AtomicBool::new(false);

/// The undo entry beside `entry`, which must be in one of a job's own page tables.
pub fn beside(entry: &AtomicU64) -> &AtomicU64 {
    // SAFETY: such a table has a whole frame, whose second half is used for nothing else.
    unsafe { &*((entry.as_ptr().addr() + size_of::<PageTable>()) as *const AtomicU64) }
}

/// Makes blank the undo entries of a new page table.
pub fn make_blank(table: &PageTable) {
    for entry in &table.0 {
        beside(entry).store(BLANK, Release);
    }
}

/// Whether the page that has `entry` is just as it was at the checkpoint.
pub fn is_as_it_was(entry: &AtomicU64) -> bool {
    beside(entry).load(Acquire) == BLANK
}

/// If that page still has the contents that it had at the checkpoint, its permission then.
fn permission_if_intact(entry: &AtomicU64) -> Option<Permission> {
    if is_as_it_was(entry) {
        return Some(Permission::of(entry));
    }
    (Page::of(beside(entry)) == Page::Intact).then(|| Permission::of(beside(entry)))
}

/// Stores into two entries with one instruction. So a repair finds each frame in just one of them.
pub fn store_both(first: &AtomicU64, first_value: u64, second: &AtomicU64, second_value: u64) {
    interlock::swap_and_store(first, first.load(Acquire), first_value, second, second_value);
}

// What comes before each change to a page.
impl Tables {
    /// Lets the page at `address` be stored into. It must not be leaving its frame.
    pub fn lift_guard(&mut self, space: usize, address: usize) -> Result<(), Need> {
        let Some(entry) = self.entry(space, address).filter(|it| page::is_guarded(it)) else {
            return Ok(());
        };
        let page = Page::of(entry);
        if let Some(permission) = permission_if_intact(entry) {
            let copy = match page {
                Page::Resident(frame) => Page::Resident(self.copy(space, address, frame)?),
                Page::Out(_) => return Err(Need::Page { space, address }),
                other => other,
            };
            self.note_change(space, address);
            copy.store_with(permission, beside(entry));
        }
        page.store_with(Permission::of(entry), entry);
        Ok(())
    }

    /// Copies the page at `address` from its `frame` to a free one, and returns that.
    fn copy(&mut self, space: usize, address: usize, frame: usize) -> Result<usize, Need> {
        let address = (page_start(address) + COPY) as u32;
        let occupant = Occupant { space: space as u8, address, slot: NO_SLOT, saved: false };
        let copy = self.pool.take(FrameUse::Page(occupant)).ok_or(Need::Frame)?;
        // SAFETY: nothing may store into either frame. One was free, and the other is guarded.
        unsafe { page::copy_frame(frame, copy) };
        key::set(copy, JOB_KEY, Bits::FETCH_PROTECTED);
        self.count_copies(space, 1);
        Ok(copy)
    }

    /// Puts a `new` page in place of the one at `address`. The old one is freed, unless a rollback
    /// would need it. Tells whether it had a frame, in which case the caller purges the TLBs.
    pub fn replace(
        &mut self,
        space: usize,
        address: usize,
        entry: &AtomicU64,
        (new, permission): (Page, Permission),
    ) -> bool {
        let old = Page::of(entry).taken_back();
        let undo = beside(entry);
        let record = &mut self.spaces[space];
        record.pages =
            record.pages + usize::from(new.is_pageable()) - usize::from(old.is_pageable());
        match permission_if_intact(entry).filter(|_| record.has_checkpoints) {
            Some(old_permission) => {
                self.note_change(space, address);
                store_both(entry, new.entry(permission), undo, old.entry(old_permission));
                self.readdress(old, address + COPY);
                self.count_copies(space, old.has_place().into());
            }
            None => {
                new.store_with(permission, entry);
                self.free_places_of(old);
                // A page that has come and gone since the checkpoint leaves nothing to undo.
                if new == Page::Absent && Page::of(undo) == Page::Absent {
                    undo.store(BLANK, Release);
                }
            }
        }
        matches!(old, Page::Resident(_) | Page::Real(_))
    }

    /// Gives the page at `address` another `permission`. It keeps its contents, and any guard.
    pub fn change_permission(
        &mut self,
        space: usize,
        address: usize,
        entry: &AtomicU64,
        permission: Permission,
    ) {
        if self.spaces[space].has_checkpoints && is_as_it_was(entry) {
            self.note_change(space, address);
            Page::Intact.store_with(Permission::of(entry), beside(entry));
        }
        page::set_permission(entry, permission);
    }

    /// Notes where to look for an undo entry. It is called before that is stored.
    fn note_change(&mut self, space: usize, address: usize) {
        self.spaces[space].changed.fetch_or(1 << (address / STRETCH), Release);
    }

    pub fn count_copies(&mut self, space: usize, more: isize) {
        let record = &mut self.spaces[space];
        record.copies = record.copies.wrapping_add_signed(more);
        self.copies = self.copies.wrapping_add_signed(more);
    }
}

// A checkpoint and a rollback. Each can be cut short and called again.
impl AddressSpace {
    /// Makes the space's present state the one to go back to. None of its job's tasks is running.
    pub fn keep_changes(self) {
        ASM.obtain().spaces[self.0].has_lost_copies.store(false, Release);
        self.for_each_undo_entry(Tables::keep_change);
        let record = &mut ASM.obtain().spaces[self.0];
        record.pages_at_checkpoint = record.pages;
    }

    /// Puts the space back as it was at the last [`keep_changes`](Self::keep_changes). None of its
    /// job's tasks is running.
    pub fn undo_changes(self) {
        self.for_each_undo_entry(Tables::undo_change);
    }

    /// Frees the space's copies, though it then cannot be put back until its next checkpoint.
    pub fn give_up_copies(self) {
        ASM.obtain().spaces[self.0].has_lost_copies.store(true, Release);
        self.for_each_undo_entry(Tables::keep_change);
    }

    /// Calls `settle` for each page that has an undo entry, which that must leave blank.
    fn for_each_undo_entry(self, settle: fn(&mut Tables, usize, usize, &AtomicU64)) {
        let space = self.0;
        let mut changed = ASM.obtain().spaces[space].changed.load(Acquire);
        while changed != 0 {
            let start = changed.trailing_zeros() as usize * STRETCH;
            changed &= changed - 1;
            for piece in by_segment(start..COMMON.min(start + STRETCH)) {
                let mut tables = ASM.obtain();
                let mut has_changed = false;
                for (n, entry) in tables.entries(space, &piece).iter().enumerate() {
                    if !is_as_it_was(entry) {
                        settle(&mut tables, space, piece.start + n * PAGE, entry);
                        has_changed = true;
                    }
                }
                if has_changed && tables.free_table_if_empty(space, piece.start) {
                    purge_translations();
                }
            }
        }

        let mut tables = ASM.obtain();
        purge_translations();
        let record = &mut tables.spaces[space];
        record.has_empty_table = false;
        // Tasks that run meanwhile may have made new undo entries.
        if !record.has_lost_copies.load(Acquire) {
            record.changed.store(0, Release);
        }
        tables.note_shortage();
    }

    /// What the space keeps only for the sake of a rollback.
    pub fn burden(self) -> Burden {
        let tables = ASM.obtain();
        let record = &tables.spaces[self.0];
        Burden {
            copies: record.copies,
            has_empty_table: record.has_empty_table,
            has_shrunk: record.pages < record.pages_at_checkpoint,
            has_lost_copies: record.has_lost_copies.load(Acquire),
        }
    }
}

/// What an address space keeps only for the sake of a rollback. A checkpoint frees all of it.
#[derive(Clone, Copy)]
pub struct Burden {
    /// How many copies it has, in frames or slots.
    pub copies: usize,
    /// It has a page table in which only undo entries are left.
    pub has_empty_table: bool,
    /// It has fewer pages than at the checkpoint, and is still promised storage for as many.
    pub has_shrunk: bool,
    /// It has [given up](AddressSpace::give_up_copies) copies that a rollback would need.
    pub has_lost_copies: bool,
}

impl Tables {
    fn keep_change(&mut self, space: usize, _: usize, entry: &AtomicU64) {
        let old = Page::of(beside(entry));
        store_both(entry, page::guarded(entry.load(Acquire)), beside(entry), BLANK);
        self.free_places_of(old);
        self.count_copies(space, -isize::from(old.has_place()));
    }

    fn undo_change(&mut self, space: usize, address: usize, entry: &AtomicU64) {
        let undo = beside(entry);
        let present = Page::of(entry);
        let restore = |page: Page| {
            store_both(entry, page::guarded(page.entry(Permission::of(undo))), undo, BLANK);
        };
        let old = Page::of(undo).taken_back();
        if old == Page::Intact {
            return restore(present);
        }
        self.forget_gaps(space, address);
        restore(old);
        self.readdress(old, address);
        self.free_places_of(present);
        self.count_copies(space, -isize::from(old.has_place()));
        let record = &mut self.spaces[space];
        record.pages =
            record.pages + usize::from(old.is_pageable()) - usize::from(present.is_pageable());
    }
}

impl AddressSpace {
    /// Whether the jobs' copies have nearly the last frames and slots that are free.
    ///
    /// A lack of frames alone does not count. To page out a copy costs less than an early checkpoint
    /// does, after which every page that the job is working on would be copied again.
    #[inline]
    pub fn is_crowded_by_copies(self) -> bool {
        MAY_BE_SHORT.load(Relaxed) && ASM.obtain().note_shortage()
    }
}

impl Tables {
    /// Sets the hint, and returns it. It is called when a frame may have been taken.
    pub fn note_shortage(&self) -> bool {
        let is_short = self.copies > FEW_COPIES && self.free_places() <= FEW_PLACES;
        MAY_BE_SHORT.store(is_short, Relaxed);
        is_short
    }

    fn free_places(&self) -> usize {
        let slots = &self.pool.slots;
        self.pool.free + if self.volume_has_failed { 0 } else { slots.count - slots.used }
    }

    /// Whether no frame can be had until some copies have been freed.
    pub fn is_filled_by_copies(&self) -> bool {
        // A volume that is larger than the pool has a slot for every page. So with all its slots in
        // use, there are no more frames that the pager cannot free than there are copies.
        let pool = &self.pool;
        let pager_can_help = !self.volume_has_failed
            && pool.slots.count >= pool.size
            && self.copies < (pool.size - pool.tables) / 2;
        self.copies > 0 && self.free_places() == 0 && !pager_can_help
    }
}
