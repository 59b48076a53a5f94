//! `vs2mp sweep`: chooses the instructions, and reports by function.

use crate::emulators::Config;
use crate::features::Exit;
use crate::features::console::screen::progress_bar;
use crate::features::stress::Fate;
use crate::features::stress::job::SweptJob;
use crate::features::stress::scene::{JOBS, SCENES, Scene};
use crate::features::stress::sweep::{Sweep, Verdict};
use crate::formats::job::JobOptions;
use crate::formats::{Program, parse_hex};
use crate::machine::Machine;
use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

const JOB: &str = "Your own program";
const FATES: [Fate; 2] = [Fate::Stopped, Fate::Gone];

#[derive(clap::Args)]
pub struct Options {
    /// Replay one address, in hex, and show the transcript if it does not survive
    #[arg(long, value_name = "ADDRESS", value_parser = parse_hex, conflicts_with_all = ["function", "sample"])]
    at: Option<u64>,

    /// Only this workload
    #[arg(long, value_parser = PossibleValuesParser::new(SCENES.iter().map(|scene| scene.name)))]
    workload: Option<String>,

    /// Only functions whose names contain this
    #[arg(long, value_name = "TEXT")]
    function: Option<String>,

    /// Only this kind of failure
    #[arg(long, value_enum)]
    fate: Option<Fate>,

    /// Only so many instructions of each workload, chosen at random
    #[arg(long, value_name = "N")]
    sample: Option<usize>,

    /// Chooses the sample
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Plant a bug: make this function do nothing, as in --plant Books::roll_back
    #[arg(long, value_name = "FUNCTION")]
    plant: Option<String>,

    /// How long to wait for a CPU to come to each breakpoint
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 250)]
    linger: u64,

    /// Let so many CPUs pass each instruction, and fail the next to come
    #[arg(long, value_name = "N", default_value_t = 0)]
    skip: usize,

    /// Sweep this program of yours, in place of the workloads
    #[arg(long, value_name = "FILE", conflicts_with = "workload", help_heading = JOB)]
    job: Option<PathBuf>,

    /// The reply to its next question; one with no reply left has it cancelled
    #[arg(long, value_name = "TEXT", requires = "job", value_parser = reply, help_heading = JOB)]
    reply: Vec<String>,

    /// Judge it only by how it ends
    #[arg(long, requires = "job", help_heading = JOB)]
    any_output: bool,

    #[command(flatten, next_help_heading = JOB)]
    job_options: JobOptions,
}

fn reply(text: &str) -> Result<String> {
    Machine::check_command(&format!("R 0,{text}")).map(|()| text.to_owned())
}

type Results = BTreeMap<(u64, Fate), Verdict>;

impl Options {
    fn scenes(&self) -> impl Iterator<Item = &'static Scene> {
        let only = if self.job.is_some() { Some(JOBS.name) } else { self.workload.as_deref() };
        SCENES.iter().filter(move |scene| only.is_none_or(|name| name == scene.name))
    }

    fn prepare<'a>(
        &self,
        config: &Config,
        program: &'a Program,
        scene: &'static Scene,
    ) -> Result<Sweep<'a>> {
        let mut sweep = match &self.job {
            None => Sweep::new(config, program, scene),
            Some(file) => {
                let mut job = SweptJob::new(self.job_options.deck_from(file)?);
                job.replies = self.reply.clone();
                job.checks_output = !self.any_output;
                let (sweep, requirement) = Sweep::of_job(config, program, job)?;
                eprintln!("The job has been run with no failure. {requirement}");
                sweep
            }
        };
        sweep.passes = self.skip;
        Ok(sweep)
    }

    fn fates(&self) -> impl Iterator<Item = Fate> {
        FATES.into_iter().filter(|&fate| self.fate.is_none_or(|only| only == fate))
    }
}

pub fn run(
    config: &Config,
    mut program: Program,
    options: &Options,
    verbose: bool,
) -> Result<Exit> {
    ensure!(
        options.job.is_some() || options.job_options == JobOptions::default(),
        "a job's options and arguments need --job FILE"
    );
    if let Some(function) = &options.plant {
        program.disable(function)?;
    }
    let results = match options.at {
        Some(address) => replay(config, &program, options, address)?,
        None => sweep(config, &program, options, verbose)?,
    };
    ensure!(
        results.values().any(|verdict| *verdict != Verdict::NotReached),
        "no CPU came to any chosen instruction"
    );
    report(&program, &results);
    let is_bad = |(&(_, fate), verdict): (&(u64, Fate), &Verdict)| match verdict {
        Verdict::CodedWait(_) => fate == Fate::Stopped,
        _ => matches!(verdict, Verdict::Failed(_)),
    };
    for ((address, fate), verdict) in results.iter().filter(|&result| is_bad(result)).take(10) {
        println!("{address:X} {} ({fate}): {verdict}", name_of(&program, *address));
    }
    Ok(if results.iter().any(is_bad) { Exit::Failed } else { Exit::Passed })
}

fn name_of(program: &Program, address: u64) -> &str {
    program.function_at(address).map_or("?", |function| &function.name)
}

