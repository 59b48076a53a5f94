//! gdb's `monitor` command, which takes commands for Hercules and for the kernel.

use super::runner::Runner;
use crate::emulators::hercules::{self, CpuEffect, Meaning};
use crate::machine::Machine;
use anyhow::{Context, Result, bail, ensure};
use logic::cpus::{Cpu, CpuSet};

const HELP: &str = "\
monitor COMMAND       give the kernel an operator's command, such as HELP, when you continue
monitor herc COMMAND  give Hercules a command now, as in: monitor herc cpu 1, monitor herc stop";

/// What the words after `monitor` ask for.
pub enum Request<'a> {
    Help,
    ForKernel(&'a str),
    ForHercules(&'a str),
}

impl<'a> Request<'a> {
    pub fn parse(line: &'a str) -> Self {
        let line = line.trim();
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        if line.is_empty() {
            return Self::Help;
        }
        if !verb.eq_ignore_ascii_case("herc") {
            return Self::ForKernel(line.strip_prefix('/').unwrap_or(line));
        }
        match hercules::meaning_of(rest.trim()) {
            Meaning::ForKernel(command) => Self::ForKernel(command),
            Meaning::Quit | Meaning::Other => Self::ForHercules(rest.trim()),
        }
    }
}

pub struct Monitor {
    /// The CPU that the user's Hercules commands act on.
    pub selected: Cpu,
}

impl Monitor {
    /// Returns the lines of the reply.
    pub fn execute(&mut self, runner: &mut Runner, line: &str) -> Result<Vec<String>> {
        match Request::parse(line) {
            Request::Help => Ok(vec![HELP.to_owned()]),
            Request::ForKernel(command) => for_kernel(runner, command),
            Request::ForHercules(command) => self.for_hercules(runner, command),
        }
    }

    fn for_hercules(&mut self, runner: &mut Runner, command: &str) -> Result<Vec<String>> {
        let cpus = &mut runner.cpus;
        let cpu = self.selected;
        let effect = hercules::effect_on_cpus(command);
        if matches!(effect, CpuEffect::Start | CpuEffect::Stop | CpuEffect::Restart) {
            ensure!(cpus.configured.contains(cpu), "{cpu} is not in the configuration");
        }
        match effect {
            CpuEffect::TakesControl => {
                bail!("'{command}' would take the machine out of gdb's control")
            }
            CpuEffect::Select(chosen) => {
                self.selected = chosen.context("cpu takes an address from 0 to 7")?;
                Ok(Vec::new())
            }
            // Every CPU is stopped now. These two say what it is to be when gdb continues.
            CpuEffect::Start => {
                cpus.set_running(cpu, true);
                Ok(vec![format!("{cpu} will run when you continue")])
            }
            CpuEffect::Stop => {
                cpus.set_running(cpu, false);
                Ok(vec![format!("{cpu} will stay stopped when you continue")])
            }
            CpuEffect::Restart => {
                cpus.break_everywhere()?;
                cpus.machine.controls().restart(cpu.address())?;
                cpus.catch_started(cpu)?;
                Ok(vec![format!("{cpu} is restarted, and will run when you continue")])
            }
            CpuEffect::Remove if cpus.configured == CpuSet::only(cpu) => {
                bail!("gdb needs the machine's last CPU")
            }
            CpuEffect::Remove | CpuEffect::None => {
                cpus.machine.controls().select(cpu.address())?;
                let reply = cpus.machine.hercules_once(command)?;
                cpus.find_configured()?;
                Ok(reply)
            }
        }
    }
}

/// The kernel is stopped, so the command is kept. A breakpoint can then catch it at work.
fn for_kernel(runner: &mut Runner, command: &str) -> Result<Vec<String>> {
    Machine::check_command(command)?;
    runner.cpus.machine.check_running()?;
    runner.commands.push_back(command.to_owned());
    Ok(vec![format!("The kernel gets '{command}' when you continue.")])
}
