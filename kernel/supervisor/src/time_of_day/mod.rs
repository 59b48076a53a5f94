//! One time of day (TOD) for all CPUs.
//!
//! On System/370 each CPU has a TOD clock of its own. A task can move between CPUs at any moment,
//! so if the clocks differed, it could see time go back. VS2 therefore sets them all from one, and
//! the hardware gives a *sync check* if they drift apart. `sync` has that procedure.
//!
//! Hercules has one clock for all CPUs. So the procedure and its instructions are real, but the
//! separate clocks are a [`model`].

pub mod model;
mod sync;

pub use sync::{compare, synchronise};

use crate::dispatch::Work;
use crate::{clock, cpu, disabled, signal, wto};
use logic::cpus::{Cpu, CpuSet, SharedCpuSet};
use logic::name::Name;
use model::Reading;

/// Of the task that sets a clock which has drifted. It is above every job's.
const SYNC_PRIORITY: u8 = 13;

/// The CPUs whose clocks are known to be in step.
static GOOD: SharedCpuSet = SharedCpuSet::new();

/// The time of day. It never goes back, except that it wraps as the TOD clock does.
///
/// A CPU whose own clock cannot be trusted asks another, by an immediate signal. So this is not for
/// a signal's routine, nor for a holder of DISP.
pub fn now() -> u64 {
    let time = disabled(|| own_reading().or_else(borrowed_reading).unwrap_or_else(last_resort));
    // Even good clocks may differ a little.
    clock::to_tod(clock::never_earlier(clock::from_tod(time)))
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
    clock::hardware()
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
