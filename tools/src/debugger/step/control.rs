//! Starting, stopping and stepping the two CPUs.
//!
//! Between calls both are stopped. Hercules has one range of breakpoints for
//! all CPUs; a CPU that meets one logs the instruction and stops before it.

use crate::emulators::hercules;
use crate::emulators::{Config, Event};
use crate::formats::{Message, Program, Psw};
use crate::host::Deadline;
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use logic::cpus::CpuSet;
use logic::message::Id;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

pub const CPUS: [u16; 2] = [0, 1];
const GLANCE: Duration = Duration::from_millis(2);
/// A CPU in an enabled wait has had several ticks by then.
const WAITING_TIME: Duration = Duration::from_millis(100);
/// More than the kernel needs to switch recovery on, once it has begun to.
const STEPS_TO_SWITCH: usize = 100;

#[derive(Clone, Debug)]
pub struct Instruction {
    pub address: u64,
    /// As the emulator disassembles it.
    pub text: String,
}

pub struct Control {
    pub machine: Machine,
    events: Receiver<Event>,
    /// The instruction before which a breakpoint holds each CPU.
    held: [Option<Instruction>; 2],
    /// Whether each is running the kernel, and so may be started.
    alive: [bool; 2],
    pub check_stopped: [bool; 2],
    pub messages: Vec<Message>,
    entry: u64,
    recovery_switch: u64,
}

impl Control {
    pub fn power_on(config: &Config, program: &Program) -> Result<Self> {
        let (sender, events) = mpsc::channel();
        let observer = move |event: &Event| _ = sender.send(event.clone());
        let mut machine = Machine::power_on(config, &program.image, observer)?;
        machine.controls().log_no_registers()?;
        Ok(Self {
            machine,
            events,
            held: [None, None],
            alive: [false; 2],
            check_stopped: [false; 2],
            messages: Vec::new(),
            entry: program.functions.first().context("the kernel has no code")?.addresses.start,
            recovery_switch: program.data("vs2mp_automatic_recovery")?.start,
        })
    }

    /// IPLs, and stops at the first instruction; or, given a command, with that about to be read.
    pub fn begin(&mut self, command: Option<String>) -> Result<()> {
        let ipl = self.machine.config().ipl_cpu;
        let Some(command) = command else {
            self.machine.controls().break_at(self.entry)?;
            self.machine.begin_ipl(ipl)?;
            self.await_hit(ipl)?;
            return self.set_recovery(CpuSet::NONE);
        };
        self.machine.ipl(ipl)?;
        self.set_recovery(CpuSet::NONE)?;
        self.alive = [true; 2];
        self.machine.stop_all()?;
        self.take_in();
        self.messages.clear();
        self.machine.send(&command)
    }

    pub fn held(&self, cpu: u16) -> Option<Instruction> {
        self.held[usize::from(cpu)].clone()
    }

    pub fn is_alive(&self, cpu: u16) -> bool {
        self.alive[usize::from(cpu)]
    }

    /// With recovery on, a CPU at a breakpoint is a CPU that has failed.
    fn set_recovery(&mut self, cpus: CpuSet) -> Result<()> {
        self.machine.controls().write_real(self.recovery_switch, &[cpus.0])
    }

    /// Steps `cpu` until it has switched recovery on, and switches it off again.
    pub fn step_over_recovery_switch(&mut self, cpu: u16) -> Result<()> {
        let switch = self.recovery_switch..self.recovery_switch + 1;
        for _ in 0..STEPS_TO_SWITCH {
            self.step(cpu)?;
            if self.machine.real_storage(switch.clone())? != [0] {
                return self.set_recovery(CpuSet::NONE);
            }
        }
        anyhow::bail!("CPU {cpu} did not switch recovery on")
    }

    /// Notes the messages and the breakpoints that have been logged since the last call.
    pub fn take_in(&mut self) {
        for event in self.events.try_iter() {
            match event {
                Event::Message(message) => self.messages.push(message),
                Event::Emulator(line) => {
                    for (cpu, address) in
                        hercules::traced_instructions(&line).filter(|(cpu, _)| CPUS.contains(cpu))
                    {
                        let text = hercules::disassembly(&line).unwrap_or_default();
                        self.held[usize::from(cpu)] = Some(Instruction { address, text });
                        self.alive[usize::from(cpu)] = true;
                    }
                }
                Event::Wait { .. } => {}
            }
        }
    }

