//! Touching a job's resident page without the ASM lock, for service calls that must be fast.
//!
//! The danger is that another CPU takes the page away meanwhile. So the two sides do the same two
//! things in opposite orders:
//!
//! - A CPU that is about to touch a page sets a flag in its prefixed save area (PSA), and only
//!   then reads the tables.
//! - A CPU that takes a page away changes the tables, and only then waits for every flag to be off.
//!
//! Either the first finds that the page has gone, or the second finds the flag and waits.

use crate::page::Page;
use crate::tables::SEGMENT_TABLES;
use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use core::sync::atomic::{AtomicU64, fence};
use logic::cpus::CpuSet;
use supervisor::cpu;
use supervisor::lock::{LONG_SPIN, Spin};
use supervisor::psa::psa;
use zarch::apart;
use zarch::dat::{self, PAGE, SegmentTable};

/// Calls `work` with the real address of `address`, if that is in a page of the job's own which
/// is writable and in real storage. Otherwise it gives `None`, and the caller must go the slow
/// way, by [`AddressSpace::reach`](crate::AddressSpace::reach).
///
/// # Safety
/// The CPU must be disabled for interruptions, and `space` must be the address of a job's
/// segment table.
#[inline(always)]
pub unsafe fn touch_resident<T>(
    space: u64,
    address: usize,
    work: impl FnOnce(usize) -> T,
) -> Option<T> {
    // SAFETY: `space` must be the address of a segment table, which our caller has promised.
    let segments = || Some(unsafe { &*(space as *const SegmentTable) });
    touch(segments, address, Page::writable_frame, work)
}

/// The same for any pageable page of the job with the index `space`, unless the page's entry has one
/// of the `forbidden` bits.
#[inline(always)]
pub(crate) fn touch_pageable<T>(
    space: usize,
    address: usize,
    forbidden: u64,
    work: impl FnOnce(usize) -> T,
) -> Option<T> {
    // SAFETY: the word must be zero or the address of a table. That is not freed without a purge,
    // which waits for the touch to end.
    let segments =
        || unsafe { (SEGMENT_TABLES[space].load(Acquire) as *const SegmentTable).as_ref() };
    let frame_of = |entry: &AtomicU64| Page::resident_frame(entry, forbidden);
    supervisor::disabled(|| touch(segments, address, frame_of, work))
}

#[inline(always)]
fn touch<'a, T>(
    segments: impl FnOnce() -> Option<&'a SegmentTable>,
    address: usize,
    frame_of: impl FnOnce(&AtomicU64) -> Option<usize>,
    work: impl FnOnce(usize) -> T,
) -> Option<T> {
    psa().touching.store(true, Release);
    // Other CPUs must see the flag before this one reads the tables. Hercules 3.13 ignores the
    // fence, but there the other side's purge of the TLBs has the same effect on every CPU.
    fence(SeqCst);
    let frame = segments().and_then(|it| it.entry(address)).and_then(frame_of);
    let result = frame.map(|frame| work(frame + apart(address as u32 as usize % PAGE)));
    psa().touching.store(false, Release);
    result
}

/// Returns once no CPU can be using a translation that has been taken out of the tables, either
/// from its TLB or in [`touch_resident`].
pub fn purge_translations() {
    dat::purge_all_tlbs();
    for cpu in CpuSet::ALL.iter() {
        let mut spin = Spin::new(LONG_SPIN);
        while cpu::inspect_psa(cpu, |psa| psa.touching.load(Acquire)) {
            spin.turn_for(cpu, format_args!("a job's page"));
        }
    }
}
