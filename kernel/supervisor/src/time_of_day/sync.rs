//! VS2's synchronisation of the clocks: test each, set those that are out, and test again.
//!
//! No instruction reads two CPUs' clocks at once. So a clock is tested by reading it between two
//! readings of a good one, the *master*: its own reading must lie between those.
//!
//! Nor can a program set a clock exactly, as its instructions take time. So the hardware helps.
//! With *sync control* on, a clock that is set stands still, until the master's low word carries
//! into its high one. That happens about once a second, and the value of that moment is known
//! beforehand.

use super::model::{self, Reading};
use super::{GOOD, good, run_on};
use crate::recovery::Step;
use crate::trace::{self, Event};
use crate::{cpu, wto, wto_once};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use logic::cpus::{Cpu, CpuSet, MAX_CPUS};
use logic::tod::{self, Comparison};

/// How many times a clock is set before it is given up. A test that cannot tell, because the master
/// carried in the middle of it, is also made up to this many times.
const TRIES: usize = 5;

/// For each clock that is being set, the [`Comparison`] that found it wrong. That is kept until the
/// operator has been told, so that a task that starts again still tells them. Zero is `InSync`.
static UNTOLD: [AtomicU64; MAX_CPUS] = [const { AtomicU64::new(0) }; _];

/// Why a clock could not be read.
pub(super) enum NoReading {
    /// Its CPU did not answer the signal.
    NoAnswer,
    /// It has not been set, or is damaged.
    NotRunning,
}

/// Brings the clocks of `cpus` into step with a good one, and reports what it did.
pub fn synchronise(cpus: CpuSet) {
    // If no clock is good, this makes one so.
    super::now();
    let mut found = [Comparison::InSync; MAX_CPUS];
    let mut out = cpus;
    for tries_left in (0..=TRIES).rev() {
        // Test those that are not yet known to be in step.
        for cpu in out.iter() {
            found[cpu.index()] = compare(cpu);
            if found[cpu.index()] != Comparison::InSync {
                GOOD.remove(cpu);
                continue;
            }
            out = out.without(cpu);
            report_setting(cpu);
            GOOD.insert(cpu);
        }
        if tries_left == 0 {
            break;
        }

        // Set those that are out. No answer may mean only that the master failed during the test.
        let has_answered = |cpu: &Cpu| found[cpu.index()] != Comparison::NoAnswer;
        let to_set: CpuSet = out.iter().filter(has_answered).collect();
        for cpu in to_set.iter() {
            UNTOLD[cpu.index()].store(found[cpu.index()] as u64, Relaxed);
        }
        if model::has_sync_control() {
            set(to_set);
        } else {
            for cpu in to_set.iter() {
                let _ = align_by_program(cpu);
            }
        }
    }
    out.iter().for_each(forget_setting);
    for cpu in out.and(cpu::online()).iter() {
        wto!(
            NoClockSync,
            "the clock of {cpu} stays {}; time is served from another",
            found[cpu.index()]
        );
    }
}

/// Tells the operator that the clock of `cpu` has been set, if it has.
fn report_setting(cpu: Cpu) {
    let untold = &UNTOLD[cpu.index()];
    let before = Comparison::from_code(untold.load(Relaxed)).unwrap_or(Comparison::InSync);
    if before == Comparison::InSync {
        return;
    }
    let means = if model::has_sync_control() { "SCK under sync control" } else { "a program" };
    let told = Step::storing(untold, 0);
    wto_once!(told, ClockSet, "the clock of {cpu} was {before} (modelled); {means} has set it");
}

/// Drops the news that the clock of `cpu` is being set, when nothing has come of that.
pub(super) fn forget_setting(cpu: Cpu) {
    UNTOLD[cpu.index()].store(0, Relaxed);
}

/// Tests the clock of `cpu` against a good one.
pub fn compare(cpu: Cpu) -> Comparison {
    let Some(master) = good().without(cpu).first().or(good().first()) else {
        return Comparison::NoAnswer;
    };
    for _ in 0..TRIES {
        match compare_once(cpu, master) {
            Ok(Comparison::TooSlow) => {}
            Ok(result) => return result,
            Err(NoReading::NotRunning) => return Comparison::NotSet,
            Err(NoReading::NoAnswer) => return Comparison::NoAnswer,
        }
    }
    Comparison::TooSlow
}

/// One test. It fails if either clock cannot be read.
fn compare_once(cpu: Cpu, master: Cpu) -> Result<Comparison, NoReading> {
    let before = read(master)?;
    let own = read(cpu)?;
    let after = read(master)?;
    Ok(Comparison::of(before, own, after, model::sync_check(cpu)))
}

/// Has each of `cpus` set its clock, under sync control, to the value that the master's will have
/// at its next carry.
fn set(cpus: CpuSet) {
    let set_own = |value| {
        trace::record(Event::SetClock { value });
        model::set_clock_in_sync(cpu::id(), value).into()
    };
    if !cpus.is_empty()
        && let Some(master) = super::borrowed_reading()
    {
        for cpu in cpus.iter() {
            run_on(cpu, set_own, tod::next_carry(master));
        }
    }
}

/// Sets a clock as VS2's predecessors did, with no help from the hardware. It is read between two
/// readings of the master, and moved by its distance from their midpoint.
fn align_by_program(cpu: Cpu) -> Result<(), NoReading> {
    let master = good().without(cpu).first().ok_or(NoReading::NoAnswer)?;
    model::start(cpu);
    let before = read(master)?;
    let own = read(cpu)?;
    let after = read(master)?;
    let middle = before.wrapping_add(after.wrapping_sub(before) / 2);
    model::skew(cpu, middle.wrapping_sub(own) as i64);
    Ok(())
}

/// Reads the clock of `cpu`, on that CPU.
pub(super) fn read(cpu: Cpu) -> Result<u64, NoReading> {
    // A signal's routine returns one number, so zero stands for no reading.
    let read_own = |_| match model::store_clock(cpu::id()) {
        Reading::Running(time) => time,
        _ => 0,
    };
    match run_on(cpu, read_own, 0) {
        None => Err(NoReading::NoAnswer),
        Some(0) => Err(NoReading::NotRunning),
        Some(time) => Ok(time),
    }
}
