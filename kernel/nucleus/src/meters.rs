//! SETLOCK and MUTEX: workloads for the benchmarks, which take a free lock over and over.
//!
//! They are not with the demos, which are compiled for size, so that they time the kernel's own code.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use logic::name::Name;
use supervisor::dispatch::{Refusal, Work};
use supervisor::lock::{Level, SpinLock};
use supervisor::operator::Workload;
use supervisor::wto;

/// How many times the lock is taken between two messages.
const BATCH: u64 = 200_000;

/// Takes the kernel's own spin lock.
pub const SETLOCK: Workload = Workload {
    name: Name::new("SETLOCK"),
    summary: "obtains and releases a free spin lock, and counts",
    start: || {
        static LOCK: SpinLock<u64> = SpinLock::new(Level::TpDncb, 0);
        start(SETLOCK.name, &STOPS[0], || *LOCK.obtain() += 1)
    },
    stop: || _ = STOPS[0].fetch_add(1, AcqRel),
    verify: || true,
};

/// Takes a plain spin lock, with no owner and no check of order.
pub const MUTEX: Workload = Workload {
    name: Name::new("MUTEX"),
    summary: "the same with a spin::Mutex, to compare",
    start: || {
        static LOCK: spin::Mutex<u64> = spin::Mutex::new(0);
        // SAFETY: a workload is started only when it is not running, so the last task that used
        // this mutex has gone. It may have left it locked, as a mutex has no owner to recover.
        unsafe { LOCK.force_unlock() };
        start(MUTEX.name, &STOPS[1], || *LOCK.lock() += 1)
    },
    stop: || _ = STOPS[1].fetch_add(1, AcqRel),
    verify: || true,
};

/// How often each has been asked to stop.
static STOPS: [AtomicU64; 2] = [const { AtomicU64::new(0) }; _];

/// Starts a job that does `work` over and over, and says how often, until `stops` changes.
fn start(
    name: Name,
    stops: &'static AtomicU64,
    work: impl Fn() + Copy + Send + 'static,
) -> Result<(), Refusal> {
    let before = stops.load(Acquire);
    Work::task(name).job(name, 2).schedule(move || {
        for batches in (0..).take_while(|_| stops.load(Acquire) == before) {
            wto!(Count, "{name} {}", batches * BATCH);
            for _ in 0..BATCH {
                work();
            }
        }
    })
}
