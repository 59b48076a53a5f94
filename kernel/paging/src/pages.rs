//! Giving, taking and changing a range of a job's pages.
//!
//! A range may be hundreds of megabytes. So each function here works on one segment at a time, and
//! holds the lock for no longer than that. Any of them can be cut short and called again.

use crate::page::{self, Page, Permission, page_start};
use crate::pager::{Need, retry_with_pager};
use crate::resident::purge_translations;
use crate::space::{AddressSpace, Unfit};
use crate::tables::{ASM, Tables, by_segment};
use crate::undo;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Acquire;
use zarch::dat::PAGE;

impl AddressSpace {
    /// Gives the job the pages that hold `addresses`, full of zeros. A page that it has already
    /// stays as it is. If there is no room for all, it may have been given some.
    pub fn give(self, addresses: Range<usize>, permission: Permission) -> Result<(), Unfit> {
        let pages = page_start(addresses.start)..addresses.end.next_multiple_of(PAGE);
        self.give_as(pages, Page::Zero, permission)
    }

    /// Keeps those of `pages` that the job lacks from other use, and promises them no storage.
    pub fn reserve_addresses(self, pages: Range<usize>) -> Result<(), Unfit> {
        self.give_as(pages, Page::Reserved, Permission::None)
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
            let (alike, rest) = entries.split_at(leading_untouched(entries));
            if alike.first().is_some_and(page::is_present) {
                count += alike.len();
            }
            count += rest.iter().filter(|entry| page::is_present(entry)).count();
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
            let entries = tables.entries(self.0, &piece);
            for (n, entry) in entries.iter().enumerate().skip(leading_untouched(entries)) {
                if page::has_place(entry) {
                    let zeros = (Page::Zero, Permission::of(entry));
                    needs_purge |= tables.replace(self.0, piece.start + n * PAGE, entry, zeros);
                }
            }
            if needs_purge {
                purge_translations();
            }
        }
    }

    /// Moves a few `pages` to the same number of reserved ones at `target`. Their entries move, and
    /// their contents stay in their frames. Those that they leave are then reserved.
    pub fn relocate(self, pages: Range<usize>, target: usize) -> Result<(), Unfit> {
        let mut next = pages.start;
        retry_with_pager(|tables| {
            let mut moved = Ok(());
            while next < pages.end && moved.is_ok() {
                moved = tables.move_page_to(self.0, next, target + (next - pages.start));
                next += if moved.is_ok() { PAGE } else { 0 };
            }
            purge_translations();
            Ok(moved?)
        })
    }
}

/// How many of `entries`, from the first, are quickly seen to be alike, and to have neither a frame
/// nor a slot. That is so of most of a thread's stack.
fn leading_untouched(entries: &[AtomicU64]) -> usize {
    let Some(first) = entries.first().filter(|first| !page::has_place(first)) else { return 0 };
    let first = first.load(Acquire);
    let is = |entry: &AtomicU64| entry.load(Acquire) == first;
    let are_alike = |[a, b, c, d, e, f, g, h]: &&[AtomicU64; 8]| {
        is(a) && is(b) && is(c) && is(d) && is(e) && is(f) && is(g) && is(h)
    };
    8 * entries.as_chunks().0.iter().take_while(are_alike).count()
}

// The `pages` here lie in one segment.
impl Tables {
    fn take_pages(&mut self, space: usize, pages: Range<usize>) {
        let entries = self.entries(space, &pages);
        if entries.is_empty() {
            return;
        }
        self.forget_gaps(space, pages.start);
        let mut needs_purge = false;
        for (entry, address) in entries.iter().zip(pages.clone().step_by(PAGE)) {
            if !matches!(Page::of(entry), Page::Absent | Page::Shared(_)) {
                let absent = (Page::Absent, Permission::Write);
                needs_purge |= self.replace(space, address, entry, absent);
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
        for (entry, address) in entries.iter().zip(pages.clone().step_by(PAGE)) {
            let page = Page::of(entry);
            match page {
                Page::Absent | Page::Shared(_) => continue,
                Page::Reserved if needs_promise(page) => {
                    self.replace(space, address, entry, (Page::Zero, permission));
                    continue;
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
            self.change_permission(space, address, entry, permission);
        }
        if needs_purge {
            purge_translations();
        }
        Ok(())
    }

    /// Moves the page at `address` to the reserved one at `target`. The caller purges the TLBs.
    fn move_page_to(&mut self, space: usize, address: usize, target: usize) -> Result<(), Need> {
        let (Some(entry), Some(new_entry)) =
            (self.entry(space, address), self.entry(space, target))
        else {
            return Ok(());
        };
        // Another thread may have mapped or unmapped either, which is the program's mistake.
        let is_gone = matches!(Page::of(entry), Page::Absent | Page::Reserved);
        if is_gone || Page::of(new_entry) != Page::Reserved {
            return Ok(());
        }
        // A rollback would want the page where it was, so a copy stays there.
        Page::of(entry).taken_back().store(entry);
        self.lift_guard(space, address)?;
        self.replace(space, target, new_entry, (Page::Reserved, Permission::None));

        let page = Page::of(entry);
        let reserved = Page::Reserved.entry(Permission::None);
        undo::store_both(new_entry, page.entry(Permission::of(entry)), entry, reserved);
        self.readdress(page, target);
        Ok(())
    }
}