    /// Tells whether `done` came true within `limit`.
    fn watch(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Result<bool> {
        let deadline = Deadline::new(limit);
        loop {
            self.take_in();
            self.machine.check_running()?;
            if done(self) || deadline.has_run_out() {
                return Ok(done(self));
            }
            self.machine.poll(GLANCE)?;
        }
    }

    fn expect(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Result<()> {
        ensure!(self.watch(self.machine.config().patience(), done)?, self.machine.timeout(what));
        Ok(())
    }

    fn await_hit(&mut self, cpu: u16) -> Result<()> {
        self.expect("a breakpoint", |control| control.held(cpu).is_some())?;
        self.machine.await_stop(cpu)
    }

    fn start(&mut self, cpu: u16) -> Result<()> {
        if self.held[usize::from(cpu)].take().is_some() {
            self.machine.await_stop(cpu)?;
        }
        self.machine.controls().start(cpu)
    }

    /// Stops whichever CPU no breakpoint has, and takes the breakpoints away.
    fn halt(&mut self) -> Result<()> {
        for cpu in CPUS {
            self.take_in();
            if self.held(cpu).is_none() && !self.machine.has_stopped(cpu)? {
                self.machine.controls().stop_selected()?;
            }
            self.machine.await_stop(cpu)?;
        }
        self.machine.controls().remove_breakpoints()?;
        self.take_in();
        // One that was told to stop just as it met a breakpoint has gone an instruction further.
        for cpu in CPUS {
            let address = self.machine.psw(cpu)?.map(Psw::address);
            self.held[usize::from(cpu)].take_if(|held| Some(held.address) != address);
            self.complete_text(cpu)?;
        }
        Ok(())
    }

    /// Asks for the instruction that `cpu` is held before, if its line in the log was spoilt.
    fn complete_text(&mut self, cpu: u16) -> Result<()> {
        if let Some(held) = self.held[usize::from(cpu)].as_mut().filter(|held| held.text.is_empty())
        {
            held.text = self.machine.controls().disassemble(cpu, held.address)?.unwrap_or_default();
        }
        Ok(())
    }

    /// Lets `runners` run until a CPU that `is_wanted` is before one of `sites`, which are in order.
    pub fn run_to(
        &mut self,
        sites: &[u64],
        runners: &[u16],
        is_wanted: impl Fn(u16) -> bool,
    ) -> Result<(u16, Instruction)> {
        let arrived = |control: &Self| {
            let at_site =
                |cpu| Some((cpu, control.held(cpu).filter(|held| sites.contains(&held.address))?));
            CPUS.into_iter().filter(|&cpu| is_wanted(cpu)).find_map(at_site)
        };
        if let Some(hit) = arrived(self) {
            return Ok(hit);
        }
        self.machine.controls().break_between(sites[0], sites[sites.len() - 1])?;
        let deadline = self.machine.deadline();
        let mut to_start: Vec<_> =
            runners.iter().copied().filter(|&cpu| self.is_alive(cpu)).collect();
        let is_held = |control: &Self, cpu: &u16| control.held(*cpu).is_some();
        loop {
            for cpu in to_start {
                self.start(cpu)?;
            }
            let time_left = deadline.time_left();
            self.watch(time_left, |control| runners.iter().any(|cpu| is_held(control, cpu)))?;
            if let Some(hit) = arrived(self) {
                self.halt()?;
                return Ok(arrived(self).unwrap_or(hit));
            }
            if time_left.is_zero() {
                self.halt()?;
                anyhow::bail!(self.machine.timeout("the milestone"));
            }
            to_start = runners.iter().copied().filter(|cpu| is_held(self, cpu)).collect();
        }
    }

    /// Returns the instruction that `cpu` has executed, unless it is in a wait and stays there.
    pub fn step(&mut self, cpu: u16) -> Result<Option<Instruction>> {
        self.machine.controls().break_between(0, u32::MAX.into())?;
        // Unless a breakpoint holds it, the first start only brings it to one.
        if self.held(cpu).is_none() {
            self.advance(cpu)?;
        }
        self.complete_text(cpu)?;
        let executed = self.held(cpu);
        if executed.is_some() {
            self.advance(cpu)?;
        }
        // The instruction may have reset the other CPU, or restarted it as far as a breakpoint.
        self.machine.await_stop(1 - cpu)?;
        self.halt().map(|()| executed)
    }

    fn advance(&mut self, cpu: u16) -> Result<()> {
        self.start(cpu)?;
        let deadline = self.machine.deadline();
        while !self.watch(WAITING_TIME, |control| control.held(cpu).is_some())? {
            if self.machine.has_stopped(cpu)? || self.machine.psw(cpu)?.is_some_and(Psw::is_wait) {
                self.take_in();
                return Ok(());
            }
            ensure!(!deadline.has_run_out(), self.machine.timeout("one instruction"));
        }
        self.machine.await_stop(cpu)
    }

    /// Lets `cpu` go on from its breakpoint until it stops for good, and lets its peer recover it.
    pub fn let_die(&mut self, cpu: u16) -> Result<Option<Instruction>> {
        let last = self.held(cpu);
        self.start(cpu)?;
        self.machine.await_stop(cpu)?;
        // A check-stop logs the next instruction, as a breakpoint would.
        self.take_in();
        self.held[usize::from(cpu)] = None;
        self.alive[usize::from(cpu)] = false;
        self.check_stopped[usize::from(cpu)] =
            self.machine.transcript().any(hercules::is_check_stop);
        self.set_recovery(CpuSet(1 << cpu))?;
        Ok(last)
    }

    /// Runs with no breakpoint until the kernel says `end`, or else for a moment.
    pub fn run_free(&mut self, end: Option<Id>) -> Result<()> {
        // The peer goes first, as the other may be about to see whether it is running.
        let ipl = self.machine.config().ipl_cpu;
        for cpu in [1 - ipl, ipl] {
            if self.is_alive(cpu) {
                self.start(cpu)?;
            }
        }
        let has_said =
            |control: &Self| control.messages.iter().any(|message| Some(message.id) == end);
        match end {
            Some(end) => self.expect(end.as_str(), has_said)?,
            None => _ = self.watch(WAITING_TIME, |_| false)?,
        }
        self.set_recovery(CpuSet::NONE)?;
        for cpu in CPUS {
            self.alive[usize::from(cpu)] = !self.machine.has_stopped(cpu)?;
        }
        self.check_stopped = [false; 2];
        self.halt()
    }
}
