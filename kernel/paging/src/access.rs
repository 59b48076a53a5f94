//! How the kernel reaches a job's storage, as when a service call is given an address.
//!
//! The kernel does not run in the job's address space. So it looks up the page in the job's tables
//! itself, brings it in if need be, and uses the real address. It then fetches and stores under
//! the job's key, so that the hardware refuses it whatever it would refuse the job.
//!
//! Most copies find their page in a frame already, and [need no lock](crate::resident).

use crate::page::{self, Page, Permission, ZEROS, page_start};
use crate::pager::{Need, Setback, retry_with_pager};
use crate::resident::{purge_translations, touch_pageable};
use crate::slots::NO_SLOT;
use crate::space::{AddressSpace, Unfit};
use crate::tables::Tables;
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Release};
use logic::name::Name;
use supervisor::recovery::{self, Abend, Verdict};
use upper_logic::svc::{Area, Fault};
use zarch::dat::{INVALID, PAGE, READ_ONLY};
use zarch::key::{self, Bits};

/// What is to be done with a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// It is only read.
    Fetch,
    /// It is changed on the job's behalf, which a read-only page forbids.
    Store,
    /// The same, and no other CPU can touch it meanwhile.
    StoreAlone,
    /// The kernel changes it for its own ends, whatever the program may do with it.
    Kernel,
    /// The kernel reads it, or changes it in a way that no rollback is to undo.
    Aside,
}

impl Access {
    fn is_allowed_by(self, permission: Permission) -> bool {
        match self {
            Self::Fetch => permission != Permission::None,
            Self::Store | Self::StoreAlone => permission == Permission::Write,
            Self::Kernel | Self::Aside => true,
        }
    }

    /// The hardware's bits that keep even a fetch of this kind from a page that is in a frame.
    #[inline(always)]
    fn forbidden_bits(self) -> u64 {
        if matches!(self, Self::Kernel | Self::Aside) { 0 } else { INVALID }
    }
}

/// What has come of looking for a page under the lock.
enum Reached {
    /// It is the job's own, and the work has been done.
    Done,
    /// The job does not have it, or may not use it in that way.
    Forbidden,
    /// It is mapped but is someone else's. The work is yet to be tried, at this address and key.
    Shared { real: usize, key: u8 },
}

impl AddressSpace {
    /// Brings in the page that holds `address`, and calls `work` with the real address and the
    /// job's key. The page stays put until `work` returns. With work that does nothing, this
    /// resolves a page fault.
    ///
    /// For one of the job's own pages, `work` runs under the ASM lock, so it must not wait.
    pub fn reach<T>(
        self,
        address: usize,
        access: Access,
        mut work: impl FnMut(usize, u8) -> T,
    ) -> Result<T, Fault> {
        let mut result = None;
        self.reach_page(address, access, &mut |real, key| result = Some(work(real, key)))?;
        result.ok_or(Fault::at(Abend::PROTECTION, address))
    }

    /// The body of [`reach`](Self::reach). It is not generic, so the image has only one copy of it.
    /// If the job may not reach the page, `work` is not called, or does not finish.
    #[inline(never)]
    fn reach_page(
        self,
        address: usize,
        access: Access,
        work: &mut dyn FnMut(usize, u8),
    ) -> Result<(), Fault> {
        let space = self.0;
        let offset = address % PAGE;
        let reached = retry_with_pager(|tables| {
            tables.grow_stack(space, address)?;
            let Some(entry) = tables.entry(space, address) else { return Ok(Reached::Forbidden) };
            if !access.is_allowed_by(Permission::of(entry)) {
                return Ok(Reached::Forbidden);
            }
            let key = tables.spaces[space].key;
            let frame = match Page::of(entry) {
                Page::Absent | Page::Reserved | Page::Intact => return Ok(Reached::Forbidden),
                Page::Shared(frame) => return Ok(Reached::Shared { real: frame + offset, key }),
                Page::Out(_) => return Err(Need::Page { space, address }.into()),
                Page::Zero => {
                    // Zeros need no copy, so the guard can go now, and spare the job a second fault.
                    if access != Access::Aside {
                        tables.lift_guard(space, address)?;
                    }
                    tables.make_resident(space, address, NO_SLOT, &ZEROS, Bits::REFERENCED)?
                }
                Page::Resident(frame) | Page::Real(frame) => frame,
                Page::Leaving(frame) => {
                    // Take it back. The pager will see that, and leave it its frame.
                    Page::Resident(frame).store(entry);
                    frame
                }
            };
            if !matches!(access, Access::Fetch | Access::Aside) && page::is_guarded(entry) {
                tables.lift_guard(space, address)?;
            }
            tables.note_shortage();
            if let Some(occupant) = tables.pool.occupant_mut(frame)
                && access != Access::Fetch
            {
                occupant.saved = false;
            }
            if access == Access::StoreAlone {
                // Whoever touches the page has a fault, and waits for the lock. A repair ends that too.
                let usual = entry.fetch_or(INVALID, AcqRel);
                purge_translations();
                work(frame + offset, key);
                entry.store(usual, Release);
            } else {
                work(frame + offset, key);
            }
            Ok(Reached::Done)
        });

        match reached {
            Ok(Reached::Done | Reached::Forbidden) => Ok(()),
            // Such a page never moves, so it needs no lock. The hardware judges by the job's key.
            Ok(Reached::Shared { real, key }) => {
                until_protected(|| work(real, key));
                Ok(())
            }
            Err(Unfit::VolumeFailed) => Err(Fault::at(Abend::PAGING_FAILED, address)),
            Err(_) => Err(Fault::at(Abend::NO_STORAGE, address)),
        }
    }

