//! The figures and the goals, as tables and as JSON.

use super::disablement::Stretch;
use super::goals::{Finding, Goal, others, ratios};
use super::profile::Profile;
use super::{Figures, Samples};
use serde_json::{Map, Value, json};

pub const FORMAT: &str = "vs2mp-bench";
const VERSION: u32 = 1;
/// How many functions of a profile are printed. The JSON has them all.
const PROFILE_ROWS: usize = 7;

/// The figures' names without their first word, what they measure, and in which unit.
const ROWS: &[(&str, &str, Unit)] = &[
    ("svc", "null service call", Unit::Time),
    ("switch", "yield between two address spaces", Unit::Time),
    ("wake", "WAIT/POST round trip across CPUs", Unit::Time),
    ("vary", "CPU offline and online", Unit::Time),
    ("commands", "two commands that do nothing", Unit::Time),
    ("boot", "IPL to first program", Unit::Time),
    ("threads", "pthread create and join", Unit::Time),
    ("condvar", "condition round trip across CPUs", Unit::Time),
    ("condvar_500", "the same among 500 threads", Unit::Time),
    ("fault", "first touch of a page", Unit::Time),
    ("files", "a file is written, read and removed", Unit::Time),
    ("stream", "16,000 bytes of output", Unit::Time),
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
    ("in_turn", "10 jobs of 1 MB in 4 MB, in turn", Unit::Time),
    ("at_once", "the same, all at once", Unit::Time),
    ("check_stop", "check-stop to work flowing", Unit::Time),
    ("silent_stop", "silent stop to work flowing", Unit::Time),
    ("compute", "register loop in 4 tasks", Unit::Time),
    ("compute_no_rollback", "the same with --no-rollback", Unit::Time),
    ("lost_cpu", "what a lost CPU adds to that job", Unit::Time),
    ("storage", "rewriting 16 MB", Unit::Time),
    ("storage_no_rollback", "the same with --no-rollback", Unit::Time),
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

pub fn print(figures: &Figures, profiles: &[Profile], stretches: &[Stretch]) {
    print_profiles(profiles);
    print_stretches(stretches);
    print_figures(figures);
    print_findings(&[ratios(figures), others(figures)].concat());
}

fn print_profiles(profiles: &[Profile]) {
    for profile in profiles {
        let row = ROWS.iter().find(|&&(name, ..)| name == profile.name);
        let work = row.map_or(profile.name, |&(_, work, _)| work);
        println!("{:7.0} instructions: {work}", profile.total());
        let (largest, rest) = profile.functions.split_at(profile.functions.len().min(PROFILE_ROWS));
        for (function, instructions) in largest.iter().filter(|(_, count)| *count >= 0.5) {
            println!("{instructions:11.0} {function}");
        }
        let rest: f64 = rest.iter().map(|(_, instructions)| instructions).sum();
        if rest >= 0.5 {
            println!("{rest:11.0} (other functions)");
        }
        println!();
    }
}

fn print_stretches(stretches: &[Stretch]) {
    if stretches.is_empty() {
        return;
    }
    println!(
        "The longest disabled stretch, in instructions, at a job's limits and at a tenth of them:\n"
    );
    for Stretch { deed, size, instructions, function } in stretches {
        println!("{instructions:7} {size:7}{deed:9} mostly in {function}");
    }
    println!();
}

fn print_figures(figures: &Figures) {
    println!("Medians, and half the range between the quartiles:\n");
    println!("{:34}{:>19}{:>19}{:>19}", "", "vs2mp", "Linux", "floor");
    for &(name, work, unit) in ROWS {
        let cell = |who| {
            let Some(samples) = figures.0.get(&format!("{who}.{name}")) else {
                return String::new();
            };
            let median = samples.median();
            let [low, high] = samples.spread();
            let (value, unit) = match unit {
                Unit::Time if median >= 1e6 => (median / 1e6, "s"),
                Unit::Time if median >= 1e3 => (median / 1e3, "ms"),
                Unit::Time => (median, "us"),
                Unit::PerCent => (median, "%"),
                Unit::Kilobytes => (median, "K"),
            };
            format!(
                "{} {unit:2} ±{:3.0}%",
                three_figures(value),
                50.0 * (high - low) / median.abs()
            )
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
    for &Finding { key, value, goal } in findings {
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

pub fn to_json(figures: &Figures, profiles: &[Profile]) -> Value {
    let by_function = |profile: &Profile| {
        let counts = profile.functions.iter().map(|(name, count)| (name.clone(), json!(count)));
        (profile.name.to_owned(), Value::Object(counts.collect()))
    };
    let object = |findings: Vec<Finding>| -> Map<_, _> {
        findings.into_iter().map(|it| (it.key.to_owned(), json!(it.value))).collect()
    };
    let describe = |(name, samples): (&String, &Samples)| {
        let facts = json!({ "median": samples.median(), "quartiles": samples.spread(), "samples": samples });
        (name.clone(), facts)
    };
    json!({
        "format": FORMAT,
        "version": VERSION,
        "host_cores": std::thread::available_parallelism().map_or(0, usize::from),
        "ratios": object(ratios(figures)),
        "others": object(others(figures)),
        "profiles": profiles.iter().map(by_function).collect::<Map<_, _>>(),
        "figures": figures.0.iter().map(describe).collect::<Map<_, _>>(),
    })
}
