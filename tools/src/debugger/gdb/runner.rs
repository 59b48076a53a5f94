//! Carrying out gdb's "step" and "continue", and deciding when and why the machine has stopped.

use super::cpus::{Cpus, Release};
use super::traps::Traps;
use anyhow::{Context, Result};
use logic::cpus::{Cpu, CpuSet};
use std::collections::VecDeque;

/// What gdb has asked for.
#[derive(Clone, Copy)]
pub enum Plan {
    /// One instruction, on one CPU. If an interruption comes first, the set
    /// is the CPUs that may run while it is handled.
    Step(Cpu, CpuSet),
    /// One instruction, with nothing else allowed to run. This is how gdb gets past a breakpoint.
    StepAlone(Cpu),
    Continue(CpuSet),
}

#[derive(Clone, Copy)]
pub enum Why {
    Breakpoint,
    Stepped,
    /// The CPU cannot step alone until it has handled an interruption.
    Interruption,
    /// The work that was interrupted in mid-step is back where it was, on this CPU.
    Returned,
    /// No CPU that was to go on is running.
    NotRunning,
    CtrlC,
}

/// Where work was when an interruption took its CPU in mid-step. Its stack tells it from other work.
#[derive(Clone, Copy, PartialEq)]
struct Place {
    address: u64,
    stack_pointer: u64,
}

pub struct Runner {
    pub cpus: Cpus,
    pub traps: Traps,
    /// The operator's commands that the kernel has yet to be given.
    pub commands: VecDeque<String>,
    /// The CPU that gdb was last told of.
    latest: Cpu,
    /// `None` while the machine is held.
    release: Option<Release>,
    /// Where a step is to go on, once the machine has run until its work is back there.
    awaited: Option<Place>,
}

impl Runner {
    pub fn new(cpus: Cpus, traps: Traps, latest: Cpu) -> Self {
        Self { cpus, traps, commands: VecDeque::new(), latest, release: None, awaited: None }
    }

    /// Begins `plan`, or looks how it is going. Gives `None` while the machine is running.
    pub fn pursue(&mut self, plan: Plan) -> Result<Option<(Cpu, Why)>> {
        let stop = match plan {
            Plan::Step(cpu, wanted) => self.step_after_handler(cpu, wanted)?,
            Plan::StepAlone(cpu) => Some((cpu, self.step(cpu)?)),
            Plan::Continue(wanted) => self.run(wanted)?,
        };
        if let Some((cpu, _)) = stop {
            self.latest = cpu;
        }
        Ok(stop)
    }

    pub fn ctrl_c(&mut self) -> Result<(Cpu, Why)> {
        self.hold()?;
        self.awaited = None;
        Ok((self.cpu_to_show(), Why::CtrlC))
    }

    /// A step, with a detour through the handler of any interruption that comes first.
    fn step_after_handler(&mut self, cpu: Cpu, wanted: CpuSet) -> Result<Option<(Cpu, Why)>> {
        if self.awaited.is_none() {
            match self.step(cpu)? {
                Why::Interruption => self.awaited = Some(self.place_of(cpu)?),
                why => return Ok(Some((cpu, why))),
            }
        }
        let Some(stop) = self.run(wanted)? else { return Ok(None) };
        self.awaited = None;
        match stop {
            // The next call tries the step again. If the work has moved to another CPU, gdb stops there.
            (returned, Why::Returned) if returned == cpu => Ok(None),
            _ => Ok(Some(stop)),
        }
    }

    fn step(&mut self, cpu: Cpu) -> Result<Why> {
        if !self.cpus.running.contains(cpu) {
            self.cpus.output.push(format!("{cpu} is not running, so it cannot step"));
            return Ok(Why::NotRunning);
        }
        if self.cpus.interrupted[cpu.index()].is_some() {
            return Ok(Why::Interruption);
        }
        let before = self.cpus.shown_psw(cpu)?;
        self.cpus.step(cpu)?;
        if !self.cpus.running.contains(cpu) {
            return Ok(Why::NotRunning);
        }
        let is_interrupted = self.cpus.interrupted[cpu.index()].is_some();
        if is_interrupted && self.cpus.shown_psw(cpu)? == before {
            return Ok(Why::Interruption);
        }
        Ok(Why::Stepped)
    }

