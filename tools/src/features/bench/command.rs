//! `vs2mp bench`: takes the measurements by turns, and reports them beside their goals.

use crate::emulators::Config;
use crate::features::Exit;
use crate::features::bench::{self, Figures, Kernel, Linux};
use crate::features::console::screen::progress_bar;
use crate::formats::Image;
use crate::host::output;
use anyhow::{Context, Result};
use clap::ValueEnum;
use serde_json::{Map, Value, json};
use std::path::PathBuf;
use std::time::Duration;

const FORMAT: &str = "vs2mp-bench";
const VERSION: u32 = 1;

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

/// The figures' names without their first word, what they measure, and in which unit.
const ROWS: &[(&str, &str, Unit)] = &[
    ("svc", "null service call", Unit::Time),
    ("switch", "yield between two address spaces", Unit::Time),
    ("wake", "WAIT/POST round trip across CPUs", Unit::Time),
    ("vary", "CPU offline and online", Unit::Time),
    ("boot", "IPL to first program", Unit::Time),
    ("setlock", "free SETLOCK, obtain and release", Unit::Time),
    ("mutex", "the same with spin::Mutex", Unit::Time),
    ("dispatch_10", "dispatch among 10 tasks", Unit::Time),
    ("dispatch_1000", "dispatch among 1,000 tasks", Unit::Time),
    ("churn1", "register loop, 1 CPU", Unit::Time),
    ("churn2", "register loop, 2 CPUs", Unit::Time),
    ("post1", "WAIT/POST in 2 jobs, 1 CPU", Unit::Time),
    ("post2", "WAIT/POST in 2 jobs, 2 CPUs", Unit::Time),
    ("crowd2", "WAIT/POST in 8 jobs, 2 CPUs", Unit::Time),
    ("crowd8", "WAIT/POST in 8 jobs, 8 CPUs", Unit::Time),
    ("ledger2", "LEDGER transfer, 2 CPUs", Unit::Time),
    ("ledger8", "LEDGER transfer, 8 CPUs", Unit::Time),
    ("check_stop", "check-stop to work flowing", Unit::Time),
    ("silent_stop", "silent stop to work flowing", Unit::Time),
    ("idle", "host CPU when idle", Unit::PerCent),
    ("resident", "resident kernel", Unit::Kilobytes),
    ("resident_8", "resident kernel in 8 MB", Unit::Kilobytes),
];

#[derive(Clone, Copy)]
enum Unit {
    Time,
    PerCent,
    Kilobytes,
}

#[derive(Clone, Copy)]
enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

