//! Lending the jobs storage that the kernel does not need yet.
//!
//! IPL gives a fixed place to every stack and control block that there could be, and to the full
//! trace table. Most of those are never used. So their pages are lent to the paging layer, which
//! fills them with jobs' pages, and moves those elsewhere when the kernel takes a place back. The
//! core image has no jobs, and so lends to nobody.
//!
//! A place is taken back before the kernel records that it uses it, and is lent only after that
//! record is gone. So a CPU that dies in between leaves only storage that nobody uses, and the
//! repair of the borrower's lock lends it again.

use super::{per_unit, stacks};
use crate::lock::{self, Level, SpinLock};
use crate::trace;
use core::ops::Range;

/// Why storage cannot be taken back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Some frames must be freed first, to move the jobs' pages to.
    ForNow,
    /// What the jobs have been given would not fit in the rest.
    ForGood,
}

/// The borrower's frames. To have this is to hold its lock.
pub trait Frames {
    /// Makes these pages the kernel's. Those that are the kernel's already are left as they are.
    fn take_back(&mut self, pages: Range<usize>) -> Result<(), Shortage>;

    /// Lends these pages, apart from any that are lent already.
    fn lend(&mut self, pages: Range<usize>);
}

/// A change in what is lent. It can be cut short and made again.
pub type Change<'a> = &'a mut dyn FnMut(&mut dyn Frames) -> Result<(), Shortage>;

/// Makes a change under the borrower's lock. If that meets a shortage that will pass, and the
/// caller can wait, it waits and makes the change again.
pub type Borrower = fn(Change<'_>) -> Result<(), Shortage>;

static BORROWER: spin::Once<Borrower> = spin::Once::new();

/// Stands for the borrower in a kernel that has none.
struct Nobody;

impl Frames for Nobody {
    fn take_back(&mut self, _: Range<usize>) -> Result<(), Shortage> {
        Ok(())
    }

    fn lend(&mut self, _: Range<usize>) {}
}

/// Names the borrower. For IPL, before the first task.
pub fn lend_to(borrower: Borrower) {
    BORROWER.call_once(|| borrower);
}

/// Makes a change in what is lent.
pub(crate) fn change(change: Change<'_>) -> Result<(), Shortage> {
    static NOBODY: SpinLock<Nobody> = SpinLock::repaired_by(Level::Asm, Nobody, |_| {});
    // The borrower's lock is of this level, so the caller could not obtain it.
    if lock::held().bits() >= Level::Asm.bit().bits() {
        return Err(Shortage::ForNow);
    }
    match BORROWER.get() {
        Some(borrower) => borrower(change),
        None => change(&mut *NOBODY.obtain()),
    }
}

/// Calls `visit` with each place that is not in use. The caller holds the borrower's lock. The
/// borrower takes them all at IPL, and again in its repair.
pub fn for_each_unused(mut visit: impl FnMut(Range<usize>)) {
    stacks::for_each_unused_stack(&mut visit);
    per_unit::for_each_unused_table(&mut visit);
    visit(trace::unused_pages());
}
