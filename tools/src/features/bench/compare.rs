//! `vs2mp compare`: VS2's locks beside models of its predecessors', as a table and a chart.

use crate::emulators::Config;
use crate::features::Exit;
use crate::features::bench::{Kernel, Samples, Trial};
use crate::features::progress::progress_bar;
use crate::formats::Program;
use anyhow::{Result, ensure};
use logic::policy::Policy;
use logic::wait::WaitCode;
use std::time::Duration;

const BAR_WIDTH: f64 = 40.0;

#[derive(clap::Args)]
pub struct Options {
    /// How often to boot under each policy
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,

    /// One short round, to see that all works
    #[arg(long, conflicts_with = "rounds")]
    quick: bool,
}

pub fn run(config: &Config, elf: &[u8], options: &Options) -> Result<Exit> {
    ensure!(config.cpus >= 2, "with one CPU there is nothing to compare");
    let (rounds, samples, window, looks) =
        if options.quick { (1, 1, 20, 200) } else { (options.rounds, 3, 150, 1000) };
    let program = Program::from_elf(elf)?;
    let window = Duration::from_millis(window);
    let kernel = Kernel { config, image: &program.image, pthreads: None, samples, window };
    let mut trials = [Policy::Model65, Policy::Model67, Policy::Vs2].map(Trial::new);
    let bar = progress_bar(3 * u64::from(rounds), "comparing");
    for _ in 0..rounds {
        for trial in &mut trials {
            trial.add_round(&kernel, &program, looks)?;
            bar.inc(1);
        }
    }
    bar.finish_and_clear();

    println!("LEDGER on {} CPUs: medians, and half the range between the quartiles.", config.cpus);
    println!("The predecessors are models of their software's locks, not of their hardware.\n");
    println!("{:27}{:>17}{:>14}{:>14}", "", "transfers/s", "spinning", "disabled");
    for trial in &trials {
        let cell = |samples: &Samples, unit| {
            let [low, high] = samples.spread();
            format!("{:.0}{unit} ±{:.0}", samples.median(), (high - low) / 2.0)
        };
        let spinning = cell(&trial.spinning, "%");
        let disabled = cell(&trial.disabled, "%");
        let rate = cell(&trial.transfers_a_second, "");
        println!("{:27}{rate:>17}{spinning:>14}{disabled:>14}", trial.policy);
    }
    let fastest = trials.iter().map(|trial| trial.transfers_a_second.median()).fold(0.0, f64::max);
    chart("Transfers a second", &trials, fastest, |trial| &trial.transfers_a_second);
    chart("Time spinning, per cent", &trials, 100.0, |trial| &trial.spinning);
    chart("Time disabled, per cent", &trials, 100.0, |trial| &trial.disabled);

    println!("\nWhen a CPU dies holding the ledger's lock");
    for Trial { policy, recovered, stuck, .. } in &trials {
        let code = WaitCode::EndlessSpin as u16;
        println!("  {policy:27}recovers: {recovered}; spins for ever (wait {code:03X}): {stuck}");
    }
    Ok(Exit::Passed)
}

fn chart(title: &str, trials: &[Trial], full: f64, figure: fn(&Trial) -> &Samples) {
    println!("\n{title}");
    for trial in trials {
        let value = figure(trial).median();
        let bar = "█".repeat((value / full * BAR_WIDTH).round() as usize);
        println!("  {:27}{bar} {value:.0}", trial.policy);
    }
}
