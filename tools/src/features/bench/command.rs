//! `vs2mp bench`: takes the measurements by turns, and reports them beside their goals.

use super::report::{self, FORMAT};
use crate::emulators::Config;
use crate::features::Exit;
use crate::features::bench::{self, Figures, Kernel, Linux};
use crate::features::console::screen::progress_bar;
use crate::formats::Image;
use crate::host::files;
use anyhow::{Context, Result};
use clap::ValueEnum;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Options {
    /// A Linux kernel for s390x to measure too; tools/fetch-linux gets Debian's
    #[arg(long, value_name = "FILE")]
    linux: Option<PathBuf>,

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
    Scaling,
    Floor,
    Boot,
    Failures,
    Rest,
    Linux,
}

pub fn run(config: &Config, elf: &[u8], options: &Options) -> Result<Exit> {
    let linux = options.linux.as_deref().map(Linux::read).transpose()?;
    let mark = format!(r#""format": "{FORMAT}""#);
    if let Some(path) = &options.json {
        files::check_replaceable(path, "bench", &[&mark])?;
    }
    let is_wanted = |part: &&Part| options.only.is_empty() || options.only.contains(part);
    let parts: Vec<_> = Part::value_variants().iter().filter(is_wanted).collect();

    let (rounds, samples, window) =
        if options.quick { (1, 1, 20) } else { (options.rounds, 5, 200) };
    let image = Image::from_elf(elf)?;
    let kernel = Kernel { config, image: &image, samples, window: Duration::from_millis(window) };
    let mut all = Figures::default();
    let bar = progress_bar(parts.len() as u64 * u64::from(rounds), "measuring");
    for part in (0..rounds).flat_map(|_| &parts) {
        let figures = &mut all;
        match (part, &linux) {
            (Part::Paths, _) => kernel.paths(figures)?,
            (Part::Scaling, _) => kernel.scaling(figures)?,
            (Part::Floor, _) => bench::floor(config, figures)?,
            (Part::Boot, _) => kernel.booting(figures)?,
            (Part::Failures, _) => kernel.failures(figures)?,
            (Part::Rest, _) => kernel.at_rest(figures)?,
            (Part::Linux, Some(linux)) => {
                linux.measure(config, figures).context("cannot measure Linux")?
            }
            (Part::Linux, None) => {}
        }
        bar.inc(1);
    }
    bar.finish_and_clear();

    report::print(&all);
    println!(
        "\n{}",
        match linux {
            Some(_) =>
                "Linux does more: it checks more on each call, schedules fairly, accounts for time, and starts drivers and file systems.",
            None => "Linux was not measured; make bench fetches it, and gives it to --linux.",
        }
    );
    if let Some(path) = &options.json {
        files::write(path, &format!("{:#}\n", report::to_json(&all)))?;
    }
    Ok(Exit::Passed)
}
