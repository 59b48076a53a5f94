//! Dividing up, at IPL, the storage that the kernel has not taken for itself.

use crate::borrowing;
use crate::frames::{FrameUse, Pool};
use crate::keys::{KERNEL_KEY, set_keys};
use crate::page::{Page, ZEROS};
use crate::slots::SLOTS_PER_WORD;
use crate::tables::ASM;
use core::ops::Range;
use supervisor::storage::{self, loan, reserve};
use upper_logic::job::REAL_AREA;
use upper_logic::svc;
use zarch::dat::{PAGE, PageTable, SEGMENT};
use zarch::key::{self, Bits};
use zarch::{boot, lowcore};

/// The kernel uses up to a gigabyte of a paging volume.
const MOST_SLOTS: usize = (1 << 30) / PAGE;
/// The operation code of SUPERVISOR CALL (SVC), by which a program calls the kernel.
const SVC: u8 = 0x0A;

/// The page table of the *common area*: the last segment, which is the same in every address space.
pub static COMMON_TABLE: PageTable = PageTable::zeroed();

/// Gives all the storage that is left to the jobs. IPL calls it once, and can reserve nothing after it.
pub fn open() {
    make_common_area();

    let mut tables = ASM.obtain();
    let uses = reserve(storage::usable() / PAGE, || FrameUse::Reserved);
    let slot_bits = reserve(MOST_SLOTS / SLOTS_PER_WORD, || 0);
    tables.pool = Pool::new(uses, slot_bits);

    let rest = storage::take_the_rest();
    let real_area = place_real_area(&rest);
    // V=R jobs have all of that area mapped, so each of its frames must always be protected.
    set_keys(real_area.clone(), KERNEL_KEY);
    tables.pool.set_own(rest, &real_area);
    tables.real_area = real_area;
    // No job runs before IPL has left its stack.
    tables.pool.add_unlisted(lowcore::SIZE..boot::read_only().start);
    tables.borrow_all_unused();
    tables.pool.rebuild_free_list();
    loan::lend_to(borrowing::change);
}

/// Makes the common area's two pages. Any job can read the first, which has the instruction that
/// a task's program returns to, and which ends the task. Only key 0 can read the second.
fn make_common_area() {
    let pages = reserve(2, || ZEROS);
    pages[0][..2].copy_from_slice(&[SVC, svc::EXIT]);
    let public = pages[0].as_ptr().addr();
    let private = pages[1].as_ptr().addr();
    key::set(public, KERNEL_KEY, Bits::empty());
    key::set(private, KERNEL_KEY, Bits::FETCH_PROTECTED);
    COMMON_TABLE.fill(|offset| {
        let page = match offset / PAGE {
            0 => Page::Shared(public),
            1 => Page::Shared(private),
            _ => Page::Absent,
        };
        page.encode()
    });
}

/// Chooses the part of `rest` where V=R jobs may run. A machine that does not reach the usual
/// place gets one segment, if that leaves as much again for the pool, and otherwise gets none.
fn place_real_area(rest: &Range<usize>) -> Range<usize> {
    if rest.end >= REAL_AREA.end {
        REAL_AREA
    } else if rest.end >= rest.start + 2 * SEGMENT {
        let start = rest.start.next_multiple_of(SEGMENT);
        start..start + SEGMENT
    } else {
        rest.end..rest.end
    }
}
