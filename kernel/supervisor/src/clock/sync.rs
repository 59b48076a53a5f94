//! VS2's synchronisation of the clocks: test each, set those that are out, test again.

use super::model::{self, Reading};
use super::{GOOD, good, on};
use crate::trace::{self, Event};
use crate::{cpu, wto};
use logic::cpus::{Cpu, CpuSet};
use logic::tod::{self, Comparison};

const TRIES: usize = 5;

/// Brings the clocks of `cpus` into step with a good one, and reports what it did.
pub fn synchronise(cpus: CpuSet) {
    // If no clock is good, this makes one so.
    super::now();
    let mut found = [Comparison::InSync; logic::cpus::MAX_CPUS];
    let (mut out, mut were_set) = (cpus, CpuSet::NONE);
    for tries_left in (0..=TRIES).rev() {
        for cpu in out.iter() {
            let was = core::mem::replace(&mut found[cpu.index()], compare(cpu));
            if found[cpu.index()] != Comparison::InSync {
                GOOD.remove(cpu);
                continue;
            }
            out = out.without(cpu);
            GOOD.insert(cpu);
            if were_set.contains(cpu) {
                let means =
                    if model::has_sync_control() { "SCK under sync control" } else { "a program" };
                wto!(ClockSet, "the clock of {cpu} was {was} (modelled); {means} has set it");
            }
        }
        // No answer may mean only that the master failed during the test.
        were_set = out.iter().filter(|cpu| found[cpu.index()] != Comparison::NoAnswer).collect();
        match tries_left {
            0 => {}
            _ if model::has_sync_control() => set(were_set),
            _ => were_set.iter().for_each(|cpu| _ = align_by_program(cpu)),
        }
    }
    for cpu in out.and(cpu::online()).iter() {
        wto!(
            NoClockSync,
            "the clock of {cpu} stays {}; time is served from another",
            found[cpu.index()]
        );
    }
}

/// Tests the clock of `cpu` against a good one.
pub fn compare(cpu: Cpu) -> Comparison {
    let Some(master) = good().without(cpu).first().or(good().first()) else {
        return Comparison::NoAnswer;
    };
    let once =
        || Ok(Comparison::of(read(master)?, read(cpu)?, read(master)?, model::sync_check(cpu)));
    let mut results = (0..TRIES).map(|_| once().unwrap_or_else(|failure| failure));
    results.find(|&result| result != Comparison::TooSlow).unwrap_or(Comparison::TooSlow)
}

/// Has each of `cpus` set its clock to the value that the master's will have at its next carry.
fn set(cpus: CpuSet) {
    let set_own = |value| {
        trace::record(Event::SetClock { value });
        model::set_clock_in_sync(cpu::id(), value).into()
    };
    if !cpus.is_empty()
        && let Some(master) = super::borrowed_reading()
    {
        cpus.iter().for_each(|cpu| _ = on(cpu, set_own, tod::next_carry(master)));
    }
}

/// As the predecessors did: corrects a clock by its distance from the middle of two good readings.
fn align_by_program(cpu: Cpu) -> Result<(), Comparison> {
    let master = good().without(cpu).first().ok_or(Comparison::NoAnswer)?;
    model::start(cpu);
    let (before, own, after) = (read(master)?, read(cpu)?, read(master)?);
    let middle = before.wrapping_add(after.wrapping_sub(before) / 2);
    model::skew(cpu, middle.wrapping_sub(own) as i64);
    Ok(())
}

pub(super) fn read(cpu: Cpu) -> Result<u64, Comparison> {
    let read_own = |_| match model::store_clock(cpu::id()) {
        Reading::Running(time) => time,
        _ => 0,
    };
    match on(cpu, read_own, 0) {
        None => Err(Comparison::NoAnswer),
        Some(0) => Err(Comparison::NotSet),
        Some(time) => Ok(time),
    }
}
