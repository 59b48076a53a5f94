//! Main storage, which is IBM's word for memory: the kernel's map of it, and what IPL sets aside in
//! it.
//!
//! In address order it holds absolute zero, the kernel, the tables that [`reserve`] has given out,
//! what is left for jobs, and the units' stacks. The stacks and the larger tables are [lent](crate::dispatch::loan)
//! to the jobs until they are needed. Otherwise the kernel allocates only from its heap, the
//! [SQA](crate::sqa).
//!
//! The kernel runs with address translation on, in the *home space*, where every address translates
//! to itself. Translation is there only to protect: the code is read-only, and the page under each
//! stack is missing.
//!
//! | Absolute address | Holds |
//! |---|---|
//! | 0-1FFF | The registers that a stopped CPU is told to store, and PSWs that halt a CPU that is started by mistake |
//! | 2000-FFFF | During IPL, the loader and a stack. Afterwards, jobs' pages |
//! | 10000 | Code and constants. Then static data, with the PSAs and the CPUs' stacks |
//! | After that | The SQA, the trace table, a good copy of the code, and the units' control blocks |
//! | The middle | Jobs' pages, and the area for V=R jobs |
//! | The top | A place for each unit's stack |

mod domain;

pub use domain::Domain;

use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed, Ordering::Release};
use zarch::boot;
use zarch::dat::{self, PAGE, PageTable, SEGMENT, SegmentTable};
use zarch::lowcore::Lowcore;

/// In megabytes: the least storage that the whole kernel runs in, and the most that it uses.
pub const LEAST: usize = 4;
const MOST: usize = 512;
pub(crate) const LEAST_BYTES: usize = LEAST * SEGMENT;

/// The home space's top table, with an entry for each megabyte.
static HOME: SegmentTable = SegmentTable::zeroed();
/// The page tables for the first megabytes. IPL needs them before it knows of more.
static FIRST_PAGE_TABLES: [PageTable; LEAST] = [const { PageTable::zeroed() }; _];
static INSTALLED: AtomicUsize = AtomicUsize::new(0);
/// What lies between these two is not yet set aside.
static LOW_END: AtomicUsize = AtomicUsize::new(0);
static HIGH_START: AtomicUsize = AtomicUsize::new(0);

/// Maps the first megabytes, with the kernel's code read-only.
pub(crate) fn map() {
    HOME.clear();
    map_segments(0, &FIRST_PAGE_TABLES);
    for page in boot::read_only().step_by(PAGE) {
        restrict(page, dat::READ_ONLY);
    }
}

/// Maps a megabyte to itself with each of `tables`, from megabyte `first` on.
fn map_segments(first: usize, tables: &'static [PageTable]) {
    for (segment, table) in (first * SEGMENT..).step_by(SEGMENT).zip(tables) {
        table.fill(|offset| (segment + offset) as u64);
        // SAFETY: the table is static.
        unsafe { HOME.attach(segment, table) };
    }
}

/// Makes a page of the home space read-only, invalid or neither, as `bits` say.
fn restrict(page: usize, bits: u64) {
    HOME.entry(page).expect("the page is in storage").store(page as u64 | bits, Release);
}

/// The home space, as the value for control register 13.
pub(crate) fn home_space() -> u64 {
    HOME.0.as_ptr() as u64
}

/// Unmaps the page under a stack. If that has been touched, the caller must purge the TLBs.
pub(crate) fn make_guard(page: usize) {
    restrict(page, dat::INVALID);
}

/// Maps a guard page again.
pub(crate) fn remove_guard(page: usize) {
    restrict(page, 0);
}

/// Whether the translation exception just taken was a stack running into its guard page.
pub(crate) fn is_overflow(stack_pointer: usize) -> bool {
    let page = Lowcore::OWN.failing_page();
    page < installed() && page.abs_diff(stack_pointer) <= 2 * PAGE
}

/// Maps all of storage. For IPL, once it knows how many bytes are `installed`.
pub(crate) fn open(installed: usize) {
    INSTALLED.store(installed, Relaxed);
    LOW_END.store(boot::end(), Relaxed);
    HIGH_START.store(usable(), Relaxed);
    map_segments(LEAST, reserve((usable() / SEGMENT).saturating_sub(LEAST), PageTable::zeroed));
}

/// Takes all the storage that has not been set aside. Nothing can be reserved after this.
pub fn take_the_rest() -> Range<usize> {
    let start = LOW_END.load(Relaxed);
    let end = HIGH_START.swap(0, Relaxed);
    start..end
}

/// Sets aside whole pages, for good, for `count` values that `make` gives. For IPL.
pub fn reserve<T>(count: usize, make: impl Fn() -> T) -> &'static mut [T] {
    let start = reserve_place::<T>(count);
    // SAFETY: the storage is mapped, aligned to a page and given to nobody else.
    unsafe {
        for n in 0..count {
            start.add(n).write(make());
        }
        core::slice::from_raw_parts_mut(start, count)
    }
}

/// As [`reserve`], but with whatever the pages hold left in them.
pub(crate) fn reserve_place<T>(count: usize) -> *mut T {
    reserve_bytes(count * size_of::<T>()) as *mut T
}

#[inline(never)]
fn reserve_bytes(bytes: usize) -> usize {
    let bytes = bytes.next_multiple_of(PAGE);
    let start = LOW_END.fetch_add(bytes, Relaxed);
    assert!(start + bytes <= HIGH_START.load(Relaxed), "the kernel has outgrown its storage");
    start
}

/// As [`reserve_place`], but at the top of storage.
pub(crate) fn reserve_high<T>(count: usize) -> *mut T {
    let bytes = (count * size_of::<T>()).next_multiple_of(PAGE);
    (HIGH_START.fetch_sub(bytes, Relaxed) - bytes) as *mut T
}

/// How many bytes of storage the machine has.
pub fn installed() -> usize {
    INSTALLED.load(Relaxed)
}

/// How many of those the kernel uses.
pub fn usable() -> usize {
    installed().min(MOST * SEGMENT)
}

/// How many bytes nobody has set aside or taken.
pub(crate) fn unreserved() -> usize {
    HIGH_START.load(Relaxed).saturating_sub(LOW_END.load(Relaxed))
}
