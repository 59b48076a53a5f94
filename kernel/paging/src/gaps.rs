//! Finding room in an address space: the first *gap*, or run of absent pages, that is long enough.
//!
//! To look at every entry would take longer, the more a job has. So a search leaves a [`Summary`] of
//! each page table that it has read through, and a later one passes that table in a single step.

use crate::frames::Summary;
use crate::page::Page;
use crate::space::AddressSpace;
use crate::tables::{ASM, by_segment};
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use zarch::dat::{PAGE, SEGMENT};

/// A search that is under way.
struct Search {
    wanted: usize,
    /// Where the gap begins that the search has come to. All pages from there on have been absent.
    gap_start: usize,
}

impl Search {
    /// Passes the segment at `start` in one step, if its summary shows that the search cannot end there.
    fn skip(&mut self, start: usize, summary: Summary) -> bool {
        let bytes = |pages: u16| usize::from(pages) * PAGE;
        let can_skip = start + bytes(summary.first) - self.gap_start < self.wanted
            && bytes(summary.longest) < self.wanted;
        if can_skip && bytes(summary.last) < SEGMENT {
            self.gap_start = start + SEGMENT - bytes(summary.last);
        }
        can_skip
    }

    /// Looks at each entry, from the page at `start` on, until it has found its gap. If it does not, it
    /// gives a summary of the entries.
    fn scan(&mut self, start: usize, entries: &[AtomicU64]) -> Option<Summary> {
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
                return None;
            } else {
                gap += 1;
                longest = longest.max(gap);
            }
        }
        Some(Summary { first: first.unwrap_or(gap), longest, last: gap })
    }
}

impl AddressSpace {
    /// Finds the first place `within` those addresses for `length` bytes of new pages, with an
    /// absent page left on either side.
    pub(crate) fn find_gap(self, within: Range<usize>, length: usize) -> Option<usize> {
        let mut search = Search { wanted: length + 2 * PAGE, gap_start: within.start };
        for piece in by_segment(within) {
            let mut tables = ASM.obtain();
            let is_found = match tables.page_table(self.0, piece.start) {
                // A segment with no page table is all absent.
                None => piece.end - search.gap_start >= search.wanted,
                Some(table) => {
                    let entries = tables.entries(self.0, &piece);
                    let known = tables.pool.gaps_mut(table.0.as_ptr().addr());
                    let is_whole = piece.len() == SEGMENT;
                    if is_whole && known.is_some_and(|summary| search.skip(piece.start, summary)) {
                        continue;
                    }
                    let summary = search.scan(piece.start, entries);
                    if is_whole {
                        *known = summary.or(*known);
                    }
                    summary.is_none()
                }
            };
            if is_found {
                return Some(search.gap_start + PAGE);
            }
        }
        None
    }
}
