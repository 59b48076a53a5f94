//! Looking into a machine from outside, whatever state its kernel is in.

use super::Machine;
use crate::formats::{CpuStatus, Program, Psw};
use anyhow::{Result, ensure};
use logic::cpus::MAX_CPUS;
use std::ops::Range;
use std::time::Duration;

impl Machine {
    /// Stops every CPU, and waits until all have stopped.
    pub fn stop_all(&mut self) -> Result<()> {
        let deadline = self.deadline();
        // A CPU that has yet to stop may restart one that has.
        loop {
            let mut all_stopped = true;
            for cpu in 0..MAX_CPUS as u16 {
                all_stopped &= self.has_stopped(cpu)?;
            }
            if all_stopped {
                return Ok(());
            }
            ensure!(!deadline.has_run_out(), self.timeout("the CPUs to stop"));
            self.controls().stop_all()?;
            self.poll(Duration::from_millis(1))?;
        }
    }

    /// Whether `cpu` is stopped, or is not in the configuration. It is left selected.
    pub fn has_stopped(&mut self, cpu: u16) -> Result<bool> {
        self.controls().select(cpu)?;
        self.controls().selected_has_stopped()
    }

    /// Waits until `cpu` has stopped. Hercules logs a breakpoint, and takes an order to stop, before that.
    pub fn await_stop(&mut self, cpu: u16) -> Result<()> {
        let deadline = self.deadline();
        while !self.has_stopped(cpu)? {
            ensure!(!deadline.has_run_out(), self.timeout("a CPU to stop"));
            self.poll(Duration::from_micros(200))?;
        }
        Ok(())
    }

    /// Stops the machine while `look` runs, which is told the CPUs that were running.
    /// They carry on afterwards, and none takes another's pause for a failure.
    pub fn paused<T>(
        &mut self,
        program: &Program,
        look: impl FnOnce(&mut Self, &[u16]) -> Result<T>,
    ) -> Result<T> {
        let mut running = Vec::new();
        for cpu in 0..MAX_CPUS as u16 {
            if !self.has_stopped(cpu)? {
                running.push(cpu);
            }
        }
        let Some(&first) = running.first() else { return look(self, &running) };

        // CPUs stop and start one at a time. Recovery is switched off while they do.
        let switch = program.data("vs2mp_automatic_recovery")?.start;
        let set_switch = |machine: &mut Self, value: &[u8]| {
            machine.controls().select(first)?;
            machine.controls().write_real(switch, value)
        };
        self.controls().select(first)?;
        let setting = self.real_storage(switch..switch + 1)?;
        self.controls().write_real(switch, &[0])?;
        let seen = self.stop_all().and_then(|()| {
            // What is looked at should be as the kernel had it.
            set_switch(self, &setting)?;
            look(self, &running)
        });
        set_switch(self, &[0])?;
        for &cpu in &running {
            self.controls().start(cpu)?;
        }
        set_switch(self, &setting)?;
        seen
    }

    /// As [`Self::hercules`], for one CPU, which is left selected.
    pub fn order(&mut self, cpu: u16, command: &str) -> Result<Vec<String>> {
        self.controls().select(cpu)?;
        self.hercules(command)
    }

    /// `None` if the CPU is not in the configuration.
    pub fn psw(&mut self, cpu: u16) -> Result<Option<Psw>> {
        self.controls().psw(cpu)
    }

    /// The status of a CPU; `None` if it is not in the configuration. Unless the CPU is stopped,
    /// the parts are of different moments.
    pub fn status(&mut self, cpu: u16) -> Result<Option<CpuStatus>> {
        self.controls().status(cpu)
    }

    /// A little storage, by the real addresses of the selected CPU, which may be running.
    pub fn real_storage(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        self.controls().read_real(addresses)
    }

    /// Storage, by absolute address. Some CPU must be stopped.
    pub fn absolute_storage(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        self.controls().read_absolute(addresses)
    }
}
