//! One time of day (TOD) for all CPUs.
//!
//! On System/370 each CPU has a TOD clock of its own. A task can move between CPUs at any moment,
//! so if the clocks differed, it could see time go back. VS2 therefore sets them all from one, and
//! the hardware gives a *sync check* if they drift apart. `sync` has that procedure.
//!
//! Hercules has one clock for all CPUs. So the procedure and its instructions are real, but the
//! separate clocks are a [`model`].
//!
//! | For | Use |
//! |---|---|
//! | The time, to show or to record | [`now`] |
//! | A deadline of the kernel's | [`steady`](fn@steady) |
//! | A deadline of a job's | [`monotonic`] |
//! | A quick stamp, where no signal can be sent | [`hardware`] |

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

/// Of the task that sets a clock which has drifted. It is above every job's.
const SYNC_PRIORITY: u8 = 13;

/// The CPUs whose clocks are known to be in step.
static GOOD: SharedCpuSet = SharedCpuSet::new();
/// The latest time that [`now`] or [`monotonic`] has given, as steady time.
static LATEST: AtomicU64 = AtomicU64::new(0);

/// The time of day. It never goes back, except that it wraps as the TOD clock does.
///
/// A CPU whose own clock cannot be trusted asks another, by an immediate signal. So this is not for
/// a signal's routine, nor for a holder of DISP.
pub fn now() -> u64 {
    let time = disabled(|| own_reading().or_else(borrowed_reading).unwrap_or_else(last_resort));
    // Even good clocks may differ a little.
    steady::to_tod(never_earlier(steady::from_tod(time)))
}

/// Steady time as a job sees it. It never goes back, and [`now`] is never behind it.
///
/// The emulator's clock does go back, if a CPU is late in setting it. This time then stands still
/// until that clock has caught up. So a wait that is measured by it is never too short by [`now`].
pub fn monotonic() -> u64 {
    never_earlier(steady())
}

/// Gives `time`, unless somebody has already been told a later one.
fn never_earlier(time: u64) -> u64 {
    let latest_before = LATEST.fetch_max(time, Ordering::AcqRel);
    time.max(latest_before)
}

/// The emulator's one clock, which the clock comparators follow. For a deadline, use [`steady`].
#[inline]
pub fn hardware() -> u64 {
    zarch::clock::store_clock()
}

/// The online CPUs whose clocks are in step.
pub fn good() -> CpuSet {
    GOOD.get().and(cpu::online())
}

/// Takes the clock of `cpu` as right, without a test.
pub(crate) fn take_as_master(cpu: Cpu) {
    sync::forget_setting(cpu);
    model::replace(cpu);
    GOOD.insert(cpu);
}

/// Stops using the clock of `cpu`, until it has been tested.
pub(crate) fn distrust(cpu: Cpu) {
    GOOD.remove(cpu);
}

/// Reads this CPU's clock, unless something is wrong with it.
fn own_reading() -> Option<u64> {
    let me = cpu::id();
    if !GOOD.contains(me) {
        return None;
    }
    let reading = model::store_clock(me);
    if let Reading::Running(time) = reading
        && !model::sync_check(me)
    {
        return Some(time);
    }
    // It has just gone wrong. Whoever takes it out of the set is the one to say so.
    if GOOD.remove(me) {
        report_bad_clock(me, reading);
    }
    None
}

/// Tells the operator of a clock that has gone wrong. One that still runs gets a task to set it.
#[inline(never)] // so that the stepper can stop here
fn report_bad_clock(cpu: Cpu, reading: Reading) {
    if !matches!(reading, Reading::Running(_)) {
        wto!(ClockDamaged, "the clock of {cpu} is damaged (modelled); time is served from another");
        return;
    }
    wto!(
        ClockSkew,
        "{cpu} has a TOD sync check (modelled), and uses another clock until its own is set"
    );
    let name = Name::new("TODSYNC");
    let task = Work::task(name).job(name, SYNC_PRIORITY).restartable();
    if let Err(why) = task.schedule(move || synchronise(CpuSet::only(cpu))) {
        wto!(NoClockSync, "the clock of {cpu} cannot be set: {why}");
    }
}

/// Reads the clock of the first CPU that has a good one and answers.
#[inline(always)] // so that the stepper can tell its callers apart
fn borrowed_reading() -> Option<u64> {
    good().iter().find_map(|lender| sync::read(lender).ok())
}

/// No CPU with a good clock has answered. If none is left, VS2 would ask the operator for the time;
/// here the emulator's clock stands in for the answer.
fn last_resort() -> u64 {
    if good().is_empty() && !cpu::is_orphan() {
        take_as_master(cpu::id());
        wto!(ClockSet, "no good clock is left, so that of {} is set afresh (modelled)", cpu::id());
    }
    hardware()
}

/// Runs `routine` on `cpu`, which may be this one.
fn run_on(cpu: Cpu, routine: signal::Routine, parameter: u64) -> Option<u64> {
    disabled(|| {
        if cpu == cpu::id() {
            Some(routine(parameter))
        } else {
            signal::serial(cpu, routine, parameter).ok()
        }
    })
}
