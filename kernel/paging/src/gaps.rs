//! Finding room in an address space: the first *gap*, or run of absent pages, that is long enough.
//!
//! To look at every entry would take longer, the more a job has. So a search leaves a [`Summary`] of
//! each page table that it has read through, and a later one passes that table in a single step. A
//! page table fills only half of its frame, and its summary is kept in the other half.

use crate::page::Page;
use crate::space::AddressSpace;
use crate::tables::{ASM, by_segment};
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use zarch::dat::{PAGE, PageTable, SEGMENT};

/// The lengths of a segment's gaps, in bytes.
struct Summary {
    /// The rest means something only while this is set.
    is_known: AtomicBool,
    /// The gap with which it begins, its longest, and the one with which it ends.
    first: AtomicU32,
    longest: AtomicU32,
    last: AtomicU32,
}

/// `table` must be one of a job's own, which has a whole frame.
fn summary_of(table: &PageTable) -> &Summary {
    let address = table.0.as_ptr().addr() + size_of::<PageTable>();
    // SAFETY: the rest of the table's frame is used for nothing else. `forget` is called before a
    // new table is attached, so the flag has a valid value whenever it is read.
    unsafe { &*(address as *const Summary) }
}

/// Drops the summary of a job's page table. It is called before any page there is given or taken.
pub fn forget(table: &PageTable) {
    summary_of(table).is_known.store(false, Release);
}

/// A search that is under way.
struct Search {
    wanted: usize,
    /// Where the gap begins that the search has come to. All pages from there on have been absent.
    gap_start: usize,
}

impl Search {
    /// Passes the segment at `start` in one step, if its summary shows that the search cannot end there.
    fn skip(&mut self, start: usize, summary: &Summary) -> bool {
        let length = |field: &AtomicU32| field.load(Acquire) as usize;
        let can_skip = summary.is_known.load(Acquire)
            && start + length(&summary.first) - self.gap_start < self.wanted
            && length(&summary.longest) < self.wanted;
        if can_skip && length(&summary.last) < SEGMENT {
            self.gap_start = start + SEGMENT - length(&summary.last);
        }
        can_skip
    }

    /// Looks at each entry, from the page at `start` on, and tells whether it has found its gap.
    /// If not, it leaves its findings in `summary`.
    fn scan(&mut self, start: usize, entries: &[AtomicU64], summary: Option<&Summary>) -> bool {
        let mut first = None;
        let mut longest = 0;
        let mut gap = 0;
        let mut end = start;
        for entry in entries {
            end += PAGE;
            if Page::of(entry) != Page::Absent {
                first.get_or_insert(gap);
                gap = 0;
                self.gap_start = end;
            } else if end - self.gap_start >= self.wanted {
                return true;
            } else {
                gap += PAGE as u32;
                longest = longest.max(gap);
            }
        }
        if let Some(summary) = summary {
            summary.first.store(first.unwrap_or(gap), Release);
            summary.longest.store(longest, Release);
            summary.last.store(gap, Release);
            summary.is_known.store(true, Release);
        }
        false
    }
}

impl AddressSpace {
    /// Finds the first place `within` those addresses for `length` bytes of new pages, with an
    /// absent page left on either side.
    pub(crate) fn find_gap(self, within: Range<usize>, length: usize) -> Option<usize> {
        let mut search = Search { wanted: length + 2 * PAGE, gap_start: within.start };
        for piece in by_segment(within) {
            let tables = ASM.obtain();
            let is_found = match tables.page_table(self.0, piece.start) {
                // A segment with no page table is all absent.
                None => piece.end - search.gap_start >= search.wanted,
                Some(table) => {
                    let summary = (piece.len() == SEGMENT).then(|| summary_of(table));
                    let is_skipped = summary.is_some_and(|it| search.skip(piece.start, it));
                    !is_skipped && search.scan(piece.start, tables.entries(self.0, &piece), summary)
                }
            };
            if is_found {
                return Some(search.gap_start + PAGE);
            }
        }
        None
    }
}