    /// Copies from the job's storage at `address` into `buffer`, under the job's key.
    #[inline(never)] // many calls use it, and the kernel must be small
    pub fn fetch(self, address: usize, buffer: &mut [u8]) -> Result<(), Fault> {
        self.copy_out(Access::Fetch, address, buffer)
    }

    /// As [`fetch`](Self::fetch), even from pages that the program may not read.
    #[inline(never)] // likewise
    pub fn fetch_as_kernel(self, address: usize, buffer: &mut [u8]) -> Result<(), Fault> {
        self.copy_out(Access::Aside, address, buffer)
    }

    #[inline(always)]
    fn copy_out(self, access: Access, address: usize, buffer: &mut [u8]) -> Result<(), Fault> {
        let length = buffer.len();
        // SAFETY: the addresses must be mapped, and not Rust's. They are in one page of the job's.
        let fetch = |real| unsafe { fetch_from(real, buffer) };
        if self.try_without_lock(address, length, access.forbidden_bits(), fetch) {
            return Ok(());
        }
        self.copy_out_slowly(access, address, buffer)
    }

    #[inline(never)]
    fn copy_out_slowly(
        self,
        access: Access,
        address: usize,
        buffer: &mut [u8],
    ) -> Result<(), Fault> {
        self.by_page(address, buffer.len(), access, |real, key, piece| {
            // SAFETY: the addresses must be mapped, and not Rust's. `by_page` keeps within
            // one page of the job's space, which stays put meanwhile.
            unsafe {
                key::fetch(key, real); // a page has one key, so its first byte answers for all
                fetch_from(real, &mut buffer[piece]);
            }
        })
    }

    /// Copies `bytes` into the job's storage at `address`, under the job's key.
    /// If it fails at some page, those before it have been changed.
    pub fn store(self, address: usize, bytes: &[u8]) -> Result<(), Fault> {
        self.copy_in(Access::Store, address, bytes)
    }

    /// As [`store`](Self::store), even into pages that the program may not change.
    pub fn store_as_kernel(self, address: usize, bytes: &[u8]) -> Result<(), Fault> {
        self.copy_in(Access::Kernel, address, bytes)
    }

    /// As [`store_as_kernel`](Self::store_as_kernel), into pages that a rollback is to leave alone.
    pub fn store_aside(self, address: usize, bytes: &[u8]) -> Result<(), Fault> {
        self.copy_in(Access::Aside, address, bytes)
    }

    #[inline(never)] // three methods use it, and the kernel must be small
    fn copy_in(self, access: Access, address: usize, bytes: &[u8]) -> Result<(), Fault> {
        // SAFETY: the addresses must be mapped, and not Rust's. They are in one page of the job's.
        let store = |real| unsafe { store_at(real, bytes) };
        if self.try_without_lock(address, bytes.len(), access.forbidden_bits() | READ_ONLY, store) {
            return Ok(());
        }
        self.copy_in_slowly(access, address, bytes)
    }

    #[inline(never)]
    fn copy_in_slowly(self, access: Access, address: usize, bytes: &[u8]) -> Result<(), Fault> {
        self.by_page(address, bytes.len(), access, |real, key, piece| {
            // SAFETY: the addresses must be mapped, and not Rust's. `by_page` keeps within
            // one page of the job's space, which stays put meanwhile.
            unsafe {
                key::compare_and_swap(key, real & !3, 0, 0); // as in `check_store`
                store_at(real, &bytes[piece]);
            }
        })
    }