    fn run(&mut self, wanted: CpuSet) -> Result<Option<(Cpu, Why)>> {
        if self.release.is_none() {
            self.traps.plant(&mut self.cpus, self.awaited.map(|place| place.address))?;
            self.release = Some(self.cpus.release(wanted)?);
        }
        self.cpus.take_in()?;
        self.give_command()?;

        let moving = self.cpus.moving()?;
        if moving.is_empty() {
            self.hold()?;
            // The last CPU may have started another just before it stopped.
            if !self.cpus.running.and(wanted).is_empty() {
                return Ok(None);
            }
            self.cpus.output.push("No CPU is running.".to_owned());
            return Ok(Some((self.cpu_in_wait()?, Why::NotRunning)));
        }
        if !self.is_any_spinning(moving)? {
            return Ok(None);
        }

        self.hold()?;
        if let Some(cpu) = self.cpu_at_awaited_place(wanted)? {
            return Ok(Some((cpu, Why::Returned)));
        }
        if let Some(cpu) = self.cpu_at_breakpoint(wanted)? {
            return Ok(Some((cpu, Why::Breakpoint)));
        }
        // The trap is none of gdb's, or an interruption has taken the CPU out of it for a moment.
        // The next call lets the machine go on.
        for cpu in self.cpus.running.and(wanted).iter() {
            let address = self.cpus.psw(cpu)?.address();
            if self.traps.has_trap_at(address) {
                self.cpus.step(cpu)?;
            }
        }
        Ok(None)
    }

    fn hold(&mut self) -> Result<()> {
        if let Some(release) = self.release.take() {
            self.cpus.hold(release)?;
            self.traps.remove(&mut self.cpus)?;
        }
        Ok(())
    }

    /// The console holds one line, so a command waits until the one before has been answered.
    fn give_command(&mut self) -> Result<()> {
        let machine = &mut self.cpus.machine;
        let _ = machine.take_answer();
        let is_listening = self.cpus.is_ready && machine.check_running().is_ok();
        if is_listening
            && machine.unanswered().is_none()
            && let Some(command) = self.commands.pop_front()
        {
            machine.send(&command)?;
            self.cpus.output.push(format!("> {command}"));
        }
        Ok(())
    }

    fn is_any_spinning(&mut self, moving: CpuSet) -> Result<bool> {
        if !self.traps.has_spins() {
            return Ok(false);
        }
        for cpu in moving.iter() {
            let psw = self.cpus.machine.psw(cpu.address())?;
            if psw.is_some_and(|psw| self.traps.has_spin_at(psw.address())) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn cpu_at_awaited_place(&mut self, wanted: CpuSet) -> Result<Option<Cpu>> {
        let Some(awaited) = self.awaited else { return Ok(None) };
        for cpu in self.cpus.running.and(wanted).iter() {
            if self.place_of(cpu)? == awaited {
                return Ok(Some(cpu));
            }
        }
        Ok(None)
    }

    fn place_of(&mut self, cpu: Cpu) -> Result<Place> {
        let status = self.cpus.machine.status(cpu.address())?.context("the CPU has gone")?;
        let address = self.cpus.shown_psw(cpu)?.address();
        Ok(Place { address, stack_pointer: status.registers[15] })
    }

    /// If several are, they take turns.
    fn cpu_at_breakpoint(&mut self, wanted: CpuSet) -> Result<Option<Cpu>> {
        let mut candidates: Vec<_> = self.cpus.running.and(wanted).iter().collect();
        candidates.sort_by_key(|cpu| cpu.index() <= self.latest.index());
        for cpu in candidates {
            let psw = self.cpus.shown_psw(cpu)?;
            // A job may have the same address, in a space of its own.
            if self.traps.breakpoints.contains(&psw.address())
                && self.cpus.instruction_address(cpu, psw)? == Some(psw.address())
            {
                return Ok(Some(cpu));
            }
        }
        Ok(None)
    }

    /// The CPU that has loaded a disabled wait, or else any.
    fn cpu_in_wait(&mut self) -> Result<Cpu> {
        for cpu in self.cpus.configured.iter() {
            let psw = self.cpus.psw(cpu)?;
            if psw.is_wait() && !psw.is_enabled() {
                return Ok(cpu);
            }
        }
        Ok(self.cpu_to_show())
    }

    /// The CPU that gdb was last told of, unless that has stopped since.
    fn cpu_to_show(&self) -> Cpu {
        if self.cpus.running.contains(self.latest) {
            return self.latest;
        }
        self.cpus.running.first().or(self.cpus.configured.first()).unwrap_or(self.latest)
    }
}
