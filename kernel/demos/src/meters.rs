//! SETLOCK and MUTEX: workloads for the benchmarks, which take a free lock over and over.

use crate::kit::Shared;
use logic::name::Name;
use nucleus::dispatch::{Refusal, Work};
use nucleus::lock::{Level, SpinLock};
use nucleus::operator::Workload;
use nucleus::wto;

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
    stop: || _ = STOPS[0].add(1),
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
    stop: || _ = STOPS[1].add(1),
    verify: || true,
};

/// How often each has been asked to stop.
static STOPS: [Shared; 2] = [const { Shared::new() }; _];

/// Starts a job that does `work` over and over, and says how often, until `stops` changes.
fn start(
    name: Name,
    stops: &'static Shared,
    work: impl Fn() + Copy + Send + 'static,
) -> Result<(), Refusal> {
    let before = stops.get();
    Work::task(name).job(name, 2).schedule(move || {
        for batches in (0..).take_while(|_| stops.get() == before) {
            wto!(Count, "{name} {}", batches * BATCH);
            for _ in 0..BATCH {
                work();
            }
        }
    })
}
