//! Main storage: its map, and what IPL sets aside in it.
//!
//! In address order: absolute zero, the kernel, what [`reserve`] has given out,
//! the pool of frames for jobs with the V=R area in its midst, and the units'
//! stacks. The kernel runs in the home space, which maps all of it to itself.

mod domain;
mod sqa;

pub use domain::Domain;
pub(crate) use sqa::verify;
pub use sqa::{NoStorage, Usage, usage, with_block};

use crate::system;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed, Ordering::Release};
use logic::wait::WaitCode;
use zarch::boot;
use zarch::dat::{self, PAGE, PageTable, SEGMENT, SegmentTable};
use zarch::lowcore::Lowcore;

/// In megabytes: the least storage that the kernel runs in, and the most that it uses.
const LEAST: usize = 4;
const MOST: usize = 512;
const SQA_BYTES: usize = 128 << 10;

static HOME: SegmentTable = SegmentTable::zeroed();
static FIRST_PAGE_TABLES: [PageTable; LEAST] = [const { PageTable::zeroed() }; _];
static INSTALLED: AtomicUsize = AtomicUsize::new(0);
/// What lies between these two is not yet set aside.
static LOW_END: AtomicUsize = AtomicUsize::new(0);
static HIGH_START: AtomicUsize = AtomicUsize::new(0);

/// Maps the first megabytes, with the kernel's code read-only.
pub(crate) fn map() {
    HOME.clear();
    map_segments(0, &FIRST_PAGE_TABLES);
    boot::read_only().step_by(PAGE).for_each(|page| restrict(page, dat::READ_ONLY));
}

fn map_segments(first: usize, tables: &'static [PageTable]) {
    for (segment, table) in (first * SEGMENT..).step_by(SEGMENT).zip(tables) {
        table.fill(|offset| (segment + offset) as u64);
        // SAFETY: the table is static.
        unsafe { HOME.attach(segment, table) };
    }
}

fn restrict(page: usize, bits: u64) {
    HOME.entry(page).expect("the page is in storage").store(page as u64 | bits, Release);
}

/// The value for control register 13.
pub(crate) fn home_space() -> u64 {
    HOME.0.as_ptr() as u64
}

/// Unmaps the page under a stack. For IPL, before the page has been touched.
pub(crate) fn make_guard(page: usize) {
    restrict(page, dat::INVALID);
}

/// Whether the translation exception just taken was a stack running into its guard page.
pub(crate) fn is_overflow(stack_pointer: usize) -> bool {
    let page = Lowcore::OWN.failing_page();
    page < installed() && page.abs_diff(stack_pointer) <= 2 * PAGE
}

pub(crate) fn open(installed: usize) {
    let megabytes = installed / SEGMENT;
    if megabytes < LEAST {
        let why = format_args!("the machine has {megabytes} MB of storage, and needs {LEAST} MB");
        system::stop(WaitCode::TooLittleStorage, why);
    }
    INSTALLED.store(installed, Relaxed);
    LOW_END.store(boot::end(), Relaxed);
    HIGH_START.store(usable(), Relaxed);
    map_segments(LEAST, reserve(usable() / SEGMENT - LEAST, PageTable::zeroed));
    sqa::open(reserve(SQA_BYTES / PAGE, || [0; PAGE]).as_flattened_mut());
}

/// Takes all the storage that has not been set aside. Nothing can be reserved after this.
pub fn take_the_rest() -> Range<usize> {
    let start = LOW_END.load(Relaxed);
    let end = HIGH_START.swap(0, Relaxed);
    start..end
}

/// Sets aside whole pages, for good, for `count` values. For IPL.
pub fn reserve<T>(count: usize, make: impl Fn() -> T) -> &'static mut [T] {
    let bytes = (count * size_of::<T>()).next_multiple_of(PAGE);
    let start = LOW_END.fetch_add(bytes, Relaxed);
    assert!(start + bytes <= HIGH_START.load(Relaxed), "the kernel has outgrown its storage");
    // SAFETY: the storage is mapped, aligned to a page and given to nobody else.
    unsafe {
        (0..count).for_each(|n| (start as *mut T).add(n).write(make()));
        core::slice::from_raw_parts_mut(start as *mut T, count)
    }
}

/// As [`reserve`], but at the top of storage, and with whatever it holds left in it.
pub(crate) fn reserve_high<T>(count: usize) -> *mut T {
    let bytes = (count * size_of::<T>()).next_multiple_of(PAGE);
    (HIGH_START.fetch_sub(bytes, Relaxed) - bytes) as *mut T
}

pub fn installed() -> usize {
    INSTALLED.load(Relaxed)
}

pub fn usable() -> usize {
    installed().min(MOST * SEGMENT)
}

/// How many bytes nobody has set aside or taken.
pub(crate) fn unreserved() -> usize {
    HIGH_START.load(Relaxed).saturating_sub(LOW_END.load(Relaxed))
}
