//! The longest that a job can keep a CPU disabled, in instructions, from the emulator's trace.
//!
//! The machine has one CPU, so none of those instructions is a spin for another's lock.

use super::Figures;
use super::kernel::{Kernel, submit};
use super::profile::{mark_in, traced};
use super::stopwatch::Stopwatch;
use crate::emulators::{Config, Event, hercules};
use crate::formats::carried::LIMITS_JOB;
use crate::formats::{Program, Psw};
use anyhow::{Result, ensure};
use logic::message::{Id, ReturnCode};
use std::collections::HashMap;

/// What the job does, in order.
const DEEDS: [&str; 6] = ["getmain", "freemain", "gap", "enq", "deq", "end"];
/// The subtasks and the megabytes that it has: just within its limits, and a tenth of that. It has
/// four ENQ requests for each subtask.
const SIZES: [(&str, &str); 2] = [("limits", "550 400"), ("tenth", "55 40")];
/// An external or I/O interruption comes in here. So the CPU has just been enabled, even if for no instruction.
const ENTRIES: [&str; 2] = ["zarch_external_or_window", "zarch_io"];

/// The longest run of disabled instructions in one deed.
pub struct Stretch {
    pub deed: &'static str,
    pub size: &'static str,
    pub instructions: usize,
    /// The function that has most of them.
    pub function: String,
}

/// Traces up to `most` instructions of each deed, at each size. `symbols` are those of the kernel.
pub fn measure(
    kernel: &Kernel,
    symbols: &Program,
    most: usize,
    figures: &mut Figures,
) -> Result<Vec<Stretch>> {
    let config = Config { cpus: 1, ipl_cpu: 0, storage: 64, paging: 512, ..kernel.config.clone() };
    let mut stretches = Vec::new();
    for (size, arguments) in SIZES {
        let watch = &mut Stopwatch::boot(&config, kernel.image)?;
        watch.machine.controls().log_no_registers()?;
        submit(&mut watch.machine, LIMITS_JOB, arguments)?;
        for deed in DEEDS {
            watch.machine.wait_for(Id::JobQuestion.as_str())?;
            let (instructions, function) = longest_stretch(&trace_deed(watch, most)?, symbols)?;
            stretches.push(Stretch { deed, size, instructions, function });
        }
        let longest = stretches.iter().filter(|it| it.size == size).map(|it| it.instructions).max();
        figures.add(&format!("vs2mp.disabled_{size}"), vec![longest.unwrap_or(0) as f64]);
    }
    Ok(stretches)
}

/// Lets the job go on, and gives the PSW of each instruction from its mark to its next message.
fn trace_deed(watch: &mut Stopwatch, most: usize) -> Result<Vec<Psw>> {
    // To trace the reply too would take longer than to trace the deed.
    watch.machine.controls().break_at(mark_in(LIMITS_JOB)?)?;
    watch.machine.send("R 0,GO")?;
    watch.machine.await_stop(0)?;
    watch.machine.controls().remove_breakpoints()?;
    // Hercules 3.13 gives no service signal to a CPU that has only been started after a breakpoint.
    if !watch.machine.controls().is_hyperion()? {
        watch.machine.controls().stop(0)?;
        watch.machine.await_stop(0)?;
    }

    let mut psws = Vec::new();
    watch.expects_abend = true;
    traced(watch, |watch| {
        watch.machine.controls().start(0)?;
        watch.until("the deed to be traced", |_, event| match event {
            Event::Emulator(line) => {
                psws.extend(hercules::lone_cpus_psw(line));
                psws.len() >= most
            }
            Event::Message(said) => matches!(said.id, Id::JobLine | Id::JobEnded),
            Event::Wait { .. } => false,
        })
    })?;
    let answer = watch.machine.answer()?;
    ensure!(answer.code == ReturnCode::Ok, "the reply failed: {:?}", answer.messages.last());
    Ok(psws)
}

/// How long the longest stretch is, and the function that has most of it.
fn longest_stretch(psws: &[Psw], kernel: &Program) -> Result<(usize, String)> {
    let entries = [kernel.code_of(ENTRIES[0])?.start, kernel.code_of(ENTRIES[1])?.start];
    let stretches = psws.split(|psw| psw.is_enabled() || entries.contains(&psw.address()));
    let longest = stretches.max_by_key(|stretch| stretch.len()).unwrap_or_default();
    let mut counts = HashMap::<&str, usize>::new();
    for function in longest.iter().filter_map(|psw| kernel.function_at(psw.address())) {
        *counts.entry(&function.name).or_default() += 1;
    }
    let largest = counts.into_iter().max_by_key(|&(function, count)| (count, function));
    Ok((longest.len(), largest.map(|(function, _)| function.to_owned()).unwrap_or_default()))
}
