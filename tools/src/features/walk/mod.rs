//! `vs2mp step`: a walk on the whole screen, or as text.

mod keyboard;
mod screen;

use crate::debugger::debuginfo::DebugInfo;
use crate::debugger::step::view::View;
use crate::debugger::step::{Break, Stepper, WALKS, Walk};
use crate::emulators::Config;
use crate::features::Exit;
use crate::features::dump::Dumper;
use crate::host::print;
use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::value_parser;
use std::io::{self, IsTerminal};

/// The least size of a terminal, and the width of text.
const WIDTH: usize = 80;
const HEIGHT: usize = 24;

#[derive(clap::Args)]
pub struct Options {
    /// IPL and restart, a contended SETLOCK, alternate CPU recovery, a lost update, or the clocks
    #[arg(default_value = "ipl", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(WALKS.iter().map(|walk| walk.name)))]
    walk: String,

    /// Begin at this milestone
    #[arg(long, value_name = "N", default_value_t = 1)]
    from: usize,

    /// Stop this CPU there, and follow its recovery
    #[arg(long, value_name = "CPU", value_parser = value_parser!(u16).range(0..=1))]
    stop: Option<u16>,

    /// Remove this CPU there, and follow its recovery
    #[arg(long, value_name = "CPU", value_parser = value_parser!(u16).range(0..=1))]
    #[arg(conflicts_with = "stop")]
    remove: Option<u16>,

    /// Print every milestone as text. So does output that is not a terminal
    #[arg(long)]
    batch: bool,
}

impl Options {
    fn walk(&self) -> Result<&'static Walk> {
        let walk = WALKS.iter().find(|walk| walk.name.eq_ignore_ascii_case(&self.walk));
        walk.context("there is no such walk")
    }

    /// Refuses options that no walk can have.
    pub fn check(&self, config: &Config) -> Result<()> {
        ensure!(config.cpus == 2, "a walk shows two CPUs side by side, not {}", config.cpus);
        let walk = self.walk()?;
        let count = walk.shown().count();
        ensure!(
            (1..=count).contains(&self.from),
            "the milestones of '{}' are 1 to {count}",
            walk.name
        );
        Ok(())
    }
}

pub fn run(config: &Config, dumper: Dumper, options: &Options) -> Result<Exit> {
    let is_text = options.batch || !io::stdout().is_terminal();
    ensure!(
        is_text || io::stdin().is_terminal(),
        "the keys must come from a terminal; or use --batch"
    );
    let info = DebugInfo::new(dumper.elf)?;
    let mut stepper = Stepper::power_on(config, &info, options.walk()?)?;
    let result = begin(&mut stepper, options)
        .and_then(|()| if is_text { print_all(&mut stepper) } else { screen::run(&mut stepper) });
    dumper.watch(stepper.machine(), |_| result)?;
    Ok(if stepper.has_failed_verify() { Exit::Failed } else { Exit::Passed })
}

fn begin(stepper: &mut Stepper, options: &Options) -> Result<()> {
    stepper.go_to(options.from)?;
    match (options.stop, options.remove) {
        (Some(cpu), _) => stepper.fail(cpu, Break::Stop),
        (_, Some(cpu)) => stepper.fail(cpu, Break::Remove),
        _ => Ok(()),
    }
}

fn print_all(stepper: &mut Stepper) -> Result<()> {
    for number in 0.. {
        if number == stepper.stops.len() {
            if stepper.is_over() {
                break;
            }
            stepper.next_milestone()?;
        }
        let before = number.checked_sub(1).map(|before| &stepper.stops[before]);
        let view = View { stop: &stepper.stops[number], before, chosen: None, width: WIDTH };
        let mut text = "=".repeat(WIDTH) + "\n";
        for line in view.lines(stepper.walk.name, usize::MAX) {
            text += line.to_string().trim_end();
            text += "\n";
        }
        // A reader that stops early has seen enough.
        if !print::if_read(&(text + "\n")) {
            break;
        }
    }
    Ok(())
}
