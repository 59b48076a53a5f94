//! `vs2mp sweep`: its options, and its exit status.

use super::coverage::Coverage;
use super::driver::{Driver, name_of, replay};
use super::journal::Journal;
use super::report;
use crate::debugger::debuginfo::DebugInfo;
use crate::emulators::Config;
use crate::features::stress::Fate;
use crate::features::stress::job::SweptJob;
use crate::features::stress::sweep::Sweep;
use crate::features::stress::workload::{JOBS, WORKLOADS, Workload};
use crate::features::{Exit, complex};
use crate::formats::job::JobOptions;
use crate::formats::{Program, parse_hex};
use crate::machine::Machine;
use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use std::path::PathBuf;

const JOB: &str = "Your own program";
const FAILURES_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct Options {
    /// Replay one address, in hex, and show the transcript if it does not survive
    #[arg(long, value_name = "ADDRESS", value_parser = parse_hex, conflicts_with_all = ["function", "sample"])]
    at: Option<u64>,

    /// Only trace the workloads, and say how much of the kernel they reach
    #[arg(long, conflicts_with_all = ["at", "function", "sample", "fate"])]
    survey: bool,

    /// Record the trials in this file, and pass over those that it has: stop a sweep, and resume it
    #[arg(long, value_name = "FILE", conflicts_with_all = ["at", "job"])]
    journal: Option<PathBuf>,

    /// How many machines to run at once
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "job")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    pub(super) workers: u8,

    /// Only this workload
    #[arg(long, value_parser = PossibleValuesParser::new(WORKLOADS.iter().map(|workload| workload.name)))]
    workload: Option<String>,

    /// Only functions whose names contain this
    #[arg(long, value_name = "TEXT")]
    pub(super) function: Option<String>,

    /// Only this kind of failure
    #[arg(long, value_enum)]
    fate: Option<Fate>,

    /// Only so many instructions of each workload, chosen at random
    #[arg(long, value_name = "N")]
    pub(super) sample: Option<usize>,

    /// End at the first trial that fails
    #[arg(long)]
    pub(super) first: bool,

    /// Chooses the sample
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(super) seed: u64,

    /// Plant a bug: make this function do nothing, as in --plant Books::roll_back
    #[arg(long, value_name = "FUNCTION")]
    plant: Option<String>,

    /// How long to wait for a CPU to come to each breakpoint
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 250)]
    pub(super) linger: u64,

    /// Let so many CPUs pass each instruction, and fail the next to come
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(super) skip: usize,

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

impl Options {
    fn is_whole(&self) -> bool {
        let texts = [&self.workload, &self.function];
        let is_partial =
            self.at.is_some() || self.sample.is_some() || self.job.is_some() || self.first;
        !is_partial && texts.iter().all(|text| text.is_none())
    }

    pub(super) fn workloads(&self) -> impl Iterator<Item = &'static Workload> {
        let only = if self.job.is_some() { Some(JOBS.name) } else { self.workload.as_deref() };
        let is_chosen = move |workload: &&Workload| only.is_none_or(|name| name == workload.name);
        let can_run = |workload: &&Workload| !workload.is_in_complex() || complex::is_private();
        let has_a_fate = |workload: &&Workload| self.fates(workload).next().is_some();
        WORKLOADS.iter().filter(is_chosen).filter(can_run).filter(has_a_fate)
    }

    pub(super) fn prepare<'a>(
        &self,
        config: &Config,
        program: &'a Program,
        workload: &'static Workload,
    ) -> Result<Sweep<'a>> {
        let mut sweep = match &self.job {
            None => Sweep::new(config, program, workload),
            Some(file) => {
                let (options, folder) = self.job_options.with_folder()?;
                let mut job = SweptJob::new(options.deck_from(file)?);
                job.folder = folder;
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

    pub(super) fn fates(&self, workload: &Workload) -> impl Iterator<Item = Fate> {
        workload.fates().iter().copied().filter(|&fate| self.fate.is_none_or(|only| only == fate))
    }
}

/// Names the build, by a checksum of its image, and the emulator.
fn subject(program: &Program, is_hyperion: bool) -> String {
    let mut checksum = flate2::Crc::new();
    checksum.update(program.image.flat());
    let emulator = if is_hyperion { "Hyperion" } else { "Hercules 3" };
    format!("build {:08X} on {emulator}", checksum.sum())
}

pub fn run(config: &Config, elf: &[u8], options: &Options, verbose: bool) -> Result<Exit> {
    ensure!(
        options.job.is_some() || options.job_options == JobOptions::default(),
        "a job's options and arguments need --job FILE"
    );
    let mut program = Program::from_elf(elf)?;
    if let Some(function) = &options.plant {
        program.disable(function)?;
    }
    match options.workload.as_deref() {
        Some(name) if WORKLOADS.iter().any(|it| it.name == name && it.is_in_complex()) => {
            complex::enter_private_network()?
        }
        None if options.job.is_none() => {
            if let Err(why) = complex::enter_private_network() {
                println!("The workloads of a complex are left out: {why}");
            }
        }
        _ => {}
    }
    let is_hyperion =
        Machine::power_on(config, &program.image, |_| ())?.controls().is_hyperion()?;
    let subject = subject(&program, is_hyperion);
    let journal = options.journal.as_ref().map(|file| Journal::open(file, &subject)).transpose()?;
    let journal = journal.unwrap_or_default().into();
    let driver =
        Driver { config, program: &program, options, verbose, may_let_pass: !is_hyperion, journal };
    println!("This is {subject}.");
    if options.survey {
        let info = DebugInfo::new(elf)?;
        let coverage = Coverage::new(&info, &driver.survey()?, &driver.survey_boot()?);
        coverage.print_rest();
        coverage.print_totals();
        return Ok(Exit::passed_if(true));
    }

    let results = match options.at {
        Some(address) => replay(config, &program, options, address)?,
        None => driver.sweep()?,
    };
    ensure!(!results.is_empty(), "no CPU came to any chosen instruction");
    report::print_table(&program, &results);
    if options.is_whole()
        && let Ok(info) = DebugInfo::new(elf)
    {
        let struck = results.keys().map(|&(address, _)| address).collect();
        Coverage::new(&info, &struck, &driver.survey_boot()?).print_totals();
    }

    let trials = results.iter().flat_map(|(key, all)| all.iter().map(move |one| (key, one)));
    let failures: Vec<_> = trials.filter(|(_, verdict)| verdict.is_failure()).collect();
    for ((address, fate), verdict) in failures.iter().take(FAILURES_SHOWN) {
        println!("{address:X} {} ({fate}): {verdict}", name_of(&program, *address));
    }
    Ok(Exit::passed_if(failures.is_empty()))
}
