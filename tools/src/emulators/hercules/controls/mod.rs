//! The commands that the launcher gives Hercules, as methods.
//!
//! Hercules replies in the same log that carries the kernel's messages. So a command cannot read
//! that log by itself: it asks the machine that owns the emulator for one event after another.

mod adapters;
mod breakpoints;
mod cpus;
mod debugging;
mod devices;
mod ipl;
mod storage;

pub use adapters::AdapterStep;
pub use cpus::hung_removing_a_cpu;
pub use debugging::{CpuEffect, effect_on_cpus};
pub use ipl::{Attempt, LoadList};

use super::{Hercules, replies, syntax};
use crate::emulators::{Config, Event, Failure};
use crate::host::Deadline;
use anyhow::{Result, bail, ensure};
use std::time::Duration;

/// What the controls need of the machine that owns the emulator.
pub trait Owner {
    /// It is an error if the machine runs on QEMU.
    fn emulator(&mut self) -> Result<&mut Hercules>;
    fn config(&self) -> &Config;
    /// Takes in the next event, if one comes within `timeout`.
    fn poll(&mut self, timeout: Duration) -> Result<Option<Event>>;
}

/// Each method returns when Hercules has finished the command, whatever state the kernel is in.
pub struct Controls<'a> {
    owner: &'a mut dyn Owner,
}

impl<'a> Controls<'a> {
    pub fn new(owner: &'a mut dyn Owner) -> Self {
        Self { owner }
    }

    /// Waits until a new emulator has made its CPUs.
    pub fn await_start(&mut self) -> Result<()> {
        self.lines_until("Hercules to start", replies::has_started).map(drop)
    }

    /// Runs any command, and returns what Hercules logged meanwhile. Outside this
    /// folder it is only for text that a user or a test has written.
    pub fn pass_through(&mut self, command: &str) -> Result<Vec<String>> {
        if syntax::is_store_status(command) {
            ensure!(
                self.selected_has_stopped()?,
                "store would lock Hercules up, as the CPU is running; give it herc stop first"
            );
        }
        self.ask(command)
    }

    /// Whether the emulator is Hyperion, and not Hercules 3.13. It is asked only once.
    pub fn is_hyperion(&mut self) -> Result<bool> {
        if let Some(known) = self.emulator()?.is_hyperion {
            return Ok(known);
        }
        let is_hyperion = self.ask("version")?.iter().any(|line| line.contains("Hyperion"));
        self.emulator()?.is_hyperion = Some(is_hyperion);
        Ok(is_hyperion)
    }

    /// Runs a command, and returns what Hercules logged meanwhile.
    fn ask(&mut self, command: &str) -> Result<Vec<String>> {
        let mark = self.emulator()?.send(command)?;
        let awaited = format!("Hercules to finish '{command}'");
        let mut lines = self.lines_until(&awaited, |line| line.ends_with(&mark))?;
        ensure!(
            !lines.iter().any(|line| replies::has_refused_store_status(line)),
            "store has met a running CPU, which locks Hercules up; quit, and start again"
        );
        lines.retain(|line| !replies::is_noise(line, command));
        Ok(lines)
    }

    /// Runs a command whose reply does not matter.
    fn tell(&mut self, command: &str) -> Result<()> {
        self.ask(command).map(drop)
    }

    fn lines_until(&mut self, awaited: &str, is_end: impl Fn(&str) -> bool) -> Result<Vec<String>> {
        let deadline = self.deadline();
        let mut lines = Vec::new();
        while !deadline.has_run_out() {
            match self.owner.poll(deadline.next_wait())? {
                Some(Event::Emulator(line)) if is_end(&line) => return Ok(lines),
                Some(Event::Emulator(line)) => lines.push(line),
                _ => {}
            }
        }
        bail!(self.timeout(awaited))
    }

    fn emulator(&mut self) -> Result<&mut Hercules> {
        self.owner.emulator()
    }

    fn deadline(&self) -> Deadline {
        self.owner.config().deadline()
    }

    fn timeout(&self, awaited: &str) -> Failure {
        self.owner.config().timeout_of(awaited)
    }
}

/// Whether it is Hercules itself, and not the kernel, that has not answered in time.
pub fn is_unresponsive(failure: &Failure) -> bool {
    matches!(failure, Failure::Timeout { awaited, .. } if awaited.starts_with("Hercules"))
}
