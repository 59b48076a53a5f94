//! Chooses the instructions to fail a CPU at, and makes a trial at each.

use super::command::Options;
use super::journal::{Journal, Traced};
use super::report::{FATES, Results};
use super::{Sweep, Verdict, workers};
use crate::emulators::Config;
use crate::features::progress::progress_bar;
use crate::features::stress::Fate;
use crate::features::stress::workload::Workload;
use crate::formats::Program;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

/// A sweep of every workload that the options choose.
pub struct Driver<'a> {
    pub config: &'a Config,
    pub program: &'a Program,
    pub options: &'a Options,
    pub verbose: bool,
    pub journal: Mutex<Journal>,
}

impl Driver<'_> {
    fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock().expect("no worker panics")
    }

    /// Traces the workloads that the journal does not have yet, and returns all that they execute.
    pub fn survey(&self) -> Result<BTreeSet<u64>> {
        let is_new = |workload: &&Workload| !self.journal().traced.contains_key(workload.name);
        let untraced = self.options.workloads().filter(is_new);
        let (in_complex, others): (Vec<_>, Vec<_>) = untraced.partition(|it| it.is_in_complex());
        // A trace keeps a core busy, where a trial mostly waits. More at once would only run out of time.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.trace(cores.min(self.options.workers.into()), &others)?;
        self.trace(1, &in_complex)?;
        let journal = self.journal();
        let traces = self.options.workloads().map(|workload| &journal.traced[workload.name]);
        Ok(traces.flat_map(Traced::keys).copied().collect())
    }

    fn trace(&self, workers: usize, workloads: &[&'static Workload]) -> Result<()> {
        workers::share(workers, workloads, |queue| {
            while let Some(&workload) = queue.take() {
                let name = workload.name;
                eprintln!("Tracing the {name} workload, to find its instructions.");
                let traced = self.prepare(workload).and_then(|sweep| sweep.trace());
                self.journal()
                    .add_traced(name, &traced.context(format!("cannot trace {name}"))?)?;
            }
            Ok(())
        })
    }

    fn prepare(&self, workload: &'static Workload) -> Result<Sweep<'_>> {
        self.options.prepare(self.config, self.program, workload)
    }

    /// Makes every trial that the journal does not have yet.
    pub fn sweep(&self) -> Result<Results> {
        self.survey()?;
        let mut chosen = BTreeSet::new();
        for workload in self.options.workloads() {
            let mut targets = self.choose_targets(workload);
            chosen.extend(targets.iter().map(|&(address, _)| address));
            targets.retain(|&(address, _)| !self.fates_left(workload, address).is_empty());
            eprintln!("Failing a CPU at {} instructions of {}.", targets.len(), workload.name);
            self.make_trials(workload, &targets)?;
        }
        let results = self.journal().results.clone();
        let struck: BTreeSet<_> = results.keys().map(|&(address, _)| address).collect();
        let missed = chosen.difference(&struck).count();
        println!(
            "{} instructions were traced; no CPU came back to {missed} of them.",
            chosen.len()
        );
        Ok(results)
    }

    /// The workload's instructions that the options choose, each with its step. A sample is of
    /// those that no earlier workload executes, and so is the same when a sweep is resumed.
    fn choose_targets(&self, workload: &Workload) -> Vec<(u64, usize)> {
        let journal = self.journal();
        let is_wanted = |address: u64| {
            let Some(function) = self.program.function_at(address) else { return false };
            self.options.function.as_ref().is_none_or(|text| function.name.contains(text))
        };
        let traced = journal.traced[workload.name].iter().map(|(&address, &step)| (address, step));
        let mut targets: Vec<_> = traced.filter(|&(address, _)| is_wanted(address)).collect();
        if let Some(count) = self.options.sample {
            let earlier = self.options.workloads().take_while(|it| it.name != workload.name);
            for other in earlier.filter(|other| other.fates() == workload.fates()) {
                targets.retain(|(address, _)| !journal.traced[other.name].contains_key(address));
            }
            fastrand::Rng::with_seed(self.options.seed).shuffle(&mut targets);
            targets.truncate(count);
        }
        targets
    }

    fn has_seen_enough(&self) -> bool {
        self.options.first && self.journal().results.values().any(Verdict::is_failure)
    }

    fn fates_left(&self, workload: &Workload, address: u64) -> Vec<Fate> {
        let journal = self.journal();
        let is_left = |&fate: &Fate| !journal.has_settled(workload.name, address, fate);
        self.options.fates(workload).filter(is_left).collect()
    }

    fn make_trials(&self, workload: &'static Workload, targets: &[(u64, usize)]) -> Result<()> {
        let linger = Duration::from_millis(self.options.linger);
        let bar = progress_bar(targets.len() as u64, workload.name);
        let workers = if workload.is_in_complex() { 1 } else { self.options.workers.into() };
        workers::share(workers, targets, |queue| {
            let mut sweep = self.prepare(workload)?;
            while let Some(&(address, step)) = queue.take().filter(|_| !self.has_seen_enough()) {
                let step = workload.steps.get(step).context("the journal is of other workloads")?;
                let mut verdict = Verdict::Survived;
                for fate in self.fates_left(workload, address) {
                    // If no CPU has come for one fate, none is awaited for the next.
                    if verdict != Verdict::NotReached {
                        verdict = sweep.strike(address, step, fate, linger)?;
                    }
                    if verdict.is_failure() {
                        bar.suspend(|| print_trial(&sweep, address, fate, &verdict, self.verbose));
                    }
                    self.journal().add_trial(workload.name, address, fate, &verdict)?;
                }
                bar.inc(1);
            }
            bar.suspend(|| print_remarks(&sweep));
            Ok(())
        })?;
        bar.finish_and_clear();
        Ok(())
    }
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
    for fate in FATES {
        let has_fate = |workload: &&Workload| options.fates(workload).any(|it| it == fate);
        'workloads: for workload in options.workloads().filter(has_fate) {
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
    let _together = std::io::stdout().lock();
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
        println!(
            "In {jobs_lost} trials the job was lost with its CPU: it takes no checkpoints, or is bound."
        );
    }
    if repeats > 0 {
        eprintln!("Trials made again because the emulator mishandled a breakpoint: {repeats}");
    }
}