fn sweep(config: &Config, program: &Program, options: &Options, verbose: bool) -> Result<Results> {
    let (mut results, mut random) = (Results::new(), fastrand::Rng::with_seed(options.seed));
    let mut traced = BTreeSet::new();
    for scene in options.scenes() {
        let mut sweep = options.prepare(config, program, scene)?;
        eprintln!("Tracing the {} workload, to find its instructions.", scene.name);
        let mut targets: Vec<_> = sweep.survey()?.into_iter().collect();
        targets.retain(|&(address, _)| {
            let Some(function) = program.function_at(address) else { return false };
            let is_chosen = options.function.as_ref().is_none_or(|text| function.has_in_name(text));
            let is_done = |fate| results.contains_key(&(address, fate));
            is_chosen && !options.fates().all(is_done)
        });
        if let Some(count) = options.sample {
            random.shuffle(&mut targets);
            targets.truncate(count);
        }
        eprintln!("Failing a CPU at {} of them.", targets.len());
        let bar = progress_bar(targets.len() as u64, scene.name);
        for (address, step) in targets {
            traced.insert(address);
            for fate in options.fates() {
                let verdict =
                    sweep.strike(address, step, fate, Duration::from_millis(options.linger))?;
                match verdict {
                    Verdict::NotReached => break,
                    Verdict::Survived => {}
                    _ => bar.suspend(|| {
                        sweep
                            .last_words
                            .iter()
                            .filter(|_| verbose)
                            .for_each(|line| println!("{line}"));
                        println!(
                            "{address:X} {} ({}, {fate}): {verdict}",
                            name_of(program, address),
                            scene.name
                        );
                    }),
                }
                // A later workload's success does not undo an earlier one's failure.
                if results.get(&(address, fate)).is_none_or(|earlier| *earlier == Verdict::Survived)
                {
                    results.insert((address, fate), verdict);
                }
            }
            bar.inc(1);
        }
        bar.finish_and_clear();
        if sweep.jobs_lost > 0 {
            println!(
                "In {} trials the job was lost with its CPU's registers, as it may be.",
                sweep.jobs_lost
            );
        }
        if sweep.repeats > 0 {
            eprintln!(
                "Trials made again because the emulator mishandled a breakpoint: {}",
                sweep.repeats
            );
        }
    }
    let missed = traced
        .iter()
        .filter(|&&address| options.fates().all(|fate| !results.contains_key(&(address, fate))));
    println!(
        "{} instructions were traced; no CPU came back to {} of them.",
        traced.len(),
        missed.count()
    );
    Ok(results)
}

fn replay(config: &Config, program: &Program, options: &Options, address: u64) -> Result<Results> {
    let is_instruction = program
        .function_at(address)
        .is_some_and(|f| program.instructions(f).any(|at| at == address));
    ensure!(is_instruction, "no instruction of the kernel begins at {address:X}");
    let mut results = Results::new();
    for fate in options.fates() {
        'scenes: for scene in options.scenes() {
            let mut sweep = options.prepare(config, program, scene)?;
            for step in scene.steps {
                let verdict =
                    sweep.strike(address, step, fate, Duration::from_millis(options.linger))?;
                if verdict != Verdict::NotReached {
                    sweep.last_words.iter().for_each(|line| println!("{line}"));
                    println!(
                        "{address:X} {} ({}, {fate}): {verdict}",
                        name_of(program, address),
                        scene.name
                    );
                    results.insert((address, fate), verdict);
                    break 'scenes;
                }
            }
        }
    }
    Ok(results)
}

/// Instructions in the image, then reached, survived, coded wait and failed for each fate.
type Row = [usize; 9];

fn report(program: &Program, results: &Results) {
    let (mut rows, mut total) = (BTreeMap::<&str, Row>::new(), Row::default());
    for function in &program.functions {
        let row = rows.entry(&function.name).or_default();
        let mut count =
            |column: usize| (row[column], total[column]) = (row[column] + 1, total[column] + 1);
        for address in program.instructions(function) {
            count(0);
            for (fate, reached) in FATES.into_iter().zip([1, 5]) {
                let outcome = match results.get(&(address, fate)) {
                    None | Some(Verdict::NotReached) => continue,
                    Some(Verdict::Survived) => 1,
                    Some(Verdict::CodedWait(_)) => 2,
                    Some(Verdict::Failed(_)) => 3,
                };
                count(reached);
                count(reached + outcome);
            }
        }
    }
    let (reached, unreached): (Vec<_>, Vec<_>) =
        rows.into_iter().partition(|(_, row)| row[1] + row[5] > 0);
    let mut rest = Row::default();
    rest[0] = unreached.iter().map(|(_, row)| row[0]).sum();
    let others = format!("({} functions not reached)", unreached.len());

    println!("\n{:9}{:-^35} {:-^35}", "", " stopped ", " gone ");
    println!("in image{} function", "  reached survived     wait   failed".repeat(2));
    for (name, row) in reached.into_iter().chain([(&*others, rest), ("TOTAL", total)]) {
        println!("{} {name}", row.map(|count| format!("{count:8}")).join(" "));
    }
}
