//! Giving, taking and changing a range of a job's pages.
//!
//! A range may be hundreds of megabytes. So each function here works on one segment at a time, and
//! holds the lock for no longer than that. Any of them can be cut short and called again.

use crate::page::{Page, Permission, page_start};
use crate::pager::retry_with_pager;
use crate::resident::purge_translations;
use crate::space::{AddressSpace, Unfit};
use crate::tables::{ASM, Tables, by_segment};
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use zarch::dat::PAGE;

impl AddressSpace {
    /// Gives the job the pages that hold `addresses`, full of zeros. A page that it has already
    /// stays as it is. If there is no room for all, it may have been given some.
    pub fn give(self, addresses: Range<usize>, permission: Permission) -> Result<(), Unfit> {
        let pages = page_start(addresses.start)..addresses.end.next_multiple_of(PAGE);
        self.give_as(pages, Page::Zero, permission)
    }

    /// As [`give`](Self::give), for whole pages that begin in `state`.
    pub(crate) fn give_as(
        self,
        pages: Range<usize>,
        state: Page,
        permission: Permission,
    ) -> Result<(), Unfit> {
        for piece in by_segment(pages) {
            retry_with_pager(|tables| tables.give_pages(self.0, piece.clone(), state, permission))?;
        }
        Ok(())
    }

    /// Takes back those of `pages` that the job has.
    pub(crate) fn take(self, pages: Range<usize>) {
        for piece in by_segment(pages) {
            ASM.obtain().take_pages(self.0, piece);
        }
    }

    /// How many of `pages` the job has.
    pub fn count(self, pages: Range<usize>) -> usize {
        let mut count = 0;
        for piece in by_segment(pages) {
            let tables = ASM.obtain();
            let entries = tables.entries(self.0, &piece);
            count += entries.iter().filter(|entry| Page::of(entry) != Page::Absent).count();
        }
        count
    }

    /// What the program may do with the page at `address`, if the job has it.
    pub fn permission(self, address: usize) -> Option<Permission> {
        let tables = ASM.obtain();
        let entry = tables.entry(self.0, address)?;
        (Page::of(entry) != Page::Absent).then(|| Permission::of(entry))
    }

    /// Gives `permission` to those of `pages` that the job has. One that was only reserved is
    /// promised storage as soon as the program may use it, and that can fail.
    pub fn permit(self, pages: Range<usize>, permission: Permission) -> Result<(), Unfit> {
        for piece in by_segment(pages) {
            retry_with_pager(|tables| Ok(tables.permit(self.0, &piece, permission)?))?;
        }
        Ok(())
    }

    /// Makes zeros of those of `pages` that the job has, and frees their frames and slots.
    pub fn clear(self, pages: Range<usize>) {
        for piece in by_segment(pages) {
            let mut tables = ASM.obtain();
            let mut needs_purge = false;
            for entry in tables.entries(self.0, &piece) {
                let page = Page::of(entry);
                if page.is_pageable() {
                    Page::Zero.store(entry);
                    needs_purge |= tables.free_places_of(page);
                }
            }
            if needs_purge {
                purge_translations();
            }
        }
    }

    /// Moves `pages` to the same number of reserved ones at `target`. Nothing is copied: only their
    /// entries move. Those that they leave are then reserved.
    pub(crate) fn relocate(self, pages: Range<usize>, target: usize) {
        let moved_to = |address| target + (address - pages.start);
        for piece in by_segment(pages.clone()) {
            let mut tables = ASM.obtain();
            for (entry, address) in tables.entries(self.0, &piece).iter().zip(piece.step_by(PAGE)) {
                tables.move_entry(self.0, entry, moved_to(address));
            }
            purge_translations();
        }
    }
}

// The `pages` here lie in one segment.
impl Tables {
    fn take_pages(&mut self, space: usize, pages: Range<usize>) {
        let entries = self.entries_to_change(space, &pages);
        if entries.is_empty() {
            return;
        }
        let mut needs_purge = false;
        for entry in entries {
            let page = Page::of(entry);
            if !matches!(page, Page::Absent | Page::Shared(_)) {
                Page::Absent.store_with(Permission::Write, entry);
                self.spaces[space].pages -= usize::from(page.is_pageable());
                needs_purge |= self.free_places_of(page);
            }
        }
        needs_purge |= self.free_table_if_empty(space, pages.start);
        if needs_purge {
            purge_translations();
        }

        // The next search may use this gap, which begins with the unused page below it.
        let record = &mut self.spaces[space];
        let gap = pages.start.saturating_sub(PAGE).max(record.heap.start);
        record.search_from = record.search_from.min(gap);
    }

    fn permit(
        &mut self,
        space: usize,
        pages: &Range<usize>,
        permission: Permission,
    ) -> Result<(), Unfit> {
        let entries = self.entries(space, pages);
        let needs_promise = |page| page == Page::Reserved && permission != Permission::None;
        let promised = entries.iter().filter(|entry| needs_promise(Page::of(entry))).count();
        if promised > 0 && !self.admits(space, promised, 0) {
            return Err(Unfit::Full);
        }

        let mut needs_purge = false;
        for entry in entries {
            let mut page = Page::of(entry);
            match page {
                Page::Absent | Page::Shared(_) => continue,
                Page::Reserved if needs_promise(page) => {
                    self.spaces[space].pages += 1;
                    page = Page::Zero;
                }
                Page::Resident(frame) | Page::Leaving(frame) | Page::Real(frame) => {
                    // The pager takes a read-only page to be unchanged, and this may not be.
                    if let Some(occupant) = self.pool.occupant_mut(frame) {
                        occupant.saved = false;
                    }
                    needs_purge = true;
                }
                _ => {}
            }
            page.store_with(permission, entry);
        }
        if needs_purge {
            purge_translations();
        }
        Ok(())
    }

    /// Moves the page that has `entry` to the reserved one at `target`. The caller purges the TLBs.
    fn move_entry(&mut self, space: usize, entry: &AtomicU64, target: usize) {
        let Some(new_entry) = self.entry(space, target) else { return };
        let permission = Permission::of(entry);
        let page = match Page::of(entry) {
            // The pager will see that it has been taken back, and leave it its frame.
            Page::Leaving(frame) => Page::Resident(frame),
            page => page,
        };
        // The old entry goes first, so that a repair never finds one frame in two places.
        Page::Reserved.store_with(Permission::None, entry);
        page.store_with(permission, new_entry);
        if let Page::Resident(frame) = page
            && let Some(occupant) = self.pool.occupant_mut(frame)
        {
            occupant.address = target as u32;
        }
    }
}
