//! `vs2mp chaos`.

use crate::emulators::Config;
use crate::features::Exit;
use crate::features::progress::progress_bar;
use crate::features::stress::Harness;
use crate::features::stress::chaos::{Chaos, STORAGE_FOR_ORACLES};
use crate::formats::Program;
use anyhow::{Context, Result};
use std::collections::BTreeMap;

/// How many faults pass between audits, so that damage is found near its cause.
const AUDIT_EVERY: u64 = 25;

#[derive(clap::Args)]
pub struct Options {
    /// Chooses the faults and their victims
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// How many faults to inflict
    #[arg(long, value_name = "N", default_value_t = 1000)]
    faults: u64,
}

pub fn run(config: &Config, program: &Program, options: &Options) -> Result<Exit> {
    if config.storage < STORAGE_FOR_ORACLES {
        eprintln!(
            "The jobs that check the services and rollback need {STORAGE_FOR_ORACLES} MB, and are left out."
        );
    }
    let mut harness = Harness::boot(config, program)?;
    let mut chaos = Chaos::begin(&mut harness, program, options.seed)?;
    let bar = progress_bar(options.faults, "faults");
    let mut counts = BTreeMap::new();
    let mut inflict = || {
        for n in 1..=options.faults {
            let context = || format!("at fault {n} of seed {}", options.seed);
            *counts.entry(chaos.strike(&mut harness).with_context(context)?).or_insert(0) += 1;
            if n % AUDIT_EVERY == 0 {
                chaos.audit(&mut harness).with_context(context)?;
            }
            bar.inc(1);
        }
        chaos.audit(&mut harness)
    };
    let result = inflict();
    bar.finish_and_clear();
    for (fault, count) in counts {
        println!("{count:6}  {fault}");
    }
    match result {
        Ok(transfers) => {
            println!(
                "VERIFY OK after {} faults; the ledger in storage is right after {transfers} transfers.",
                options.faults
            );
            Ok(Exit::Passed)
        }
        Err(error) => {
            println!("{}\nFAILED {error:#}", harness.last_words().join("\n"));
            Ok(Exit::Failed)
        }
    }
}
