//! The commands that the launcher gives Hercules, as methods.
//!
//! Hercules replies in the same log that carries the kernel's messages. So a command cannot read
//! that log by itself: it asks the machine that owns the emulator for one event after another.
//!
//! Hercules may refuse any command. Only `ask` leaves it to its caller to see that, in the reply.

mod adapters;
mod breakpoints;
mod cpus;
mod debugging;
mod devices;
mod ipl;
mod storage;

pub use adapters::{AdapterStep, most_adapter_ends};
pub use cpus::hung_removing_a_cpu;
pub use debugging::{CpuEffect, effect_on_cpus};
pub use ipl::LoadList;

use super::refusal::{self, Cause, Refusal};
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

/// What came of a command that Hercules takes only when the machine is ready for it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Attempt {
    Done,
    /// Nothing has happened, and the command may be given again.
    TooSoon,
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

    /// Runs any command once, and returns what Hercules logged meanwhile, even if that is a refusal.
    /// Outside this folder it is only for text that a user or a test has written.
    pub fn pass_through(&mut self, command: &str) -> Result<Vec<String>> {
        self.check_harmless(command)?;
        self.ask(command)
    }

    /// As [`Self::pass_through`], but waits while it is too soon, and any other refusal is an error.
    pub fn carry_out(&mut self, command: &str) -> Result<Vec<String>> {
        self.check_harmless(command)?;
        match self.insist(command)? {
            Ok(log) => Ok(log),
            Err(refusal) => bail!(refusal.text),
        }
    }

    fn check_harmless(&mut self, command: &str) -> Result<()> {
        ensure!(
            !syntax::is_store_status(command) || self.selected_has_stopped()?,
            "store would lock Hercules up, as the CPU is running; give it herc stop first"
        );
        Ok(())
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

    /// Runs a command once, and returns what Hercules logged meanwhile, even if that is a refusal.
    fn ask(&mut self, command: &str) -> Result<Vec<String>> {
        let mark = self.emulator()?.send(command)?;
        let awaited = format!("Hercules to finish '{command}'");
        let mut lines = self.lines_until(&awaited, |line| line.ends_with(&mark))?;
        ensure!(
            !lines.iter().any(|line| replies::has_refused_store_status(line)),
            "store has met a running CPU, which locks Hercules up; quit, and start again"
        );
        lines.retain(|line| !replies::is_noise(line, command));
        if syntax::is_detach(command) && refusal::find(command, &lines).is_none() {
            self.emulator()?.detached += 1;
        }
        Ok(lines)
    }

    /// Gives a command for as long as it comes too soon. Returns the reply, or any other refusal.
    fn insist(&mut self, command: &str) -> Result<Result<Vec<String>, Refusal>> {
        let deadline = self.deadline();
        loop {
            let log = self.ask(command)?;
            let Some(refusal) = refusal::find(command, &log) else { return Ok(Ok(log)) };
            if refusal.cause != Cause::TooSoon {
                return Ok(Err(refusal));
            }
            let awaited = format!("the machine to be ready for '{command}'");
            ensure!(!deadline.has_run_out(), self.timeout(&awaited));
            self.owner.poll(Duration::from_millis(1))?;
        }
    }

    /// Has a command carried out, as soon as Hercules will take it.
    fn tell(&mut self, command: &str) -> Result<()> {
        self.carry_out(command).map(drop)
    }

    /// As [`Self::tell`], for a device that may be absent. Tells whether it was there.
    fn tell_if_attached(&mut self, command: &str) -> Result<bool> {
        match self.insist(command)? {
            Ok(_) => Ok(true),
            Err(Refusal { cause: Cause::NoSuchDevice, .. }) => Ok(false),
            Err(refusal) => bail!(refusal.text),
        }
    }

    /// Gives a command once, for a caller that has something to do if it comes too soon.
    fn attempt(&mut self, command: &str) -> Result<Attempt> {
        match refusal::find(command, &self.ask(command)?) {
            None => Ok(Attempt::Done),
            Some(Refusal { cause: Cause::TooSoon, .. }) => Ok(Attempt::TooSoon),
            Some(refusal) => bail!(refusal.text),
        }
    }

    /// As [`Self::attempt`], for a device that may be absent. There is then nothing to be done.
    fn attempt_if_attached(&mut self, command: &str) -> Result<Attempt> {
        match refusal::find(command, &self.ask(command)?) {
            None | Some(Refusal { cause: Cause::NoSuchDevice, .. }) => Ok(Attempt::Done),
            Some(Refusal { cause: Cause::TooSoon, .. }) => Ok(Attempt::TooSoon),
            Some(refusal) => bail!(refusal.text),
        }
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
