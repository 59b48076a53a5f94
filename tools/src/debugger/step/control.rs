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
use std::fmt;
use std::ops::Range;
use std::rc::Rc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

pub const CPUS: [u16; 2] = [0, 1];
pub const EVERYWHERE: Range<u64> = 0..1 << 32;
const GLANCE: Duration = Duration::from_millis(2);
/// How long a wait goes on before it asks whether the user has ended it.
const ATTENTION_SPAN: Duration = Duration::from_millis(30);
/// A CPU in an enabled wait has had several ticks by then.
const WAITING_TIME: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Instruction {
    pub address: u64,
    /// As the emulator disassembles it.
    pub text: String,
}

impl Instruction {
    pub fn mnemonic(&self) -> &str {
        self.text.split(' ').next().unwrap_or_default()
    }
}

/// What has become of a CPU. The emulator holds both still, so it cannot tell this itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Life {
    /// The kernel has yet to start it.
    Unstarted,
    /// It is running the kernel, and so may be started.
    Running,
    Stopped,
    CheckStopped,
    Removed,
}

/// How the user makes a CPU fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Break {
    /// It stops, and keeps its registers.
    Stop,
    /// It leaves the machine, and its registers are lost.
    Remove,
}

/// Tells whether the user wants the present wait to end.
pub type Interrupter = Rc<dyn Fn() -> bool>;

/// The error of a wait that the user has ended.
#[derive(Debug)]
pub struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key has interrupted it")
    }
}

impl std::error::Error for Interrupted {}

