//! The units' stacks, which the kernel has only while it needs them.
//!
//! Each slot for a unit has a fixed place for its stack, at the top of storage. While the slot has
//! no stack, that place is [lent](crate::dispatch::loan) to the jobs. A few free slots keep theirs,
//! as *spares*. So creating a unit seldom has to get storage, and code that cannot wait for
//! storage can still create one.

use super::loan::{self, Frames, Shortage};
use super::{per_unit, with_queues};
use crate::storage::{self, LEAST_BYTES};
use core::ops::Range;
use logic::dispatch::{MAX_UNITS, UnitId};
use zarch::dat;
use zarch::stack::{Stack, Top};

type UnitStack = Stack<{ 20 << 10 }>;

/// How many pages a unit's stack takes, with its guard page.
pub const STACK_PAGES: usize = size_of::<UnitStack>() / dat::PAGE;

/// A machine of 4 MB has this many units, and a larger one has another for each so many bytes.
const UNITS_IN_4_MB: usize = 64;
const STORAGE_PER_UNIT: usize = 56 << 10;
/// Enough for the control blocks of a unit of the core.
const CONTROL_BYTES: usize = 1 << 10;

/// How many spares there are to be after a unit has been created, and the most that are kept.
pub(super) const FEWEST_SPARES: usize = 2;
const MOST_SPARES: usize = 4;

static STACKS: spin::Once<&'static [UnitStack]> = spin::Once::new();

/// Decides how many units there can be, and gives each a place for its stack. For IPL.
pub(super) fn open() {
    let count = match storage::usable().checked_sub(LEAST_BYTES) {
        Some(more) => MAX_UNITS.min(UNITS_IN_4_MB + more / STORAGE_PER_UNIT),
        // Only the core runs in less. It has as many as fit.
        None => UNITS_IN_4_MB.min(storage::unreserved() / (size_of::<UnitStack>() + CONTROL_BYTES)),
    };
    // SAFETY: the storage is set aside for good, any bytes are a valid stack, and a `Stack` gives
    // out only addresses, so it does not matter that jobs use the places meanwhile.
    STACKS
        .call_once(|| unsafe { core::slice::from_raw_parts(storage::reserve_high(count), count) });
    with_queues(|queues| {
        queues.set_capacity(count);
        queues.start_without_stacks();
    });
}

/// How many tasks and SRBs there can be.
pub fn capacity() -> usize {
    STACKS.get().map_or(0, |stacks| stacks.len())
}

/// The first slots have the highest places, since the jobs fill storage from below.
fn stack_of(id: UnitId) -> &'static UnitStack {
    &STACKS.get().expect("IPL gives the stacks their places")[capacity() - 1 - id.index()]
}

/// Where the stack of a unit begins.
pub(super) fn top(id: UnitId) -> Top {
    stack_of(id).top()
}

/// Sees that there is a stack for a new unit, with spares to follow, and tells whether there is.
/// A task that holds no lock may wait here for the pager.
pub fn stock_stacks() -> bool {
    loop {
        let (spares, room) = with_queues(|queues| (queues.spare_stacks(), queues.room()));
        if spares > FEWEST_SPARES {
            return true;
        }
        if spares == room || loan::change(&mut add_stack).is_err() {
            return false;
        }
    }
}

/// Gives one more slot its stack, and its control blocks if it has never had a stack before.
fn add_stack(frames: &mut dyn Frames) -> Result<(), Shortage> {
    let first = with_queues(|queues| queues.ids_without_stack().next());
    let id = first.ok_or(Shortage::ForGood)?;
    per_unit::make_entries(id, frames)?;
    frames.take_back(stack_of(id).range())?;
    storage::make_guard(stack_of(id).guard_page());
    dat::purge_all_tlbs(); // a CPU may remember the guard page from when it held a job's page
    with_queues(|queues| queues.add_stack(id));
    Ok(())
}

/// Lends the jobs the stacks of units that have ended, but for a few spares.
pub(crate) fn trim_stacks() {
    let mut lend_one = |frames: &mut dyn Frames| {
        lend_spare_stack(frames);
        Ok(())
    };
    let has_too_many = || with_queues(|queues| queues.spare_stacks()) > MOST_SPARES;
    while has_too_many() && loan::change(&mut lend_one).is_ok() {}
}

/// Lends one such stack, and tells whether there was one. The borrower calls it when it runs short.
pub fn lend_spare_stack(frames: &mut dyn Frames) -> bool {
    let spare = with_queues(|queues| queues.remove_spare_stack(MOST_SPARES));
    spare.map(|id| frames.lend(vacate(id))).is_some()
}

/// Calls `visit` with the place of each stack that no slot has. For the holder of the borrower's
/// lock, which keeps the set of those from changing.
pub(super) fn for_each_unused_stack(visit: &mut impl FnMut(Range<usize>)) {
    with_queues(|queues| {
        for id in queues.ids_without_stack() {
            visit(vacate(id));
        }
    });
}

/// Makes the place of a stack ordinary storage, with no guard page, and returns its addresses.
fn vacate(id: UnitId) -> Range<usize> {
    storage::remove_guard(stack_of(id).guard_page());
    stack_of(id).range()
}
