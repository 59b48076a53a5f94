//! Touching a job's resident page without the ASM lock.
//!
//! A CPU says in its PSA that it is about to, and only then reads the tables.
//! Whoever takes a page away changes the tables, and only then waits for each
//! CPU that has said so. One of the two must see the other.

use crate::tables::Page;
use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use core::sync::atomic::fence;
use logic::cpus::CpuSet;
use supervisor::lock::{LONG_SPIN, Spin};
use supervisor::psa::{self, psa};
use zarch::dat::{self, PAGE, SegmentTable};

/// Calls `work` with the real address of `address`, if that is in a page that
/// the job may store into and that is in real storage.
///
/// # Safety
/// The CPU must be disabled, and `space` the address of a job's segment table.
#[inline(always)]
pub unsafe fn touch_resident<T>(
    space: u64,
    address: usize,
    work: impl FnOnce(usize) -> T,
) -> Option<T> {
    psa().touching.store(true, Release);
    // Hercules 3.13 ignores this, but there the other side's CSP makes every CPU serialize.
    fence(SeqCst);
    // SAFETY: the caller's promise.
    let entry = unsafe { &*(space as *const SegmentTable) }.entry(address);
    let result = entry.and_then(Page::writable_frame).map(|frame| work(frame + address % PAGE));
    psa().touching.store(false, Release);
    result
}

/// Returns once no CPU can be using a translation that has been taken out of the tables.
pub(crate) fn purge_translations() {
    dat::purge_all_tlbs();
    for cpu in CpuSet::ALL.iter() {
        let mut spin = Spin::new(LONG_SPIN);
        while psa::inspect(cpu, |psa| psa.touching.load(Acquire)) {
            spin.turn_for(cpu, format_args!("a job's page"));
        }
    }
}
