//! Stopping and starting the CPUs together.
//!
//! While gdb is at its prompt every CPU is stopped. Some are only *held*: the kernel has them
//! running, and they go on with the rest. Others have not been started yet, or have failed.
//! Hercules shows no difference, so this file keeps track of which is which.

use crate::emulators::hercules;
use crate::emulators::{Config, Event};
use crate::formats::{Program, Psw};
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use logic::cpus::{Cpu, CpuSet, MAX_CPUS};
use logic::message::Id;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

pub struct Cpus {
    pub machine: Machine,
    events: Receiver<Event>,
    /// The CPUs that the machine has.
    pub configured: CpuSet,
    /// Those that would be running if there were no debugger.
    pub running: CpuSet,
    /// The one that was started last. The kernel may be waiting for it to join.
    newest: Cpu,
    /// Those that Hercules's own breakpoint is holding: see [`Self::settle`].
    pub unsettled: CpuSet,
    /// For a CPU that an interruption took in mid-step, the address of the old PSW: see [`Self::step`].
    pub interrupted: [Option<u64>; MAX_CPUS],
    /// Whether the kernel has said SYSTEM READY.
    pub is_ready: bool,
    /// Lines that the user has yet to be shown.
    pub output: Vec<String>,
    recovery_switch: u64,
}

/// The recovery switch as the kernel had it, and as it has been left.
struct SwitchChange {
    before: u8,
    after: u8,
}

/// CPUs that have been let go. It is given back to [`Cpus::hold`].
pub struct Release {
    /// Those that are still held.
    staying: CpuSet,
    switch: Option<SwitchChange>,
}

impl Cpus {
    /// Starts the emulator and IPLs, as far as the kernel's first instruction.
    pub fn boot(config: &Config, program: &Program) -> Result<Self> {
        let entry = program.code_of("zarch_ipl")?.start;
        let recovery_switch = program.data("vs2mp_automatic_recovery")?.start;
        let ipl_cpu = Cpu::from_bits(config.ipl_cpu.into());
        let (sender, events) = mpsc::channel();
        let observer = move |event: &Event| _ = sender.send(event.clone());

        let mut machine = Machine::power_on(config, &program.image, observer)?;
        machine.controls().log_no_registers()?;
        machine.controls().break_at(entry)?;
        machine.begin_ipl(config.ipl_cpu)?;
        machine.await_stop(config.ipl_cpu)?;

        let mut cpus = Self {
            machine,
            events,
            configured: CpuSet::NONE,
            running: CpuSet::only(ipl_cpu),
            newest: ipl_cpu,
            unsettled: CpuSet::NONE,
            interrupted: [None; MAX_CPUS],
            is_ready: false,
            output: Vec::new(),
            recovery_switch,
        };
        cpus.find_configured()?;
        cpus.settle(ipl_cpu)?;
        Ok(cpus)
    }

    /// Asks which CPUs there are. The operator can add and remove them.
    pub fn find_configured(&mut self) -> Result<()> {
        self.configured = CpuSet::NONE;
        for cpu in CpuSet::ALL.iter() {
            if self.machine.psw(cpu.address())?.is_some() {
                self.configured = self.configured.with(cpu);
            }
        }
        self.running = self.running.and(self.configured);
        Ok(())
    }

    /// Leaves `cpu` selected.
    pub fn psw(&mut self, cpu: Cpu) -> Result<Psw> {
        let psw = self.machine.psw(cpu.address())?;
        psw.with_context(|| format!("{cpu} is not in the configuration"))
    }

    /// Selects any CPU, to reach storage that is the same for all. Returns it.
    pub fn select_any(&mut self) -> Result<Cpu> {
        let cpu = self.configured.first().context("the machine has no CPU left")?;
        self.machine.controls().select(cpu.address())?;
        Ok(cpu)
    }

    /// Notes what has been logged since the last call.
    pub fn take_in(&mut self) -> Result<()> {
        while self.machine.poll(Duration::ZERO)?.is_some() {}
        while let Ok(event) = self.events.try_recv() {
            self.output.extend(event.warning());
            match &event {
                Event::Message(message) if message.id == Id::Done => {}
                Event::Message(message) => {
                    self.is_ready |= message.id == Id::Ready;
                    self.output.push(message.to_string());
                }
                Event::Wait { .. } => self.output.push(event.to_string()),
                Event::Emulator(line) => {
                    if let Some(cpu) = hercules::check_stopped_cpu(line).and_then(Cpu::new) {
                        self.set_running(cpu, false);
                    }
                }
            }
        }
        Ok(())
    }

    pub fn set_running(&mut self, cpu: Cpu, is_running: bool) {
        if is_running && !self.running.contains(cpu) {
            self.newest = cpu;
        }
        self.running = if is_running { self.running.with(cpu) } else { self.running.without(cpu) };
    }

