//! Dynamic address translation (DAT): the tables that turn virtual addresses into real ones.
//!
//! There are two levels here. A segment table has an entry for each megabyte, or *segment*, of an
//! address space, which names a page table. That has an entry for each page, which names the
//! *frame* of real storage that holds it. Each CPU keeps recent translations in its TLB
//! (translation lookaside buffer).

use crate::apart;
use core::arch::asm;
use core::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};

/// The size of a page, and of a frame, in bytes.
pub const PAGE: usize = 4096;
/// How many bytes one page table maps: a megabyte.
pub const SEGMENT: usize = 256 * PAGE;

/// In a segment-table entry: the segment has no page table.
pub const SEGMENT_INVALID: u64 = 0x20;
/// In a page-table entry: the page has no frame, and a use of it is a page fault.
pub const INVALID: u64 = 0x400;
/// In a page-table entry: a store into the page is a program check.
pub const READ_ONLY: u64 = 0x200;

/// The top table of an address space of 512 MB. To use it, a CPU puts its address in a control
/// register.
#[repr(C, align(4096))]
pub struct SegmentTable(pub [AtomicU64; 512]);

/// The table for one segment. An entry is a frame's address with flags in its low bits, of which
/// the last byte is left to the operating system.
#[repr(C, align(2048))]
pub struct PageTable(pub [AtomicU64; 256]);

impl SegmentTable {
    /// A table of zeros, for a static. Zero is a valid entry, so [clear](Self::clear) it before
    /// use.
    pub const fn zeroed() -> Self {
        Self([const { AtomicU64::new(0) }; _])
    }

    /// Marks every segment invalid.
    pub fn clear(&self) {
        for entry in &self.0 {
            entry.store(SEGMENT_INVALID, Release);
        }
    }

    /// Has `table` translate the megabyte that holds `address`.
    ///
    /// # Safety
    /// The table must last for as long as this one names it.
    pub unsafe fn attach(&self, address: usize, table: &PageTable) {
        self.0[address / SEGMENT].store(table.0.as_ptr() as u64, Release);
    }

    /// Marks the segment that holds `address` invalid. The TLBs are not purged.
    pub fn detach(&self, address: usize) {
        self.0[address / SEGMENT].store(SEGMENT_INVALID, Release);
    }

    /// The page table for `address`, if its segment has one.
    #[inline]
    pub fn page_table(&self, address: usize) -> Option<&PageTable> {
        let entry = self.0.get(apart(address / SEGMENT))?.load(Acquire);
        let table = if entry & SEGMENT_INVALID == 0 { entry } else { 0 };
        // SAFETY: a valid entry was stored by `attach`, whose caller vouched that the table lasts.
        // Any other has become a null pointer, which gives `None`.
        unsafe { (table as *const PageTable).as_ref() }
    }

    /// The page-table entry for `address`. A CPU that has used it goes on
    /// using what it held then, until that CPU's TLB is purged.
    #[inline]
    pub fn entry(&self, address: usize) -> Option<&AtomicU64> {
        let page = apart(address / PAGE) as u8; // a page table has 256 entries
        self.page_table(address)?.0.get(apart(page.into()))
    }
}

impl PageTable {
    /// A table of zeros, for a static. Zero is a valid entry, so [fill](Self::fill) it before use.
    pub const fn zeroed() -> Self {
        Self([const { AtomicU64::new(0) }; _])
    }

    /// Sets each entry to what `entry` gives for its page's offset in the segment.
    pub fn fill(&self, entry: impl Fn(usize) -> u64) {
        for (page, place) in self.0.iter().enumerate() {
            place.store(entry(page * PAGE), Release);
        }
    }
}

/// Has every CPU forget its translations, and waits until they have.
///
/// The instruction is CSP (compare and swap and purge), which purges only if its swap succeeds. So
/// it is given one that must: zero for zero, in a word of its own.
pub fn purge_all_tlbs() {
    /// Added to the word's address, this asks for the TLBs to be purged.
    const PURGE_TLBS: usize = 1;

    let mut word = 0u32;
    // SAFETY: CSP stores only into `word`, and a purge changes no translation table.
    unsafe {
        asm!(
            "csp %r2, {}",
            in(reg_addr) (&raw mut word).expose_provenance() | PURGE_TLBS,
            inout("r2") 0u64 => _, // the old value
            in("r3") 0u64,         // the new one
            options(nostack),
        );
    }
}

/// Has this CPU alone forget its translations, by PTLB (purge TLB).
#[inline]
pub fn purge_own_tlb() {
    // SAFETY: a purge changes no translation table.
    unsafe { asm!("ptlb", options(nostack, preserves_flags)) };
}

/// Stores a doubleword at a real address, by STURG (store using real address). No translation is
/// done, so it can change a page that is mapped read-only.
///
/// # Safety
/// The doubleword must be aligned, and be the caller's to change.
pub unsafe fn store_real(address: usize, value: u64) {
    // SAFETY: STURG stores only that doubleword, which the caller may change.
    unsafe { asm!("sturg {}, {}", in(reg) value, in(reg_addr) address, options(nostack)) };
}

/// The checksum of the page at address `frame`, by CKSM (checksum).
pub fn checksum(frame: usize) -> u32 {
    let sum: u32;
    // SAFETY: it only fetches, and a frame that is not mapped is a program check.
    unsafe {
        asm!(
            // Registers 2 and 3 have the address and the length of what is left to add.
            "2: cksm {}, %r2",
            "jo 2b", // jump on condition code 3: it has more to do
            inout(reg) 0u32 => sum,
            inout("r2") frame => _,
            inout("r3") PAGE => _,
            options(nostack, readonly),
        );
    }
    sum
}
