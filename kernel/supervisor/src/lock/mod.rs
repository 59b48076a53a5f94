//! SETLOCK: VS2's hierarchy of locks.
//!
//! A uniprocessor kernel guards its data by masking interruptions. That does nothing about a second
//! CPU, so VS2 has locks, of two kinds:
//!
//! - A *spin* lock ([`SpinLock`]) is held by a CPU, disabled. A CPU that wants it loops until it is
//!   free.
//! - A *suspend* lock ([`local`], [`cms`]) is held by a task or an SRB, enabled. One that wants it
//!   gives up its CPU.
//!
//! Each lock has a [`Level`], and locks are obtained only upward, so no two CPUs can each wait for
//! a lock of the other's. Read `spin` first, and then `window` for what a CPU does while it waits.
//!
//! A guard gives access to a lock's data, and releases the lock when it is dropped. But code that
//! abends, or whose CPU dies, drops no guards. So what is held is also on record, for recovery to
//! find: spin locks in the PSA, and suspend locks in their lockwords.

mod policy;
mod spin;
mod suspend;
mod window;
mod with_extras;

pub use logic::lock::{Held, Level, NotObtained, Released, Tested};
pub(crate) use policy::choose_policy;
pub use policy::policy;
pub use spin::{SpinGuard, SpinLock};
pub(crate) use suspend::{CMS, LOCAL};
pub use suspend::{SuspendGuard, cms, local, try_cms, try_local};
pub use window::{LONG_SPIN, Spin};
pub(crate) use with_extras::{enter_handler, leave_handler};

use crate::cpu;
use crate::psa::psa;
use crate::recovery::{Abend, abend};
use crate::trace::{self, Event};
use core::sync::atomic::Ordering::Relaxed;
use logic::cpus::CpuSet;
use spin::RawLock;

/// What a request does if the lock is held by another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// It is refused. It never waits, so its rank is not checked. But a second lock of a class, or
    /// CMS without LOCAL, is still abend 073.
    Conditional,
    /// It waits.
    Unconditional,
}

/// The levels at which the caller holds a lock.
pub fn held() -> Held {
    psa().held() | suspend::held()
}

/// How many requests at `level` have had to wait.
pub fn contention(level: Level) -> u64 {
    let waits_of = |cpu| cpu::inspect_psa(cpu, |psa| psa.waits[level as usize].load(Relaxed));
    CpuSet::ALL.iter().map(waits_of).sum()
}

/// Counts a request that has to wait. The caller is disabled, as the count is in its PSA.
fn note_contention(level: Level, lockword: u64) {
    let waits = &psa().waits[level as usize];
    waits.store(waits.load(Relaxed) + 1, Relaxed);
    trace::detail(|| Event::Contend { level, lockword });
}

/// Abends 073 for a request that is out of order. The trace shows which lock it was for.
#[inline(always)] // so that the abend has the address of the request
fn refuse(level: Level, lockword: u64) -> ! {
    #[cold]
    #[inline(never)]
    fn note(level: Level, lockword: u64) {
        trace::detail(|| Event::Refuse { level, lockword });
    }
    note(level, lockword);
    abend(Abend::LOCK_ORDER)
}

/// After an error: repairs and frees the locks, other than `keep`, that have
/// repair routines. The rest stay held for a recovery routine to see to.
pub(crate) fn repair_all_but(keep: Held) {
    leave_handler();
    spin::free_abandoned(keep, RawLock::has_repair);
    with_extras::free_abandoned();
}

/// After an error: frees every lock other than `keep`.
pub(crate) fn free_all_but(keep: Held) {
    crate::disabled(|| {
        spin::free_abandoned(keep, |_| true);
        with_extras::free_abandoned();
    });
    suspend::free_abandoned(keep);
}