    /// A CPU that has been reset, or has loaded a disabled wait, is not to be started.
    pub fn forget_if_halted(&mut self, cpu: Cpu) -> Result<()> {
        let psw = self.psw(cpu)?;
        if psw.is_zero() || psw.is_wait() && !psw.is_enabled() {
            self.set_running(cpu, false);
        }
        Ok(())
    }

    /// The CPUs that are not stopped at this moment.
    pub fn moving(&mut self) -> Result<CpuSet> {
        let mut moving = CpuSet::NONE;
        for cpu in self.configured.iter() {
            if !self.machine.has_stopped(cpu.address())? {
                moving = moving.with(cpu);
            }
        }
        Ok(moving)
    }

    /// Lets those of `wanted` go on that are held.
    pub fn release(&mut self, wanted: CpuSet) -> Result<Release> {
        let going = self.running.and(wanted);
        let staying = CpuSet(self.running.0 & !going.0);
        // Even one that is stopped may be restarted meanwhile.
        for cpu in wanted.iter() {
            self.interrupted[cpu.index()] = None;
            self.unsettled = self.unsettled.without(cpu);
        }

        if going == self.configured {
            // They start at the same moment, so none can find another stopped.
            self.machine.controls().start_all()?;
            self.await_waking(going)?;
            return Ok(Release { staying, switch: None });
        }

        // They start one at a time, and meanwhile must not be taken for dead.
        // Those that stay behind must not be, for as long as they stay.
        let while_staying = self.exempt_from_recovery(staying)?;
        let while_starting = self.exempt_from_recovery(going)?;
        // The kernel gives up on a CPU that it finds stopped before it has joined, so that one goes first.
        let first = self.newest;
        if going.contains(first) {
            self.machine.controls().start(first.address())?;
        }
        for cpu in going.without(first).iter() {
            self.machine.controls().start(cpu.address())?;
        }
        self.restore_switch(while_starting)?;
        self.await_waking(going)?;
        Ok(Release { staying, switch: while_staying })
    }

    /// Stops all CPUs at the same moment, and finds out which were running. It has to ask, as
    /// Hyperion does not log the orders by which one CPU starts or stops another.
    ///
    /// One that gets a stop order just before that moment is taken to be running. That does no
    /// harm, as the kernel must allow for an operator who starts a CPU at any time.
    pub fn hold(&mut self, release: Release) -> Result<()> {
        self.take_in()?;
        let mut stopped = Vec::new();
        for cpu in self.configured.iter() {
            // The PSW is read first, so that no restart can come unseen between the two questions.
            let psw = self.psw(cpu)?;
            if self.machine.controls().selected_has_stopped()? {
                stopped.push((cpu, psw));
                self.set_running(cpu, release.staying.contains(cpu));
            } else {
                self.set_running(cpu, true);
            }
        }

        self.machine.controls().stop_all()?;
        self.machine.stop_all()?;

        // A CPU may have been restarted since it was looked at. Then it has another PSW.
        for (cpu, psw) in stopped {
            if self.psw(cpu)? != psw {
                self.set_running(cpu, true);
            }
        }
        for cpu in self.running.iter() {
            self.forget_if_halted(cpu)?;
        }
        self.restore_switch(release.switch)?;
        self.take_in()
    }

    /// Waits until Hercules would stop each of `cpus`. One that it missed would run on alone.
    fn await_waking(&mut self, cpus: CpuSet) -> Result<()> {
        let deadline = self.machine.deadline();
        for cpu in cpus.iter() {
            while !self.machine.controls().awake_cpus()?.contains(cpu)
                && !self.machine.has_stopped(cpu.address())?
            {
                ensure!(!deadline.has_run_out(), self.machine.timeout("a CPU to start"));
                self.machine.poll(Duration::from_micros(200))?;
            }
        }
        Ok(())
    }

    /// Takes `cpus` out of the set whose failure starts recovery.
    fn exempt_from_recovery(&mut self, cpus: CpuSet) -> Result<Option<SwitchChange>> {
        if cpus.is_empty() {
            return Ok(None);
        }
        let before = self.read_switch()?;
        let after = before & !cpus.0;
        self.machine.controls().write_real(self.recovery_switch, &[after])?;
        Ok(Some(SwitchChange { before, after }))
    }

    /// Undoes `change`, unless the kernel has set the switch itself since.
    fn restore_switch(&mut self, change: Option<SwitchChange>) -> Result<()> {
        if let Some(SwitchChange { before, after }) = change
            && self.read_switch()? == after
        {
            self.machine.controls().write_real(self.recovery_switch, &[before])?;
        }
        Ok(())
    }

    fn read_switch(&mut self) -> Result<u8> {
        self.select_any()?;
        let [value] = self.read_real(self.recovery_switch)?;
        Ok(value)
    }
}
