//! Making the tables sound again after the lock's holder has failed, and checking that they are.
//!
//! The page tables are always right, as each change to them is one store. All the rest can be
//! worked out from them. So a repair need not know what was going on: it throws the rest away
//! and rebuilds it.

use crate::frames::{FrameUse, Occupant};
use crate::page::Page;
use crate::resident::purge_translations;
use crate::slots::NO_SLOT;
use crate::tables::{ASM, Tables, page_tables};
use crate::undo::{self, COPY};
use core::sync::atomic::AtomicU64;
use supervisor::dispatch;
use supervisor::signal::ANSWER_TIME;
use zarch::dat::{PAGE, PageTable};

/// Checks the tables, for the operator's VERIFY command, and names the first thing that is wrong.
/// `is_job` says whether there is a job with some index.
pub fn verify(is_job: fn(usize) -> bool) -> Result<(), &'static str> {
    // A task that is taking frames back holds some for a moment, while it waits for the rest.
    if !dispatch::wait_until(ANSWER_TIME, || !ASM.obtain().has_stranded_frames()) {
        return Err("a frame is neither the kernel's nor in the pool");
    }
    let tables = ASM.obtain();
    for (index, record) in tables.spaces.iter().enumerate() {
        if record.segments().is_some() && !is_job(index) {
            return Err("an address space has outlived its job");
        }
    }
    tables.verify()
}

impl Tables {
    /// The ASM lock's repair routine. It may itself be cut short, and run again.
    pub fn repair(&mut self) {
        purge_translations(); // the holder may have died before its own purge
        self.waiters = [None; _];

        self.copies = 0;
        self.pool.forget_uses();
        self.borrow_all_unused();
        self.borrow_real_area();
        for space in 0..self.spaces.len() {
            self.recount(space);
        }
        self.pool.rebuild_free_list();
    }

    /// Marks as in use every frame and slot that a space's tables name, and counts its pages.
    fn recount(&mut self, space: usize) {
        let record = &mut self.spaces[space];
        record.pages = 0;
        record.copies = 0;
        let Some(segments) = record.segments() else { return };
        self.pool.assign(segments.0.as_ptr().addr(), FrameUse::table(space, 0));
        record.pages += 1;

        for (start, table) in page_tables(segments) {
            self.pool.assign(table.0.as_ptr().addr(), FrameUse::table(space, start));
            record.pages += 1;
            for (address, entry) in entries_and_undo_entries(start, table) {
                let page = Page::of(entry);
                if address < COPY {
                    record.pages += usize::from(page.is_pageable());
                } else if page.has_place() {
                    record.copies += 1;
                    self.copies += 1;
                }
                match page {
                    Page::Out(slot) => self.pool.slots.mark_used(slot),
                    // A page that was leaving stays. An entry that names a frame has no room for
                    // a slot, so the page loses any that it had, and will be written afresh.
                    Page::Resident(frame) | Page::Leaving(frame) => {
                        Page::Resident(frame).store(entry);
                        let occupant = Occupant {
                            space: space as u8,
                            address: address as u32,
                            slot: NO_SLOT,
                            saved: false,
                        };
                        self.pool.assign(frame, FrameUse::Page(occupant));
                    }
                    // The holder may have been keeping other CPUs from it.
                    Page::Real(_) => page.store(entry),
                    _ => {}
                }
            }
        }
    }

    /// Counts the frames and slots that the tables name, and compares those counts with the pool's.
    fn verify(&self) -> Result<(), &'static str> {
        let mut named = Named { frames: 0, slots: 0, copies: 0 };
        for (space, record) in self.spaces.iter().enumerate() {
            let pages = self.verify_space(space, &mut named)?;
            if pages != record.pages {
                return Err("an address space's count of pages is wrong");
            }
        }
        if named.copies != self.copies {
            return Err("the count of the copies for rollbacks is wrong");
        }
        let frames_used = self.pool.size - self.pool.free;
        if named.frames != frames_used || named.slots != self.pool.slots.used {
            return Err("a frame or a slot is in no page table");
        }
        Ok(())
    }

    /// Adds a space's frames and slots to `named`, and checks that the pool knows whose each frame
    /// is. Returns how many pageable pages and tables the space has.
    fn verify_space(&self, space: usize, named: &mut Named) -> Result<usize, &'static str> {
        let Some(segments) = self.spaces[space].segments() else { return Ok(0) };
        // The segment table counts, and so does each page table.
        let mut pages = 1;
        named.frames += 1;
        for (start, table) in page_tables(segments) {
            pages += 1;
            named.frames += 1;
            for (address, entry) in entries_and_undo_entries(start, table) {
                let page = Page::of(entry);
                pages += usize::from(address < COPY && page.is_pageable());
                named.copies += usize::from(address >= COPY && page.has_place());
                match page {
                    Page::Out(_) => named.slots += 1,
                    Page::Resident(frame) | Page::Leaving(frame) => {
                        let address = address as u32;
                        let occupant = self
                            .pool
                            .occupant(frame)
                            .filter(|it| it.space == space as u8 && it.address == address)
                            .ok_or("a frame is not its page's")?;
                        named.frames += 1;
                        named.slots += usize::from(occupant.slot != NO_SLOT);
                    }
                    _ => {}
                }
            }
        }
        Ok(pages)
    }
}

/// The entries of the page table for the segment at `start`, and those of its undo entries that are
/// not blank. Each comes with the address that the record of its frame would have.
fn entries_and_undo_entries(
    start: usize,
    table: &PageTable,
) -> impl Iterator<Item = (usize, &AtomicU64)> {
    let entries = (start..).step_by(PAGE).zip(&table.0);
    let changed = entries.clone().filter(|(_, entry)| !undo::is_as_it_was(entry));
    entries.chain(changed.map(|(address, entry)| (address + COPY, undo::beside(entry))))
}

/// How many frames, slots and copies have been found by way of the tables.
struct Named {
    frames: usize,
    slots: usize,
    copies: usize,
}
