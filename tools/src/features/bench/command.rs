//! `vs2mp bench`: takes the measurements by turns, and reports them beside their goals.

use super::report::{self, FORMAT};
use super::{disablement, profile};
use crate::emulators::Config;
use crate::features::Exit;
use crate::features::bench::{Figures, Kernel, Linux};
use crate::features::progress::progress_bar;
use crate::formats::job::JobOptions;
use crate::formats::{Image, Program};
use crate::host::files;
use anyhow::{Context, Result};
use clap::ValueEnum;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Options {
    /// A Linux kernel for s390x to measure too; tools/fetch-linux gets Debian's
    #[arg(long, value_name = "FILE")]
    linux: Option<PathBuf>,

    /// A static Linux program, built from kernel/bench/pthreads.c, to run on both
    #[arg(long, value_name = "FILE")]
    pthreads: Option<PathBuf>,

    /// Also write the samples and ratios here
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Measure only these
    #[arg(long, value_enum, value_delimiter = ',')]
    only: Vec<Part>,

    /// How often to go through all the measurements
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,

    /// One short sample of each, to see that all works
    #[arg(long, conflicts_with = "rounds")]
    quick: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Paths,
    Pthreads,
    Scaling,
    Overcommitment,
    Floor,
    Boot,
    Failures,
    Rollback,
    Rest,
    Linux,
    Profile,
    Disablement,
}

pub fn run(config: &Config, elf: &[u8], options: &Options) -> Result<Exit> {
    let linux = options.linux.as_deref().map(Linux::read).transpose()?;
    let read = |path: &PathBuf| {
        let program = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        JobOptions::default().deck(&program).with_context(|| path.display().to_string())?;
        anyhow::Ok(program)
    };
    let pthreads = options.pthreads.as_ref().map(read).transpose()?;
    let pthreads = pthreads.as_deref();
    let mark = format!(r#""format": "{FORMAT}""#);
    if let Some(path) = &options.json {
        files::check_replaceable(path, "bench", &[&mark])?;
    }
    let is_wanted = |part: &&Part| options.only.is_empty() || options.only.contains(part);
    let parts: Vec<_> = Part::value_variants().iter().filter(is_wanted).collect();

    let (rounds, samples, window) =
        if options.quick { (1, 1, 20) } else { (options.rounds, 5, 200) };
    let image = Image::from_elf(elf)?;
    let window = Duration::from_millis(window);
    let kernel = Kernel { config, image: &image, pthreads, samples, window };
    let mut all = Figures::default();
    let mut profiles = Vec::new();
    let mut stretches = Vec::new();
    let bar = progress_bar(parts.len() as u64 * u64::from(rounds), "measuring");
    for part in (0..rounds).flat_map(|_| &parts) {
        let figures = &mut all;
        match part {
            Part::Paths => kernel.paths(figures)?,
            Part::Pthreads => kernel.pthreads(figures)?,
            Part::Scaling => kernel.scaling(figures)?,
            Part::Overcommitment => kernel.overcommitment(figures)?,
            Part::Floor => kernel.beside_floor(figures)?,
            Part::Boot => kernel.booting(figures)?,
            Part::Failures => kernel.failures(figures)?,
            Part::Rollback => kernel.rollback(figures)?,
            Part::Rest => kernel.at_rest(figures)?,
            Part::Linux => {
                if let Some(linux) = &linux {
                    kernel.beside_linux(linux, figures).context("cannot measure Linux")?;
                }
            }
            // Instructions are counted, and not timed, so one round is enough.
            Part::Profile if profiles.is_empty() => {
                profiles = profile::take_all(&kernel, &Program::from_elf(elf)?)?;
            }
            Part::Disablement if stretches.is_empty() => {
                let most = if options.quick { 20_000 } else { 300_000 };
                stretches = disablement::measure(&kernel, &Program::from_elf(elf)?, most, figures)?;
            }
            Part::Profile | Part::Disablement => {}
        }
        bar.inc(1);
    }
    bar.finish_and_clear();

    report::print(&all, &profiles, &stretches);
    println!(
        "\n{}",
        match linux {
            Some(_) =>
                "Linux does more: it checks more on each call, schedules fairly, accounts for time, and starts drivers and file systems.",
            None => "Linux was not measured; make bench fetches it, and gives it to --linux.",
        }
    );
    if let Some(path) = &options.json {
        files::write(path, &format!("{:#}\n", report::to_json(&all, &profiles)))?;
    }
    Ok(Exit::Passed)
}
