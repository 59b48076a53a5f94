//! The trace table: what every CPU has done lately, in one order.
//!
//! Rare events, such as the steps of a recovery, are always recorded. Locks, signals and dispatches
//! are recorded only after `SET TRACE=ON`. The table is a ring that needs no lock, so any code may
//! add to it. `D TRACE`, dumps and the trace page all read it.
//!
//! The table is short until the first `SET TRACE=ON`. The rest of its place is
//! [lent](crate::dispatch::loan) to the jobs meanwhile.

use crate::extras::{self, Extra};
use crate::psa::psa;
use crate::{clock, storage};
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use logic::cpus::Cpu;
use logic::ring::{Slot, View};
pub use logic::trace::{Entry, Event};
use zarch::dat::PAGE;
use zarch::lowcore;

const FEWEST_ENTRIES: usize = 1 << 10;
const MOST_ENTRIES: usize = 1 << 17;

/// Where the entries are. The host reads these three doublewords, and then the slots.
#[repr(C)]
struct Table {
    /// How many entries have ever been made.
    count: AtomicU64,
    /// The address of the slots, and their number. Zero until [`open`].
    slots: AtomicUsize,
    length: AtomicUsize,
}

#[unsafe(export_name = "vs2mp_trace")]
static TABLE: Table =
    Table { count: AtomicU64::new(0), slots: AtomicUsize::new(0), length: AtomicUsize::new(0) };
/// For the entries that IPL makes before it knows how much storage there is.
static FIRST_SLOTS: [Slot; 8] = [const { Slot::new() }; _];

/// How many entries the table has once it has been lengthened.
fn full_length() -> usize {
    match storage::usable() >> 20 {
        ..16 => FEWEST_ENTRIES,
        megabytes => MOST_ENTRIES.min(2048 << megabytes.ilog2()),
    }
}

/// Gives the table its place, and copies the first entries into it. For IPL.
pub(crate) fn open() {
    let slots = storage::reserve(FEWEST_ENTRIES, Slot::new);
    // The slots fill whole pages, so the rest of the place follows with no gap.
    const { assert!((FEWEST_ENTRIES * size_of::<Slot>()).is_multiple_of(PAGE)) };
    storage::reserve_place::<Slot>(full_length() - FEWEST_ENTRIES);
    let copied = AtomicU64::new(0);
    for record in table().since(0) {
        View::new(&copied, slots).push(record);
    }
    TABLE.length.store(FEWEST_ENTRIES, Release);
    TABLE.slots.store(slots.as_ptr().expose_provenance(), Release);
}

/// The part of the table's place that has no slots yet.
pub(crate) fn unused_pages() -> Range<usize> {
    let end_of = |entries: usize| TABLE.slots.load(Acquire) + entries * size_of::<Slot>();
    end_of(capacity())..end_of(full_length())
}

/// Gives the table the rest of its place. Other CPUs may be adding entries meanwhile.
///
/// # Safety
/// The caller must have taken the [`unused_pages`] back from the jobs.
pub(crate) unsafe fn lengthen() {
    let pages = unused_pages();
    // SAFETY: the pages are now the kernel's, and are not yet in the table. Zeros are empty slots.
    unsafe { (pages.start as *mut u8).write_bytes(0, pages.len()) };
    TABLE.length.store(full_length(), Release);
}

fn table() -> View<'static> {
    let slots = match TABLE.slots.load(Acquire) {
        0 => &FIRST_SLOTS,
        // SAFETY: `open` and `lengthen` have made that many, which stay for good.
        start => unsafe { core::slice::from_raw_parts(start as _, capacity()) },
    };
    View::new(&TABLE.count, slots)
}

/// Records a rare event.
#[inline(never)]
pub(crate) fn record(event: Event) {
    let logical = psa().logical();
    let physical = Cpu::from_bits(lowcore::cpu_address().into());
    table().push(Entry { time: clock::hardware(), logical, physical, event }.encode());
}

/// Records an event on a fast path, if the operator has asked for those. An
/// entry costs a clock read and a CS.
#[inline(always)]
pub(crate) fn detail(event: impl FnOnce() -> Event) {
    if extras::is_on(Extra::Tracing) {
        core::hint::cold_path();
        record(event());
    }
}

/// Switches the recording of [`detail`], and returns the setting that it replaces.
pub(crate) fn set_detail(on: bool) -> bool {
    let was_on = extras::switch(Extra::Tracing, on);
    if on != was_on {
        record(if on { Event::DetailBegins {} } else { Event::DetailEnds {} });
    }
    was_on
}

/// How many entries the table holds.
pub fn capacity() -> usize {
    TABLE.length.load(Acquire)
}

/// The number that the next entry will have.
pub fn position() -> u64 {
    table().count()
}

/// The entries from a [`position`] on that have not been overwritten.
pub fn since(position: u64) -> impl Iterator<Item = Entry> {
    table().since(position).filter_map(Entry::decode)
}
