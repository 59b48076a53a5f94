//! Starting, stopping and removing CPUs, and reading their registers.
//!
//! Hercules's commands act on its *selected* CPU. A method that is given a CPU leaves that one selected.

use super::{Controls, replies};
use crate::emulators::Failure;
use crate::formats::{CpuStatus, Psw};
use anyhow::{Context, Result};

const REMOVE: &str = "cf off";

impl Controls<'_> {
    pub fn select(&mut self, cpu: u16) -> Result<()> {
        self.tell(&format!("cpu {cpu:x}"))
    }

    pub fn start(&mut self, cpu: u16) -> Result<()> {
        self.select(cpu)?;
        self.tell("start")
    }

    /// Starts every CPU that has finished stopping, all at the same moment.
    pub fn start_all(&mut self) -> Result<()> {
        self.tell("startall")
    }

    /// The CPU stops some time later.
    pub fn stop(&mut self, cpu: u16) -> Result<()> {
        self.select(cpu)?;
        self.stop_selected()
    }

    pub fn stop_selected(&mut self) -> Result<()> {
        self.tell("stop")
    }

    /// The CPUs stop some time later.
    pub fn stop_all(&mut self) -> Result<()> {
        self.tell("stopall")
    }

    /// Has each waiting CPU look for an interruption. One that has just been started can sleep
    /// through its timer's. This presses the interrupt key, which the kernel keeps masked.
    pub fn wake_waiting_cpus(&mut self) -> Result<()> {
        self.tell("ext")
    }

    /// Presses the restart key.
    pub fn restart(&mut self, cpu: u16) -> Result<()> {
        self.select(cpu)?;
        self.tell("restart")
    }

    /// Takes a CPU out of the configuration. Its registers are lost.
    pub fn remove(&mut self, cpu: u16) -> Result<()> {
        self.select(cpu)?;
        self.tell(REMOVE)
    }

    /// Puts a CPU into the configuration, stopped.
    pub fn add(&mut self, cpu: u16) -> Result<()> {
        self.select(cpu)?;
        self.tell("cf on")
    }

    /// Whether the selected CPU is stopped, or is not in the configuration.
    pub fn selected_has_stopped(&mut self) -> Result<bool> {
        // This command always fails, but with another message while the CPU is running.
        let lines = self.ask("loadtext /dev/null/none")?;
        Ok(!lines.iter().any(|line| replies::is_not_stopped(line)))
    }

    /// `None` if the CPU is not in the configuration.
    pub fn psw(&mut self, cpu: u16) -> Result<Option<Psw>> {
        self.select(cpu)?;
        Ok(self.ask("psw")?.iter().rev().find_map(|line| replies::psw(line)))
    }

    /// The TOD clock, as `cpu` would read it.
    pub fn tod_clock(&mut self, cpu: u16) -> Result<u64> {
        self.select(cpu)?;
        let clock = self.ask("clocks")?.iter().find_map(|line| replies::tod_clock(line));
        clock.context("Hercules did not show its clock")
    }

    /// The status of a CPU; `None` if it is not in the configuration.
    pub fn status(&mut self, cpu: u16) -> Result<Option<CpuStatus>> {
        let Some(psw) = self.psw(cpu)? else { return Ok(None) };
        let prefix = self.ask("pr")?.iter().find_map(|line| replies::prefix(line));
        let mut registers = [None; 16];
        for line in self.ask("gpr")? {
            for (number, value) in replies::registers(&line) {
                registers[number] = Some(value);
            }
        }
        let prefix = prefix.filter(|_| !registers.contains(&None));
        let prefix =
            prefix.with_context(|| format!("Hercules did not show the registers of CPU {cpu}"))?;
        let registers = registers.map(Option::unwrap_or_default);
        Ok(Some(CpuStatus { cpu, running: false, psw, prefix, registers }))
    }
}

/// Hercules locks up if it is told to remove a CPU that has logged a breakpoint but not yet stopped.
pub fn hung_removing_a_cpu(failure: &Failure) -> bool {
    matches!(failure, Failure::Timeout { awaited, .. } if awaited.contains(REMOVE))
}
