//! Stepping the real machine through a walk's milestones, by the emulator's breakpoints.

mod control;
mod milestone;
mod stop;
pub mod view;
mod walks;

pub use milestone::{Milestone, Walk, addresses};
pub use stop::Stop;
pub use walks::WALKS;

use crate::debugger::debuginfo::DebugInfo;
use crate::emulators::Config;
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use control::{Control, Instruction};
use logic::message::Id;
use logic::policy::Policy;
use milestone::{Goal, Look, Role};

/// A walk's short stretches are stepped through. None is nearly this long.
const MOST_STEPS: usize = 20_000;

pub struct Stepper<'a> {
    control: Control,
    info: &'a DebugInfo<'a>,
    pub walk: &'static Walk,
    /// How many of the walk's milestones have been passed.
    passed: usize,
    /// Every stop so far; the machine is at the last.
    pub stops: Vec<Stop>,
    /// The walk's command has been answered, or the system is ready.
    is_over: bool,
}

/// How a milestone was reached.
struct Arrival {
    cpu: u16,
    /// The instruction to show, and whether the CPU has executed it.
    shown: Option<(Instruction, bool)>,
}

impl<'a> Stepper<'a> {
    pub fn power_on(config: &Config, info: &'a DebugInfo<'a>, walk: &'static Walk) -> Result<Self> {
        ensure!(config.cpus == 2, "a walk shows two CPUs side by side, not {}", config.cpus);
        ensure!(config.policy == Policy::Vs2, "the walks are through VS2's own locks");
        let control = Control::power_on(config, &info.program)?;
        Ok(Self { control, info, walk, passed: 0, stops: Vec::new(), is_over: false })
    }

    pub fn machine(&mut self) -> &mut Machine {
        &mut self.control.machine
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }

    /// Goes to the next milestone, or after the last to the end.
    pub fn next_milestone(&mut self) -> Result<()> {
        if self.stops.is_empty() && self.passed == 0 {
            self.control.begin(self.walk.command.map(|command| command(self.cpu(Role::Peer))))?;
        }
        while let Some(milestone) = self.walk.milestones.get(self.passed) {
            let cpu = self.cpu(milestone.cpu);
            let Arrival { cpu, shown } = self
                .reach(milestone, cpu)
                .with_context(|| format!("the walk did not get to '{}'", milestone.title))?;
            self.passed += 1;
            if !milestone.why.is_empty() {
                let number =
                    self.walk.shown().take_while(|other| !std::ptr::eq(*other, milestone)).count()
                        + 1;
                let title = format!("{number}/{} {}", self.walk.shown().count(), milestone.title);
                let why = milestone
                    .why
                    .replace("{ipl}", &self.cpu(Role::Ipl).to_string())
                    .replace("{peer}", &self.cpu(Role::Peer).to_string());
                return self.record(title, why, cpu, shown);
            }
        }
        self.run_on()
    }

    /// Executes one instruction on `cpu`, while the other stays stopped.
    pub fn step(&mut self, cpu: u16) -> Result<()> {
        ensure!(
            self.control.is_alive(cpu),
            "CPU {cpu} is not running the kernel, and so is not stepped"
        );
        let executed = self.control.step(cpu)?;
        let why = match executed {
            Some(_) => {
                "Only this CPU has moved. A milestone that is passed in this way is not met again."
            }
            None => {
                "It is in a wait, and no interruption has come. Try the other CPU, or the next milestone."
            }
        };
        self.record(
            "one instruction".into(),
            why.into(),
            cpu,
            executed.map(|executed| (executed, true)),
        )
    }

    /// Lets the machine run to the end of the IPL or the demo; after that, for a moment.
    pub fn run_on(&mut self) -> Result<()> {
        let end = if self.walk.command.is_some() { Id::Done } else { Id::Ready };
        self.passed = self.walk.milestones.len();
        self.control.run_free((!self.is_over).then_some(end))?;
        self.is_over = true;
        self.record("the end".into(), self.walk.ending.into(), self.cpu(Role::Ipl), None)
    }

    /// So many bytes at a real address of `cpu`, as they are now.
    pub fn storage(&mut self, cpu: u16, address: u64, length: u64) -> Result<Vec<u8>> {
        let size = u64::from(self.machine().config().storage) << 20;
        ensure!(address < size, "storage ends at {size:X}");
        self.machine().controls().select(cpu)?;
        self.machine().real_storage(address..size.min(address + length))
    }

    fn cpu(&self, role: Role) -> u16 {
        let ipl = self.control.machine.config().ipl_cpu;
        if role == Role::Peer { 1 - ipl } else { ipl }
    }

    fn record(
        &mut self,
        title: String,
        why: String,
        cpu: u16,
        shown: Option<(Instruction, bool)>,
    ) -> Result<()> {
        let stop = Stop::take(&mut self.control, self.info, title, why, cpu, shown)?;
        self.stops.push(stop);
        Ok(())
    }

    /// Runs the machine to a milestone, which `cpu` is expected to come to.
    fn reach(&mut self, milestone: &Milestone, cpu: u16) -> Result<Arrival> {
        let look = Look { info: self.info, ipl: self.cpu(Role::Ipl), peer: self.cpu(Role::Peer) };
        let control = &mut self.control;
        let runners: &[u16] = if milestone.alone { &[cpu] } else { &[look.peer, look.ipl] };
        match milestone.goal {
            Goal::Before(site, holds) | Goal::After(site, holds) => {
                let sites = site.find(self.info)?;
                let deadline = control.machine.deadline();
                let executes = matches!(milestone.goal, Goal::After(..));
                loop {
                    let is_wanted = |hit: u16| hit == cpu || milestone.cpu == Role::Either;
                    let (hit, instruction) = control.run_to(&sites, runners, is_wanted)?;
                    if executes {
                        control.step(hit)?;
                    }
                    let status = control.machine.status(hit)?.context("a CPU has gone")?;
                    if holds(&look, &status, &instruction) {
                        return Ok(Arrival { cpu: hit, shown: Some((instruction, executes)) });
                    }
                    if !executes {
                        control.step(hit)?;
                    }
                    ensure!(!deadline.has_run_out(), control.machine.timeout("the milestone"));
                }
            }
            Goal::Change(word) => {
                let address = word(&look, &mut control.machine)?;
                let read =
                    |control: &mut Control| control.machine.absolute_storage(address..address + 4);
                let before = read(control)?;
                for _ in 0..MOST_STEPS {
                    let executed = control.step(cpu)?;
                    if read(control)? != before {
                        return Ok(Arrival { cpu, shown: executed.map(|it| (it, true)) });
                    }
                }
                anyhow::bail!(
                    "the word at {address:X} has not changed in {MOST_STEPS} instructions"
                )
            }
            Goal::HoldRecovery(site) => {
                let (hit, _) = control.run_to(&site.find(self.info)?, runners, |_| true)?;
                control.step_over_recovery_switch(hit)?;
                Ok(Arrival { cpu: hit, shown: None })
            }
            Goal::Death => Ok(Arrival { cpu, shown: control.let_die(cpu)?.map(|it| (it, true)) }),
        }
    }
}
