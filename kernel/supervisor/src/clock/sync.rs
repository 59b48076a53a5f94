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

/// How often a clock is set before it is given up, and how often a test is made if it is too slow
/// to tell.
const TRIES: usize = 5;

/// What was wrong with each clock that is being set, until the operator has been told. It is in
/// storage so that a task that starts again still tells of it. Zero is [`Comparison::InSync`].
static UNTOLD: [AtomicU64; MAX_CPUS] = [const { AtomicU64::new(0) }; _];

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
            Ok(result) | Err(result) => return result,
        }
    }
    Comparison::TooSlow
}

/// One test. It fails if either clock cannot be read.
fn compare_once(cpu: Cpu, master: Cpu) -> Result<Comparison, Comparison> {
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

/// As the predecessors did: corrects a clock by its distance from the middle of two good readings.
fn align_by_program(cpu: Cpu) -> Result<(), Comparison> {
    let master = good().without(cpu).first().ok_or(Comparison::NoAnswer)?;
    model::start(cpu);
    let before = read(master)?;
    let own = read(cpu)?;
    let after = read(master)?;
    let middle = before.wrapping_add(after.wrapping_sub(before) / 2);
    model::skew(cpu, middle.wrapping_sub(own) as i64);
    Ok(())
}

/// Reads the clock of `cpu`, on that CPU.
pub(super) fn read(cpu: Cpu) -> Result<u64, Comparison> {
    // A signal's routine returns one number, so zero stands for no reading.
    let read_own = |_| match model::store_clock(cpu::id()) {
        Reading::Running(time) => time,
        _ => 0,
    };
    match run_on(cpu, read_own, 0) {
        None => Err(Comparison::NoAnswer),
        Some(0) => Err(Comparison::NotSet),
        Some(time) => Ok(time),
    }
}
