//! Chooses the instructions to fail a CPU at, and makes a trial at each.

use super::command::Options;
use super::report::Results;
use super::{Sweep, Verdict};
use crate::emulators::Config;
use crate::features::console::screen::progress_bar;
use crate::features::stress::Fate;
use crate::features::stress::workload::Step;
use crate::formats::Program;
use anyhow::{Result, ensure};
use std::collections::BTreeSet;
use std::time::Duration;

/// Sweeps every workload that the options choose.
pub fn sweep(
    config: &Config,
    program: &Program,
    options: &Options,
    verbose: bool,
) -> Result<Results> {
    let linger = Duration::from_millis(options.linger);
    let mut random = fastrand::Rng::with_seed(options.seed);
    let mut results = Results::new();
    let mut traced = BTreeSet::new();
    for workload in options.workloads() {
        let mut sweep = options.prepare(config, program, workload)?;
        eprintln!("Tracing the {} workload, to find its instructions.", workload.name);
        let targets = choose_targets(&sweep, options, &results, &mut random)?;
        eprintln!("Failing a CPU at {} of them.", targets.len());

        let bar = progress_bar(targets.len() as u64, workload.name);
        for (address, step) in targets {
            traced.insert(address);
            for fate in options.fates() {
                let verdict = sweep.strike(address, step, fate, linger)?;
                match verdict {
                    Verdict::NotReached => break,
                    Verdict::Survived => {}
                    _ => bar.suspend(|| print_trial(&sweep, address, fate, &verdict, verbose)),
                }
                // A later workload's success does not undo an earlier one's failure.
                let earlier = results.get(&(address, fate));
                if earlier.is_none_or(|earlier| *earlier == Verdict::Survived) {
                    results.insert((address, fate), verdict);
                }
            }
            bar.inc(1);
        }
        bar.finish_and_clear();
        print_remarks(&sweep);
    }

    let was_reached = |address| options.fates().any(|fate| results.contains_key(&(address, fate)));
    let missed = traced.iter().filter(|&&address| !was_reached(address)).count();
    println!("{} instructions were traced; no CPU came back to {missed} of them.", traced.len());
    Ok(results)
}

/// The workload's instructions that the options choose, and that no earlier workload has covered.
fn choose_targets(
    sweep: &Sweep,
    options: &Options,
    results: &Results,
    random: &mut fastrand::Rng,
) -> Result<Vec<(u64, Step)>> {
    let mut targets = Vec::new();
    for (address, step) in sweep.survey()? {
        let Some(function) = sweep.program.function_at(address) else { continue };
        let is_chosen = options.function.as_ref().is_none_or(|text| function.has_in_name(text));
        let is_covered = options.fates().all(|fate| results.contains_key(&(address, fate)));
        if is_chosen && !is_covered {
            targets.push((address, step));
        }
    }
    if let Some(count) = options.sample {
        random.shuffle(&mut targets);
        targets.truncate(count);
    }
    Ok(targets)
}

/// For each fate, tries one step after another until a CPU comes to `address`.
pub fn replay(
    config: &Config,
    program: &Program,
    options: &Options,
    address: u64,
) -> Result<Results> {
    let is_instruction = program
        .function_at(address)
        .is_some_and(|function| program.instructions(function).any(|at| at == address));
    ensure!(is_instruction, "no instruction of the kernel begins at {address:X}");
    let linger = Duration::from_millis(options.linger);
    let mut results = Results::new();
    for fate in options.fates() {
        'workloads: for workload in options.workloads() {
            let mut sweep = options.prepare(config, program, workload)?;
            for step in workload.steps {
                let verdict = sweep.strike(address, step, fate, linger)?;
                if verdict != Verdict::NotReached {
                    print_trial(&sweep, address, fate, &verdict, true);
                    results.insert((address, fate), verdict);
                    break 'workloads;
                }
            }
        }
    }
    Ok(results)
}

pub fn name_of(program: &Program, address: u64) -> &str {
    program.function_at(address).map_or("?", |function| &function.name)
}

fn print_trial(sweep: &Sweep, address: u64, fate: Fate, verdict: &Verdict, with_transcript: bool) {
    if with_transcript {
        for line in &sweep.last_words {
            println!("{line}");
        }
    }
    let function = name_of(sweep.program, address);
    println!("{address:X} {function} ({}, {fate}): {verdict}", sweep.workload.name);
}

fn print_remarks(sweep: &Sweep) {
    let Sweep { jobs_lost, repeats, .. } = *sweep;
    if jobs_lost > 0 {
        println!("In {jobs_lost} trials the job was lost with its CPU's registers, as it may be.");
    }
    if repeats > 0 {
        eprintln!("Trials made again because the emulator mishandled a breakpoint: {repeats}");
    }
}