pub struct Control {
    pub machine: Machine,
    events: Receiver<Event>,
    /// The instruction before which a breakpoint holds each CPU.
    held: [Option<Instruction>; 2],
    lives: [Life; 2],
    pub messages: Vec<Message>,
    pub interrupter: Interrupter,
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
            lives: [Life::Unstarted; 2],
            messages: Vec::new(),
            interrupter: Rc::new(|| false),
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
        self.lives = [Life::Running; 2];
        self.machine.stop_all()?;
        self.take_in();
        // A walk's first stop may come before its command has printed anything. The console then ends so.
        self.messages.retain(|message| message.id == Id::Ready);
        self.machine.send(&command)
    }

    pub fn held(&self, cpu: u16) -> Option<Instruction> {
        self.held[usize::from(cpu)].clone()
    }

    pub fn life(&self, cpu: u16) -> Life {
        self.lives[usize::from(cpu)]
    }

    pub fn is_alive(&self, cpu: u16) -> bool {
        self.life(cpu) == Life::Running
    }

    /// A CPU that is still in the machine, for commands that need any one.
    pub fn some_cpu(&self) -> u16 {
        u16::from(self.life(0) == Life::Removed)
    }

    /// Lets the kernel recover from the failure of these CPUs. To it, a CPU at a breakpoint has failed.
    fn set_recovery(&mut self, cpus: CpuSet) -> Result<()> {
        let cpu = self.some_cpu();
        self.machine.controls().select(cpu)?;
        self.machine.controls().write_real(self.recovery_switch, &[cpus.0])
    }

    /// Lets `cpu` execute the store that switches recovery on, and switches it off again.
    pub fn step_over_recovery_switch(&mut self, cpu: u16) -> Result<()> {
        self.step(cpu, EVERYWHERE)?;
        let switch = self.machine.real_storage(self.recovery_switch..self.recovery_switch + 1)?;
        ensure!(switch != [0], "CPU {cpu} did not switch recovery on");
        self.set_recovery(CpuSet::NONE)
    }

    /// Notes the messages and the breakpoints that have been logged since the last call.
    pub fn take_in(&mut self) {
        while let Ok(event) = self.events.try_recv() {
            match event {
                Event::Message(message) => self.messages.push(message),
                Event::Emulator(line) => self.note_line(&line),
                Event::Wait { .. } => {}
            }
        }
    }

    fn note_line(&mut self, line: &str) {
        for (cpu, life) in CPUS.into_iter().zip(&mut self.lives) {
            let held = &mut self.held[usize::from(cpu)];
            if hercules::check_stopped_cpu(line) == Some(cpu) {
                *life = Life::CheckStopped;
                *held = None;
            } else if *life == Life::CheckStopped && hercules::reset_cpu(line) == Some(cpu) {
                *life = Life::Stopped;
            }
            // A CPU that has failed logs instructions too: at its check-stop, and as it is detained.
            let hit = hercules::traced_instructions(line).find(|&(which, _)| which == cpu);
            let hit = hit.map(|(_, address)| address).or(hercules::lone_cpus_instruction(line));
            if let (Some(address), Life::Unstarted | Life::Running) = (hit, *life) {
                let text = hercules::disassembly(line).unwrap_or_default();
                *held = Some(Instruction { address, text });
                *life = Life::Running;
            }
        }
    }

    /// Fails with [`Interrupted`] if the user has asked for that.
    pub fn check_interrupt(&self) -> Result<()> {
        ensure!(!(self.interrupter)(), Interrupted);
        Ok(())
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

    /// Waits until `done`. The user can end this wait.
    fn expect(
        &mut self,
        what: &str,
        deadline: Deadline,
        done: impl Fn(&Self) -> bool,
    ) -> Result<()> {
        loop {
            self.check_interrupt()?;
            ensure!(!deadline.has_run_out(), self.machine.timeout(what));
            if self.watch(ATTENTION_SPAN, &done)? {
                return Ok(());
            }
            self.machine.controls().wake_waiting_cpus()?;
        }
    }

    fn await_hit(&mut self, cpu: u16) -> Result<()> {
        let deadline = self.machine.deadline();
        self.expect("a breakpoint", deadline, |control| control.held(cpu).is_some())?;
        self.machine.await_stop(cpu)
    }

    fn start(&mut self, cpu: u16) -> Result<()> {
        if self.held[usize::from(cpu)].take().is_some() {
            self.machine.await_stop(cpu)?;
        }
        self.machine.controls().start(cpu)
    }

    /// Two CPUs are started by one command, as either may be about to ask whether the other is running.
    fn start_together(&mut self, cpus: &[u16]) -> Result<()> {
        match *cpus {
            [] => Ok(()),
            [only] => self.start(only),
            _ => {
                for cpu in CPUS {
                    self.held[usize::from(cpu)] = None;
                    self.machine.await_stop(cpu)?;
                }
                self.machine.controls().start_all()
            }
        }
    }

    /// Stops whichever CPU no breakpoint has, and takes the breakpoints away.
    pub fn halt(&mut self) -> Result<()> {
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
    /// Gives `None` if `is_too_late` comes true first.
    pub fn run_to(
        &mut self,
        sites: &[u64],
        runners: &[u16],
        is_wanted: impl Fn(u16) -> bool,
        is_too_late: impl Fn(&Self) -> bool,
    ) -> Result<Option<(u16, Instruction)>> {
        let arrived = |control: &Self| {
            let at_site =
                |cpu| Some((cpu, control.held(cpu).filter(|held| sites.contains(&held.address))?));
            CPUS.into_iter().filter(|&cpu| is_wanted(cpu)).find_map(at_site)
        };
        if arrived(self).is_some() || is_too_late(self) {
            return Ok(arrived(self));
        }
        self.machine.controls().break_between(sites[0], sites[sites.len() - 1])?;
        let deadline = self.machine.deadline();
        let mut to_start: Vec<_> =
            runners.iter().copied().filter(|&cpu| self.is_alive(cpu)).collect();
        let is_held = |control: &Self, cpu: &u16| control.held(*cpu).is_some();
        let have_all_died = |control: &Self| !runners.iter().any(|&cpu| control.is_alive(cpu));
        loop {
            self.start_together(&to_start)?;
            self.expect("the milestone", deadline, |control| {
                let is_any_held = runners.iter().any(|cpu| is_held(control, cpu));
                is_any_held || is_too_late(control) || have_all_died(control)
            })?;
            ensure!(!have_all_died(self), "no CPU is left running");
            let hit = arrived(self);
            if hit.is_some() || is_too_late(self) {
                self.halt()?;
                return Ok(arrived(self).or(hit));
            }
            // The range of breakpoints has other instructions between the sites.
            to_start = runners.iter().copied().filter(|cpu| is_held(self, cpu)).collect();
        }
    }

    /// Lets both CPUs run until each is before one of `sites`, which are in order.
    ///
    /// Neither is told to stop on the way. If it was just coming to its site, it would go past.
    pub fn line_up(&mut self, sites: &[u64]) -> Result<()> {
        let has_arrived = |control: &Self, cpu| {
            control.held(cpu).is_some_and(|held| sites.contains(&held.address))
        };
        let have_both_arrived =
            |control: &Self| CPUS.into_iter().all(|cpu| has_arrived(control, cpu));
        // The range of breakpoints has other instructions between the sites.
        let is_astray =
            |control: &Self, cpu| control.held(cpu).is_some() && !has_arrived(control, cpu);

        self.machine.controls().break_between(sites[0], sites[sites.len() - 1])?;
        let deadline = self.machine.deadline();
        let mut to_start: Vec<_> =
            CPUS.into_iter().filter(|&cpu| !has_arrived(self, cpu)).collect();
        while !have_both_arrived(self) {
            self.start_together(&to_start)?;
            self.expect("the milestone", deadline, |control| {
                have_both_arrived(control) || CPUS.into_iter().any(|cpu| is_astray(control, cpu))
            })?;
            to_start = CPUS.into_iter().filter(|&cpu| is_astray(self, cpu)).collect();
        }
        self.halt()
    }

    /// Executes one instruction on `cpu`, and then any that are outside `range`. Returns that
    /// instruction, unless the CPU is in a wait and stays there.
    pub fn step(&mut self, cpu: u16, range: Range<u64>) -> Result<Option<Instruction>> {
        self.machine.controls().break_between(range.start, range.end - 1)?;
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
        if range == EVERYWHERE {
            self.machine.await_stop(1 - cpu)?;
        }
        self.halt()?;
        Ok(executed)
    }

    fn advance(&mut self, cpu: u16) -> Result<()> {
        self.start(cpu)?;
        let deadline = self.machine.deadline();
        while !self.watch(WAITING_TIME, |control| control.held(cpu).is_some())? {
            if self.machine.has_stopped(cpu)? || self.machine.psw(cpu)?.is_some_and(Psw::is_wait) {
                self.take_in();
                return Ok(());
            }
            self.check_interrupt()?;
            ensure!(!deadline.has_run_out(), self.machine.timeout("one instruction"));
        }
        self.machine.await_stop(cpu)
    }

    /// Lets `cpu` go on from its breakpoint until it stops for good, and lets its peer recover it.
    pub fn let_die(&mut self, cpu: u16) -> Result<Option<Instruction>> {
        let last = self.held(cpu);
        self.start(cpu)?;
        self.machine.await_stop(cpu)?;
        self.take_in();
        // Hyperion cannot check-stop a CPU, so there it has stopped itself.
        if self.is_alive(cpu) {
            self.lives[usize::from(cpu)] = Life::Stopped;
        }
        self.set_recovery(CpuSet(1 << cpu))?;
        Ok(last)
    }

    /// Makes `cpu` fail where it is, and lets its peer recover it.
    pub fn fail(&mut self, cpu: u16, how: Break) -> Result<()> {
        self.held[usize::from(cpu)] = None;
        // It is stopped already. It need only be left so.
        self.lives[usize::from(cpu)] = Life::Stopped;
        if how == Break::Remove {
            self.machine.controls().remove(cpu)?;
            self.lives[usize::from(cpu)] = Life::Removed;
        }
        self.set_recovery(CpuSet(1 << cpu))
    }

    /// Runs with no breakpoint until the kernel has said `end`, or else for a moment.
    pub fn run_free(&mut self, end: Option<Id>) -> Result<()> {
        let alive: Vec<_> = CPUS.into_iter().filter(|&cpu| self.is_alive(cpu)).collect();
        ensure!(!alive.is_empty(), "no CPU is left running");
        self.start_together(&alive)?;
        self.set_recovery(CpuSet::ALL)?;
        let ran = match end {
            Some(end) => {
                let deadline = self.machine.deadline();
                self.expect(end.as_str(), deadline, |control| control.has_said(end, 0))
            }
            None => self.watch(WAITING_TIME, |_| false).map(drop),
        };

        // However that wait has ended, CPUs may have come and gone during it.
        self.set_recovery(CpuSet::NONE)?;
        for cpu in CPUS {
            let is_running = !self.machine.has_stopped(cpu)?;
            let life = &mut self.lives[usize::from(cpu)];
            if is_running {
                *life = Life::Running;
            } else if *life == Life::Running {
                *life = Life::Stopped;
            }
        }
        ran?;
        self.halt()
    }

    /// Whether the kernel has given a message with `id`, after the first `heard` of its messages.
    pub fn has_said(&self, id: Id, heard: usize) -> bool {
        self.messages[heard..].iter().any(|message| message.id == id)
    }
}
