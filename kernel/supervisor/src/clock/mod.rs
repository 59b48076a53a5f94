//! Reading the machine's clock, and setting an alarm by it.
//!
//! Nothing here needs a lock or another CPU, so any code may use it. The time that is shown to
//! people needs both, and is in [`time_of_day`](crate::time_of_day).
//!
//! | For | Use |
//! |---|---|
//! | A deadline of the kernel's | [`steady`](fn@steady) |
//! | A deadline of a job's | [`monotonic`] |
//! | A quick stamp | [`hardware`] |

mod steady;

pub use steady::steady;
pub(crate) use steady::{from_tod, open, renew_alarm, set_alarm, to_tod};

use core::sync::atomic::{AtomicU64, Ordering};

/// The latest time that [`never_earlier`] has given, as steady time.
static LATEST: AtomicU64 = AtomicU64::new(0);

/// The emulator's one clock, which the clock comparators follow. For a deadline, use [`steady`].
#[inline]
pub fn hardware() -> u64 {
    zarch::clock::store_clock()
}

/// Steady time as a job sees it. It never goes back, and the time of day is never behind it.
///
/// The emulator's clock does go back, if a CPU is late in setting it. This time then stands still
/// until that clock has caught up. So a wait that is measured by it is never too short.
pub fn monotonic() -> u64 {
    never_earlier(steady())
}

/// Gives `time`, unless somebody has already been told a later one.
pub(crate) fn never_earlier(time: u64) -> u64 {
    let latest_before = LATEST.fetch_max(time, Ordering::AcqRel);
    time.max(latest_before)
}
