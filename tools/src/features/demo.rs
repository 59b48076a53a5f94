//! `vs2mp demo`: runs demos one after another and sums them up.

use crate::features::Exit;
use crate::features::complex::demos::DEMOS;
use crate::features::console::screen::Screen;
use crate::machine::Machine;
use anyhow::{Result, ensure};
use logic::cpus::MAX_CPUS;
use logic::message::ReturnCode;
use logic::spelling::hint;

const LEGEND: &str = "
Those lines are from the boot, which is called IPL. The demos explain them.
Each line begins with a message id: VMP050I explains, and VMP051I checks.
Storage is memory. Addresses and codes are in hex, but sizes with K are not.
(modelled) marks what Hercules, the emulator, lacks and the kernel pretends.
At the console of vs2mp run, HELP explains an id, a code or a term: HELP 0F3.";

#[derive(clap::Args)]
pub struct Options {
    /// Which demos to run, or "all"
    #[arg(value_name = "NAME", default_values = ["LOCKS", "FAILOVER"])]
    names: Vec<String>,

    /// List the demos and run none
    #[arg(long, conflicts_with_all = ["names", "victim", "off"])]
    list: bool,

    /// The CPU that fails, or that the demo experiments on
    #[arg(long, value_name = "CPU", value_parser = clap::value_parser!(u16).range(..MAX_CPUS as i64))]
    victim: Option<u16>,

    /// Switch off the mechanism that each demo shows, to see it fail
    #[arg(long)]
    pub off: bool,

    /// Wait for Enter before showing each part of a demo, for a lecture
    #[arg(long, conflicts_with = "list")]
    pause: bool,
}

impl Options {
    /// The demo that is asked for, if it is one that starts machines of its own.
    pub fn of_several_machines(&self) -> Result<Option<&'static str>> {
        let is_named = |demo: &&str| self.names.iter().any(|name| name.eq_ignore_ascii_case(demo));
        let found = DEMOS.map(|demo| demo.0).into_iter().find(is_named);
        if let Some(name) = found {
            ensure!(
                self.names.len() == 1 && self.victim.is_none() && !self.pause,
                "{name} starts machines of its own, so it takes no other demo, no --victim and no --pause"
            );
        }
        Ok(found)
    }
}

pub fn run(machine: &mut Machine, screen: &Screen, options: &Options) -> Result<Exit> {
    if options.list {
        machine.demos()?;
        screen.say("These start several machines, so each is run by itself:");
        for (name, summary) in DEMOS {
            screen.say(format_args!("{name:9} {summary}"));
        }
        return Ok(Exit::Passed);
    }
    let known = screen.quietly(|| machine.demos())?;
    let mut names = Vec::new();
    for name in &options.names {
        match name.to_ascii_uppercase() {
            all if all == "ALL" => names.extend(known.iter().cloned()),
            name if known.contains(&name) => names.push(name),
            _ => {
                let of_several_machines = DEMOS.map(|(name, _)| name);
                let guess = hint(name, known.iter().map(String::as_str).chain(of_several_machines));
                eprintln!(
                    "vs2mp: there is no demo '{name}'; {guess}there are {}",
                    known.join(", ")
                );
                return Ok(Exit::Failed);
            }
        }
    }

    screen.say(LEGEND);
    if options.pause {
        screen.pause_between_parts();
    }
    let victim = options.victim.map(|cpu| format!(",CPU={cpu}")).unwrap_or_default();
    let off = if options.off { ",OFF" } else { "" };
    let mut not_passed = Vec::new();
    for name in &names {
        let command = format!("DEMO {name}{victim}{off}");
        screen.say(format_args!("\n> {command}"));
        match machine.command(&command)?.code {
            ReturnCode::Ok => (),
            ReturnCode::Refused => not_passed.push(format!("; {name} was skipped")),
            ReturnCode::Invalid | ReturnCode::Failed => not_passed.push(format!("; {name} failed")),
        }
    }
    let passed = names.len() - not_passed.len();
    screen.say(format_args!("\n{passed} of {} passed{}.", names.len(), not_passed.concat()));
    Ok(Exit::passed_if(not_passed.is_empty()))
}
