//! Where the instructions of each path go, from the emulator's trace of every instruction.
//!
//! It counts instructions, and not time. To Hercules, one that changes the PSW's mask or signals a
//! CPU is worth dozens of the rest.

use super::kernel::{Kernel, cancel, obey, submit, vary_off_and_on};
use super::stopwatch::Stopwatch;
use crate::emulators::{Event, hercules};
use crate::formats::Program;
use crate::formats::carried::BENCH_JOB;
use anyhow::{Context, Result};
use logic::message::Id;
use object::{Object, ObjectSymbol};
use std::collections::HashMap;
use upper_logic::job::COMMON;

/// The clock is slowed so much, or the traced CPUs would do nothing but serve its ticks.
const SLOWNESS: u32 = 1000;
/// The function that a job calls for each unit of its work.
const MARK: &str = "bench_mark";
/// How the names begin of functions that are on no job's path.
const FOREIGN: [&str; 3] =
    ["supervisor::console::", "supervisor::cpu::watch::", "supervisor::io::"];

/// The instructions that one unit of some work takes, on all CPUs together.
pub struct Profile {
    /// The name of the work's figure, without its first word.
    pub name: &'static str,
    /// Largest first. What was inlined counts under its caller.
    pub functions: Vec<(String, f64)>,
}

/// Work that jobs do.
struct Path<'a> {
    name: &'static str,
    program: &'a [u8],
    arguments: &'static str,
    jobs: usize,
    /// How many units to trace.
    units: usize,
}

impl Profile {
    fn new(name: &'static str, kernel: &Program, addresses: &[u64], units: usize) -> Self {
        let mut counts = HashMap::<&str, usize>::new();
        for &address in addresses {
            let function = kernel.function_at(address);
            *counts.entry(function.map_or("(the program)", |it| &it.name)).or_default() += 1;
        }
        let mut counts: Vec<_> = counts.into_iter().collect();
        counts.sort_by_key(|&(function, count)| (usize::MAX - count, function));
        let for_one = |(function, count): (&str, _)| (function.into(), count as f64 / units as f64);
        Self { name, functions: counts.into_iter().map(for_one).collect() }
    }

    pub fn total(&self) -> f64 {
        self.functions.iter().map(|(_, instructions)| instructions).sum()
    }
}

/// Profiles each path, on two CPUs. `symbols` are those of the kernel.
pub fn take_all(kernel: &Kernel, symbols: &Program) -> Result<Vec<Profile>> {
    let path =
        |name, program, arguments, jobs, units| Path { name, program, arguments, jobs, units };
    let mut paths = vec![
        path("svc", BENCH_JOB, "svc", 1, 100),
        path("switch", BENCH_JOB, "yield 1", 2, 50),
        path("wake", BENCH_JOB, "wake", 1, 20),
        path("post2", BENCH_JOB, "post", 2, 50),
    ];
    if let Some(program) = kernel.pthreads {
        paths.push(path("threads", program, "threads", 1, 10));
        paths.push(path("condvar", program, "condvar", 1, 10));
        paths.push(path("fault", program, "fault", 1, 256));
        paths.push(path("files", program, "files", 1, 8));
    }

    let watch = &mut kernel.boot(2)?;
    watch.machine.controls().log_no_registers()?;
    let mut profiles = Vec::new();
    for path in paths {
        let addresses = trace_jobs(watch, &path, symbols)?;
        profiles.push(Profile::new(path.name, symbols, &addresses, path.units));
    }
    profiles.push(Profile::new("vary", symbols, &trace_vary(watch)?, 1));
    Ok(profiles)
}

/// The address of the mark in `program`.
pub(super) fn mark_in(program: &[u8]) -> Result<u64> {
    let file = object::File::parse(program)?;
    let mark = file.symbol_by_name(MARK).with_context(|| format!("the program has no {MARK}"))?;
    Ok(mark.address())
}

/// The address of each instruction of so many units of work, which lie between calls of the mark.
/// A unit is passed over if it has been mixed with a tick's work or the console's.
fn trace_jobs(watch: &mut Stopwatch, path: &Path, symbols: &Program) -> Result<Vec<u64>> {
    let is_foreign = |&address: &u64| {
        let name = symbols.function_at(address).map_or("", |function| &function.name);
        FOREIGN.iter().any(|start| name.starts_with(start))
    };
    let mark = mark_in(path.program)?;
    watch.forget();
    for _ in 0..path.jobs {
        submit(&mut watch.machine, path.program, &format!("{} marked", path.arguments))?;
        watch.until_message(Id::JobLine)?;
    }

    let mut addresses = Vec::new();
    let mut unit = Vec::new();
    let mut units = 0;
    traced(watch, |watch| {
        watch.until("the work to be traced", |_, event| {
            for address in instructions_in(event) {
                if address == mark {
                    let is_whole = unit.first() == Some(&mark);
                    if is_whole && units < path.units && !unit.iter().any(is_foreign) {
                        addresses.append(&mut unit);
                        units += 1;
                    }
                    unit.clear();
                }
                unit.push(address);
            }
            units == path.units
        })
    })?;
    cancel(&mut watch.machine)?;
    Ok(addresses)
}

/// The address of each instruction while a CPU is varied offline and online.
fn trace_vary(watch: &mut Stopwatch) -> Result<Vec<u64>> {
    let mut addresses = Vec::new();
    let mut answers = 0;
    obey(&mut watch.machine, "D T")?; // the first command after a job has storage to tidy
    traced(watch, |watch| {
        vary_off_and_on(&mut watch.machine)?;
        watch.until("the commands to be traced", |_, event| {
            addresses.extend(instructions_in(event));
            answers += usize::from(matches!(event, Event::Message(said) if said.id == Id::Done));
            answers == 2
        })
    })?;
    Ok(addresses)
}

/// Runs `body` while the emulator logs every instruction.
pub(super) fn traced<T>(
    watch: &mut Stopwatch,
    body: impl FnOnce(&mut Stopwatch) -> Result<T>,
) -> Result<T> {
    watch.machine.controls().slow_clock(SLOWNESS)?;
    watch.forget();
    watch.machine.controls().start_trace(1..COMMON as u64 + 1)?;
    let result = body(watch)?;
    watch.machine.controls().end_trace()?;
    watch.machine.controls().slow_clock(1)?;
    Ok(result)
}

fn instructions_in(event: &Event) -> impl Iterator<Item = u64> {
    let line = if let Event::Emulator(line) = event { line.as_str() } else { "" };
    hercules::traced_instructions(line).map(|(_, address)| address)
}