/// Its key in the JSON, its value if all that it needs was measured, and its goal.
type Finding = (&'static str, Option<f64>, Goal);

fn ratios(figures: &Figures) -> Vec<Finding> {
    use Goal::*;
    let over = |above: &str, below: &str| Some(figures.median(above)? / figures.median(below)?);
    let linux = |work| over(&format!("linux.{work}"), &format!("vs2mp.{work}"));
    let gain = |work| {
        Some(
            over(&format!("{work}1"), &format!("{work}2"))? / over("floor.churn1", "floor.churn2")?,
        )
    };
    vec![
        ("svc_vs_linux", linux("svc"), AtLeast(5.0)),
        ("switch_vs_linux", linux("switch"), AtLeast(12.0)),
        ("wake_vs_linux", linux("wake"), AtLeast(6.0)),
        ("vary_vs_linux", linux("vary"), AtLeast(10.0)),
        ("boot_vs_linux", linux("boot"), AtLeast(200.0)),
        ("setlock_vs_spin", over("vs2mp.setlock", "vs2mp.mutex"), AtMost(2.5)),
        ("scaling_vs_floor", gain("vs2mp.churn"), AtLeast(0.95)),
        ("dispatch_scaling_vs_floor", gain("vs2mp.post"), AtLeast(0.85)),
        ("dispatch_1000_vs_10", over("vs2mp.dispatch_1000", "vs2mp.dispatch_10"), AtMost(1.2)),
        ("jobs_8_cpus_vs_2", over("vs2mp.crowd2", "vs2mp.crowd8"), AtLeast(0.5)),
        ("ledger_8_cpus_vs_2", over("vs2mp.ledger2", "vs2mp.ledger8"), AtLeast(0.5)),
    ]
}

fn others(figures: &Figures) -> Vec<Finding> {
    let thousands = |name| figures.median(name).map(|value| value / 1000.0);
    let idle = figures.median("vs2mp.idle").zip(figures.median("floor.idle"));
    vec![
        ("check_stop_ms", thousands("vs2mp.check_stop"), Goal::AtMost(20.0)),
        ("silent_stop_ms", thousands("vs2mp.silent_stop"), Goal::AtMost(100.0)),
        ("idle_extra_per_cent", idle.map(|(ours, bare)| ours - bare), Goal::AtMost(5.0)),
    ]
}

pub fn run(config: &Config, elf: &[u8], options: &Options) -> Result<Exit> {
    let linux = options.linux.as_deref().map(Linux::read).transpose()?;
    let mark = format!(r#""format": "{FORMAT}""#);
    options.json.iter().try_for_each(|path| output::check_replaceable(path, "bench", &[&mark]))?;
    let is_wanted = |part: &&Part| options.only.is_empty() || options.only.contains(part);
    let parts: Vec<_> = Part::value_variants().iter().filter(is_wanted).collect();

    let (rounds, samples, window) =
        if options.quick { (1, 1, 20) } else { (options.rounds, 5, 200) };
    let image = Image::from_elf(elf)?;
    let kernel = Kernel { config, image: &image, samples, window: Duration::from_millis(window) };
    let (mut all, bar) =
        (Figures::default(), progress_bar(parts.len() as u64 * u64::from(rounds), "measuring"));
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

    print_figures(&all);
    print_findings(&[ratios(&all), others(&all)].concat());
    println!(
        "\n{}",
        match linux {
            Some(_) =>
                "Linux does more: it checks more on each call, schedules fairly, accounts for time, and starts drivers and file systems.",
            None => "Linux was not measured; make bench fetches it, and gives it to --linux.",
        }
    );
    if let Some(path) = &options.json {
        output::write(path, &format!("{:#}\n", to_json(&all)))?;
    }
    Ok(Exit::Passed)
}

fn print_figures(figures: &Figures) {
    println!("Medians, and half the range between the quartiles:\n");
    println!("{:34}{:>19}{:>19}{:>19}", "", "vs2mp", "Linux", "floor");
    for &(name, work, unit) in ROWS {
        let cell = |who| {
            let Some(samples) = figures.0.get(&format!("{who}.{name}")) else {
                return String::new();
            };
            let (median, [low, high]) = (samples.median(), samples.spread());
            let (value, unit) = match unit {
                Unit::Time if median >= 1e6 => (median / 1e6, "s"),
                Unit::Time if median >= 1e3 => (median / 1e3, "ms"),
                Unit::Time => (median, "us"),
                Unit::PerCent => (median, "%"),
                Unit::Kilobytes => (median, "K"),
            };
            format!("{} {unit:2} ±{:3.0}%", three_figures(value), 50.0 * (high - low) / median)
        };
        let cells = ["vs2mp", "linux", "floor"].map(cell);
        if cells.iter().any(|cell| !cell.is_empty()) {
            println!(
                "{}",
                format!("{work:34}{}", cells.map(|cell| format!("{cell:>19}")).concat()).trim_end()
            );
        }
    }
}

fn print_findings(findings: &[Finding]) {
    println!();
    for &(key, value, goal) in findings {
        let Some(value) = value else { continue };
        let (is_met, goal) = match goal {
            Goal::AtLeast(least) => (value >= least, format!("at least {least}")),
            Goal::AtMost(most) => (value <= most, format!("at most {most}")),
        };
        let verdict = if is_met { "met" } else { "MISSED" };
        println!("{key:28}{:>7}   goal: {goal:15} {verdict}", three_figures(value));
    }
}

fn three_figures(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 3.0);
    format!("{value:.0$}", decimals as usize)
}

fn to_json(figures: &Figures) -> Value {
    let object = |findings: Vec<Finding>| -> Map<_, _> {
        findings.into_iter().map(|(key, value, _)| (key.to_owned(), json!(value))).collect()
    };
    let describe = |(name, samples): (&String, &bench::Samples)| {
        let facts = json!({ "median": samples.median(), "quartiles": samples.spread(), "samples": samples });
        (name.clone(), facts)
    };
    json!({
        "format": FORMAT,
        "version": VERSION,
        "host_cores": std::thread::available_parallelism().map_or(0, usize::from),
        "ratios": object(ratios(figures)),
        "others": object(others(figures)),
        "figures": figures.0.iter().map(describe).collect::<Map<_, _>>(),
    })
}
