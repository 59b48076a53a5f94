//! SETLOCK: VS2's hierarchy of spin and suspend locks.
//!
//! A guard gives access to a lock's data, and releases it. Code ended by an
//! abend drops no guards, so what is held is also on record: spin locks in the
//! PSA, suspend locks in their lockwords.

pub(crate) mod policy;
mod spin;
mod suspend;
mod window;

pub use logic::lock::{Held, Level, NotObtained, Released, Tested};
pub use policy::policy;
pub(crate) use spin::RawLock;
pub use spin::{SpinGuard, SpinLock};
pub use suspend::{CMS, LOCAL};
pub use suspend::{SuspendGuard, cms, local, try_cms, try_local};
pub use window::{LONG_SPIN, Spin};

use crate::psa::{self, psa};
use core::sync::atomic::Ordering::Relaxed;
use logic::cpus::CpuSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Never waits, so it cannot deadlock and its order is not checked.
    Conditional,
    Unconditional,
}

/// The levels at which the caller holds a lock.
pub fn held() -> Held {
    psa().held() | suspend::held()
}

/// How many requests at `level` have had to wait.
pub fn contention(level: Level) -> u64 {
    let of = |cpu| psa::inspect(cpu, |psa| psa.waits[level as usize].load(Relaxed));
    CpuSet::ALL.iter().map(of).sum()
}

/// The caller is disabled.
fn note_contention(level: Level, lockword: u64) {
    let waits = &psa().waits[level as usize];
    waits.store(waits.load(Relaxed) + 1, Relaxed);
    crate::trace::detail(|| crate::trace::Event::Contend { level, lockword });
}

/// After an error: repairs and frees the locks, other than `keep`, that have
/// repair routines. The rest stay held for a recovery routine to see to.
pub(crate) fn repair_all_but(keep: Held) {
    policy::leave_supervisor();
    spin::free_abandoned(keep, RawLock::has_repair);
}

/// After an error: frees every lock other than `keep`.
pub(crate) fn free_all_but(keep: Held) {
    crate::disabled(|| spin::free_abandoned(keep, |_| true));
    suspend::free_abandoned(keep);
}
