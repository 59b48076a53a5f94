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
        start(SETLOCK.name, &STOPS[0], || {}, || *LOCK.obtain() += 1)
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
        // A mutex has no owner to recover, so a task that was cancelled or lost may have left it locked.
        // SAFETY: only the workload's one task uses this mutex, and it does this before it takes it.
        let unlock = || unsafe { LOCK.force_unlock() };
        start(MUTEX.name, &STOPS[1], unlock, || *LOCK.lock() += 1)
    },
    stop: || _ = STOPS[1].fetch_add(1, AcqRel),
    verify: || true,
};

/// How often each has been asked to stop.
static STOPS: [AtomicU64; 2] = [const { AtomicU64::new(0) }; _];

/// Starts a job that does `work` over and over, and says how often, until `stops` changes.
/// It calls `prepare` first. If its CPU is lost, it starts again from there.
fn start(
    name: Name,
    stops: &'static AtomicU64,
    prepare: fn(),
    work: impl Fn() + Copy + Send + 'static,
) -> Result<(), Refusal> {
    let before = stops.load(Acquire);
    Work::task(name).job(name, 2).restartable().schedule(move || {
        prepare();
        for batches in (0..).take_while(|_| stops.load(Acquire) == before) {
            wto!(Count, "{name} {}", batches * BATCH);
            for _ in 0..BATCH {
                work();
            }
        }
    })
}
