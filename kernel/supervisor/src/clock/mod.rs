//! One time of day for all CPUs.
//!
//! On System/370 each CPU has its own clock. Hercules has one for all, so the
//! procedures here are real but the separate clocks are a [`model`].

pub mod model;
mod steady;
mod sync;

pub use steady::steady;
pub(crate) use steady::{open, renew_alarm, set_alarm};
pub use sync::{compare, synchronise};

use crate::dispatch::Work;
use crate::{cpu, disabled, signal, wto};
use core::sync::atomic::{AtomicU64, Ordering};
use logic::cpus::{Cpu, CpuSet, SharedCpuSet};
use logic::name::Name;
use model::Reading;

/// The CPUs whose clocks are known to be in step.
static GOOD: SharedCpuSet = SharedCpuSet::new();
/// The latest time that anyone has been told, as steady time.
static LATEST: AtomicU64 = AtomicU64::new(0);

/// The time of day, which never goes back, but wraps as the TOD clock does. A CPU whose own
/// clock cannot be trusted asks one whose clock can. Not for a signal routine, nor under DISP.
pub fn now() -> u64 {
    let time = disabled(|| own_reading().or_else(borrowed_reading).unwrap_or_else(last_resort));
    let time = steady::from_tod(time);
    steady::to_tod(LATEST.fetch_max(time, Ordering::AcqRel).max(time))
}

/// The emulator's one clock, which the clock comparators follow. For a deadline, use [`steady`].
#[inline]
pub fn hardware() -> u64 {
    zarch::clock::store_clock().unwrap_or(0)
}

/// The online CPUs whose clocks are in step.
pub fn good() -> CpuSet {
    GOOD.get().and(cpu::online())
}

pub(crate) fn take_as_master(cpu: Cpu) {
    model::replace(cpu);
    GOOD.insert(cpu);
}

pub(crate) fn distrust(cpu: Cpu) {
    GOOD.remove(cpu);
}

fn own_reading() -> Option<u64> {
    let me = cpu::id();
    if !GOOD.contains(me) {
        return None;
    }
    match model::store_clock(me) {
        Reading::Running(time) if !model::sync_check(me) => return Some(time),
        _ if !GOOD.remove(me) => {}
        Reading::Running(_) => {
            wto!(
                ClockSkew,
                "{me} has a TOD sync check (modelled), and uses another clock until its own is set"
            );
            let mend = Work::task(Name::new("TODSYNC")).job(Name::new("TODSYNC"), 13).restartable();
            if let Err(why) = mend.schedule(move || synchronise(CpuSet::only(me))) {
                wto!(NoClockSync, "the clock of {me} cannot be set: {why}");
            }
        }
        _ => wto!(
            ClockDamaged,
            "the clock of {me} is damaged (modelled); time is served from another"
        ),
    }
    None
}

fn borrowed_reading() -> Option<u64> {
    good().iter().find_map(|lender| sync::read(lender).ok())
}

/// Every good clock has gone with its CPU. VS2 would ask the operator for the
/// time; here the emulator's clock stands in for the answer.
fn last_resort() -> u64 {
    if good().is_empty() && !cpu::is_orphan() {
        take_as_master(cpu::id());
        wto!(ClockSet, "no good clock is left, so that of {} is set afresh (modelled)", cpu::id());
    }
    hardware()
}

/// Runs `routine` on `cpu`, which may be this one.
fn on(cpu: Cpu, routine: signal::Routine, parameter: u64) -> Option<u64> {
    disabled(|| {
        if cpu == cpu::id() {
            Some(routine(parameter))
        } else {
            signal::serial(cpu, routine, parameter).ok()
        }
    })
}
