//! Making a harness's CPUs fail, and bringing them back.

use super::Harness;
use anyhow::{Result, ensure};
use logic::cpus::{CpuSet, MAX_CPUS};
use logic::message::Id;
use std::ops::Range;
use std::{fmt, mem};

/// How a CPU fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Fate {
    /// Its registers are kept
    Stopped,
    /// Taken out of the configuration, registers and all
    Gone,
    /// Held in the middle of a recovery, while the operator starts the CPU that it is recovering
    Held,
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Stopped => "stopped",
            Self::Gone => "gone",
            Self::Held => "held",
        })
    }
}

impl Harness {
    pub fn fail(&mut self, cpu: u16, fate: Fate) -> Result<()> {
        match fate {
            Fate::Stopped | Fate::Held => {
                self.stopped.insert(cpu);
                self.machine.controls().stop(cpu)
            }
            Fate::Gone => {
                self.gone.insert(cpu);
                self.machine.controls().remove(cpu)
            }
        }
    }

    /// Starts a CPU, unless it is gone.
    pub(super) fn start(&mut self, cpu: u16) -> Result<()> {
        if self.gone.contains(&cpu) { Ok(()) } else { self.machine.controls().start(cpu) }
    }

    pub fn press_restart(&mut self, cpu: u16) -> Result<()> {
        self.machine.controls().restart(cpu)
    }

    /// Gives Hercules any command for one CPU. It is for tests.
    pub fn order(&mut self, cpu: u16, command: &str) -> Result<()> {
        self.machine.order(cpu, command).map(drop)
    }

    /// Puts the CPUs that are gone back into the configuration.
    pub fn replace_cpus(&mut self) -> Result<()> {
        for cpu in mem::take(&mut self.gone) {
            self.machine.controls().add(cpu)?;
        }
        Ok(())
    }

    pub fn bring_online(&mut self, cpu: u16) -> Result<()> {
        self.replace_cpus()?;
        self.stopped.remove(&cpu);
        let answers = [Id::Online, Id::NoAnswer, Id::VaryRefused];
        let answer = self.ask(&format!("V CPU({cpu}),ONLINE"), &answers)?;
        ensure!(answer.id == Id::Online, "{answer}");
        Ok(())
    }

    /// Does what SET ACR does, but for each CPU and without the console.
    pub fn recover_only(&mut self, cpus: CpuSet) -> Result<()> {
        self.write(self.symbols.automatic_recovery, &[cpus.0])
    }

    /// The address in the PSW that the kernel stored when `cpu` last failed.
    pub(super) fn stored_address(&mut self, cpu: u16) -> Result<u64> {
        const PSW_ADDRESS: u64 = 0x108;
        let Range { start, end } = self.symbols.physical_cpus;
        let field = start + (end - start) / MAX_CPUS as u64 * u64::from(cpu) + PSW_ADDRESS;
        self.read_number(field..field + 8)
    }
}
