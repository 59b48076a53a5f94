//! MODELLED: a TOD clock for each CPU, as a state and an offset from the emulator's one.

use core::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use logic::cpus::{Cpu, MAX_CPUS, SharedCpuSet};
use logic::policy::Policy;
use zarch::clock;
use zarch::control::{self, Cr0};

/// How far each CPU's clock is ahead of the emulator's.
static OFFSETS: [AtomicI64; MAX_CPUS] = [const { AtomicI64::new(0) }; _];
/// A clock is in the not-set state from power-on until its first SCK.
static SET: SharedCpuSet = SharedCpuSet::new();
static DAMAGED: SharedCpuSet = SharedCpuSet::new();
static SYNC_CHECK_MASKED: AtomicBool = AtomicBool::new(false);

/// What STORE CLOCK (STCK) finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// The clock has been set, and shows this time.
    Running(u64),
    /// It has not been set since power-on.
    NotSet,
    /// It is damaged.
    Error,
}

/// Reads the clock of `cpu`.
pub fn store_clock(cpu: Cpu) -> Reading {
    let (time, state) = clock::store_clock_and_state();
    if state == clock::IN_ERROR {
        Reading::Error
    } else if state == clock::NOT_SET || !SET.contains(cpu) {
        Reading::NotSet
    } else if DAMAGED.contains(cpu) {
        Reading::Error
    } else {
        // It may be stopped, while some CPU sets it. That is no fault, and its value is right.
        Reading::Running(time.wrapping_add_signed(OFFSETS[cpu.index()].load(Relaxed)))
    }
}

/// Executes the real SCK on the calling CPU, with the real sync-control bit on.
///
/// On System/370 the clock would now stand still until the master's carried
/// into `value`. Hercules ignores the bit and moves its one clock, so the
/// master carries at once, and the time of day gains up to a second. If the
/// master has carried already, the clock goes back; see [`monotonic`](crate::clock::monotonic).
pub(super) fn set_clock_in_sync(cpu: Cpu, value: u64) -> bool {
    let normal = control::get::<0>();
    // SAFETY: the bit bears only on SCK.
    unsafe { control::set::<0>(normal | Cr0::TOD_SYNC_CONTROL.bits()) };
    let set = clock::set_clock(value);
    // SAFETY: as it was before.
    unsafe { control::set::<0>(normal) };
    if set {
        OFFSETS[cpu.index()].store(0, Relaxed);
        SET.insert(cpu);
    }
    set
}

/// Whether `cpu` would take the sync-check interruption: its low word differs from the master's.
pub(super) fn sync_check(cpu: Cpu) -> bool {
    OFFSETS[cpu.index()].load(Relaxed) as u32 != 0
        && !SYNC_CHECK_MASKED.load(Relaxed)
        && has_sync_control()
}

/// VS2's predecessors had no hardware to keep clocks in step.
pub(super) fn has_sync_control() -> bool {
    crate::lock::policy() == Policy::Vs2
}

/// Starts the clock of `cpu`, at whatever it shows.
pub(super) fn start(cpu: Cpu) {
    SET.insert(cpu);
}

/// Masks the sync check, so that skew goes unnoticed. It stands for bit 19 of control register 0.
pub fn mask_sync_check(masked: bool) {
    SYNC_CHECK_MASKED.store(masked, Relaxed);
}

/// Moves the clock of `cpu` by so many clock units.
pub fn skew(cpu: Cpu, by: i64) {
    OFFSETS[cpu.index()].fetch_add(by, Relaxed);
}

/// Puts the clock of `cpu` in the error state.
pub fn damage(cpu: Cpu) {
    DAMAGED.insert(cpu);
}

/// Gives `cpu` a sound clock that shows the right time.
pub fn replace(cpu: Cpu) {
    OFFSETS[cpu.index()].store(0, Relaxed);
    DAMAGED.remove(cpu);
    SET.insert(cpu);
}
