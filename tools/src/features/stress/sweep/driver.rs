//! Chooses the instructions to fail a CPU at, and makes a trial at each.

use super::command::Options;
use super::journal::{Attempt, Busiest, Journal, Traced};
use super::report::{ARRIVALS, FATES, Results};
use super::stores::is_store;
use super::{Sweep, Verdict, workers};
use crate::emulators::Config;
use crate::features::progress::progress_bar;
use crate::features::stress::Fate;
use crate::features::stress::workload::{JOBS, Workload};
use crate::formats::Program;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

/// For each round, how many arrivals at an instruction are let pass, if its step has more than that.
/// The last two rounds are for where no CPU has come in an earlier one.
const LET_PASS: [usize; 5] = [0, 1, 4, 0, 0];

/// A sweep of every workload that the options choose.
pub struct Driver<'a> {
    pub config: &'a Config,
    pub program: &'a Program,
    pub options: &'a Options,
    pub verbose: bool,
    /// Not on Hyperion, where a CPU that has been held keeps stale translations.
    pub may_let_pass: bool,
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

    /// The instructions that IPL executes before it starts a second CPU.
    pub fn survey_boot(&self) -> Result<BTreeSet<u64>> {
        const NAME: &str = "boot";
        if !self.journal().traced.contains_key(NAME) {
            let traced = Sweep::new(self.config, self.program, &JOBS).trace_boot()?;
            self.journal().add_traced(NAME, &traced)?;
        }
        Ok(self.journal().traced[NAME].keys().copied().collect())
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
    ///
    /// In the first round, each workload has one trial wherever more arrivals are wanted. So they come
    /// from different workloads, if they can. The later rounds make up what is still lacking.
    pub fn sweep(&self) -> Result<Results> {
        self.survey()?;
        let mut chosen = BTreeSet::new();
        for round in 0..LET_PASS.len() {
            for workload in self.options.workloads() {
                let mut targets = self.choose_targets(workload);
                chosen.extend(targets.iter().map(|&(address, _)| address));
                targets.retain(|&(address, _)| !self.due(workload, address, round).is_empty());
                let (count, name) = (targets.len(), workload.name);
                if round == 0 {
                    eprintln!("Failing a CPU at {count} instructions of {name}.");
                } else if count > 0 {
                    eprintln!("Removing a later CPU at {count} instructions of {name}.");
                }
                self.make_trials(workload, &targets, round)?;
            }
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

    /// The fates that the options choose, of those that are met at `address`.
    fn fates_at(&self, workload: &Workload, address: u64) -> impl Iterator<Item = Fate> {
        let is_store = is_store(self.program, address);
        self.options.fates(workload).filter(move |&fate| fate != Fate::Gone || is_store)
    }

    /// The workload's instructions that the options choose. A sample is of those that no earlier
    /// workload executes, and so is the same when a sweep is resumed. Half of it are stores.
    fn choose_targets(&self, workload: &Workload) -> Vec<(u64, Busiest)> {
        let journal = self.journal();
        let is_wanted = |address: u64| {
            let Some(function) = self.program.function_at(address) else { return false };
            self.options.function.as_ref().is_none_or(|text| function.name.contains(text))
                && self.fates_at(workload, address).next().is_some()
        };
        let traced = journal.traced[workload.name].iter().map(|(&address, &step)| (address, step));
        let mut targets: Vec<_> = traced.filter(|&(address, _)| is_wanted(address)).collect();
        if let Some(count) = self.options.sample {
            let earlier = self.options.workloads().take_while(|it| it.name != workload.name);
            for other in earlier.filter(|other| other.fates() == workload.fates()) {
                targets.retain(|(address, _)| !journal.traced[other.name].contains_key(address));
            }
            fastrand::Rng::with_seed(self.options.seed).shuffle(&mut targets);
            let (mut stores, others): (Vec<_>, Vec<_>) =
                targets.into_iter().partition(|&(at, _)| is_store(self.program, at));
            let spare_stores = stores.split_off(stores.len().min(count.div_ceil(2)));
            targets = stores.into_iter().chain(others).chain(spare_stores).take(count).collect();
        }
        targets
    }

    fn has_seen_enough(&self) -> bool {
        self.options.first && self.journal().results.values().flatten().any(Verdict::is_failure)
    }

    /// The trials that `workload` has yet to make at `address`, in this `round`.
    fn due(&self, workload: &Workload, address: u64, round: usize) -> Vec<Attempt> {
        let journal = self.journal();
        let has_come = |attempt| journal.has_come(workload.name, attempt);
        let is_due = |&attempt: &Attempt| {
            let wanted = if attempt.fate == Fate::Gone { ARRIVALS } else { 1 };
            journal.arrivals(address, attempt.fate) < wanted
                && has_come(attempt).is_none()
                && (round == 0 || has_come(Attempt { number: 0, ..attempt }) == Some(true))
        };
        let fates = self.fates_at(workload, address);
        fates.map(|fate| Attempt { address, fate, number: round }).filter(is_due).collect()
    }

    fn make_trials(
        &self,
        workload: &'static Workload,
        targets: &[(u64, Busiest)],
        round: usize,
    ) -> Result<()> {
        let linger = Duration::from_millis(self.options.linger);
        let bar = progress_bar(targets.len() as u64, workload.name);
        let workers = if workload.is_in_complex() { 1 } else { self.options.workers.into() };
        // A CPU that is held while it fences another is taken for dead, whatever is to be done with it.
        let may_let_pass = self.may_let_pass && !workload.reconfigures;
        workers::share(workers, targets, |queue| {
            let mut sweep = self.prepare(workload)?;
            while let Some(&(address, busiest)) = queue.take().filter(|_| !self.has_seen_enough()) {
                let Busiest { step, times } = busiest;
                let step = workload.steps.get(step).context("the journal is of other workloads")?;
                let later = if may_let_pass { LET_PASS[round].min(times - 1) } else { 0 };
                sweep.passes = self.options.skip + later;
                let mut verdict = Verdict::Survived;
                for attempt in self.due(workload, address, round) {
                    // If no CPU has come for one fate, none is awaited for the next.
                    if verdict != Verdict::NotReached {
                        verdict = sweep.strike(address, step, attempt.fate, linger)?;
                    }
                    if verdict.is_failure() {
                        let Attempt { fate, .. } = attempt;
                        bar.suspend(|| print_trial(&sweep, address, fate, &verdict, self.verbose));
                    }
                    self.journal().add_trial(workload.name, attempt, &verdict)?;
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
                    results.insert((address, fate), vec![verdict]);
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
    let skip = if sweep.passes > 0 { format!(" --skip {}", sweep.passes) } else { String::new() };
    println!("{address:X}{skip} {function} ({}, {fate}): {verdict}", sweep.workload.name);
}

fn print_remarks(sweep: &Sweep) {
    let repeats = sweep.repeats;
    if repeats > 0 {
        eprintln!("Trials made again because the emulator mishandled a breakpoint: {repeats}");
    }
}