    /// Calls `work` with the real address of some bytes, if they lie in one page that is ready for it.
    /// Tells whether it has. The job's key fits every pageable page, so that needs no check.
    #[inline(always)]
    fn try_without_lock(
        self,
        address: usize,
        length: usize,
        forbidden: u64,
        work: impl FnOnce(usize),
    ) -> bool {
        address % PAGE + length <= PAGE
            && touch_pageable(self.0, address, forbidden, work).is_some()
    }

    /// Fails if a [`store`](Self::store) into the area would, but changes nothing in it.
    pub fn check_store(self, Area { address, length }: Area) -> Result<(), Fault> {
        self.by_page(address, length, Access::Store, |real, key, _| {
            // Swapping zero for zero leaves a word as it is, yet is checked like any store.
            let word = real & !3;
            // SAFETY: the word must be mapped, and not Rust's. It is in the page of the job's
            // space that `by_page` has reached, which stays put meanwhile.
            unsafe { key::compare_and_swap(key, word, 0, 0) };
        })
    }

    /// Stores `new` in the 16 bytes that hold `address`, if they are `old`. Returns what they were.
    /// It needs no instruction that does so, as it keeps the other CPUs from the page.
    pub fn swap_pair(self, address: usize, old: u128, new: u128) -> Result<u128, Fault> {
        self.reach(address & !15, Access::StoreAlone, |real, key| {
            // SAFETY: the 16 bytes must be aligned, mapped, and not Rust's. They are in the page of
            // the job's space that has been reached, which stays put meanwhile.
            unsafe {
                key::compare_and_swap(key, real, 0, 0); // as in `check_store`
                let found = (real as *const u128).read();
                if found == old {
                    (real as *mut u128).write(new);
                }
                found
            }
        })
    }

    /// Cuts the `length` bytes at `address` into pieces that each lie in one page, and reaches each
    /// in turn. `work` is given the piece's real address, the job's key, and which of the bytes it is.
    fn by_page(
        self,
        address: usize,
        length: usize,
        access: Access,
        mut work: impl FnMut(usize, u8, Range<usize>),
    ) -> Result<(), Fault> {
        let mut done = 0;
        while done < length {
            let left_in_page = PAGE - (address + done) % PAGE;
            let piece = done..length.min(done + left_in_page);
            self.reach(address + done, access, |real, key| work(real, key, piece.clone()))?;
            done = piece.end;
        }
        Ok(())
    }
}

impl Tables {
    /// Gives the job the page at `address`, if its stack may grow there and there is room.
    fn grow_stack(&mut self, space: usize, address: usize) -> Result<(), Setback> {
        let may_grow = self.spaces[space].stack_room.contains(&address);
        if !may_grow || self.page(space, address) != Page::Absent {
            return Ok(());
        }
        let start = page_start(address);
        match self.give_pages(space, start..start + PAGE, Page::Zero, Permission::Write) {
            // The page stays absent, which to the job is an overflow of its stack.
            Err(Setback::Fail(Unfit::Full)) => Ok(()),
            other => other,
        }
    }
}

/// Fills `buffer` from the address `real`. An aligned word comes in one piece, so that it is never
/// half of one value and half of the next.
///
/// # Safety
/// The addresses must be mapped, and not Rust's.
#[inline(always)]
unsafe fn fetch_from(real: usize, buffer: &mut [u8]) {
    // SAFETY: the caller vouches for the addresses, and the word is aligned.
    unsafe {
        match buffer.as_mut_array() {
            Some(word) if real.is_multiple_of(4) => {
                *word = (real as *const u32).read_volatile().to_be_bytes()
            }
            _ => buffer.as_mut_ptr().copy_from_nonoverlapping(real as *const u8, buffer.len()),
        }
    }
}

/// The reverse.
///
/// # Safety
/// As for [`fetch_from`].
#[inline(always)]
unsafe fn store_at(real: usize, bytes: &[u8]) {
    // SAFETY: the caller vouches for the addresses, and the word is aligned.
    unsafe {
        match bytes.as_array() {
            Some(&word) if real.is_multiple_of(4) => {
                (real as *mut u32).write_volatile(u32::from_be_bytes(word))
            }
            _ => (real as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()),
        }
    }
}

/// Runs `work` until it ends, or a protection exception stops it. Any other error goes on to the
/// caller's recovery routines.
fn until_protected(work: impl FnOnce()) {
    let _ = recovery::protect(const { Name::new("USERKEY") }, work, |sdwa| {
        if sdwa.error.code == Abend::PROTECTION { Verdict::Retry } else { Verdict::Percolate }
    });
}
