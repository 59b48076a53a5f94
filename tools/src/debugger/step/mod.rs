//! Stepping the real machine through a walk's milestones, by the emulator's breakpoints.
//!
//! A walk finds each milestone by letting the CPUs run in a set order from the one before. Once the
//! user has stepped a CPU by hand, that order may lead nowhere. So the way to the next milestone is
//! then the same as the way back to an earlier one: a new machine is run there from its IPL.

mod control;
pub mod layout;
mod milestone;
mod run;
mod snapshot;
mod stop;
mod storage;
pub mod view;
mod walks;

pub use control::{Break, Interrupted};
pub use milestone::{Milestone, Walk, addresses};
pub use stop::Stop;
pub use walks::WALKS;

use crate::debugger::debuginfo::DebugInfo;
use crate::emulators::Config;
use crate::formats::Fact;
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use control::Instruction;
use logic::policy::Policy;
use run::Run;
use std::rc::Rc;
use stop::{Caption, most_telling};

/// A step by line ends after this many instructions, as the line may be a loop.
const MOST_PER_LINE: usize = 500;

pub struct Stepper<'a> {
    run: Run<'a>,
    pub walk: &'static Walk,
    /// Every stop so far; the machine is at the last.
    pub stops: Vec<Stop>,
    /// The machine has moved in some other way than from one milestone to the next.
    has_strayed: bool,
}

impl<'a> Stepper<'a> {
    pub fn power_on(config: &Config, info: &'a DebugInfo<'a>, walk: &'static Walk) -> Result<Self> {
        ensure!(config.cpus == 2, "a walk shows two CPUs side by side, not {}", config.cpus);
        ensure!(config.policy == Policy::Vs2, "the walks are through VS2's own locks");
        let run = Run::power_on(config, info, walk, Default::default())?;
        Ok(Self { run, walk, stops: Vec::new(), has_strayed: false })
    }

    /// The machine that the newest stop shows.
    pub fn machine(&mut self) -> &mut Machine {
        &mut self.run.control.machine
    }

    /// Has every wait ask `is_interrupted` now and then, and end if that says so.
    pub fn interrupt_when(&mut self, is_interrupted: impl Fn() -> bool + 'static) {
        self.run.control.interrupter = Rc::new(is_interrupted);
    }

    pub fn is_over(&self) -> bool {
        self.run.is_over
    }

    /// How many of the walk's milestones have been passed, unless a CPU has been made to fail.
    pub fn passed(&self) -> Option<usize> {
        (!self.run.is_broken()).then(|| self.run.number_passed())
    }

    /// Whether VERIFY has found a fault, after a CPU was made to fail.
    pub fn has_failed_verify(&self) -> bool {
        let failure = Some(Fact::VerifyEnded { has_passed: false });
        self.run.control.messages.iter().any(|message| message.fact() == failure)
    }

    /// Goes to the next milestone that has not been passed, or after the last to the end.
    pub fn next_milestone(&mut self) -> Result<()> {
        // A recovery has only one CPU, which comes to its milestones wherever it starts from.
        let next = self
            .passed()
            .map(|passed| passed + 1)
            .filter(|&next| next <= self.walk.shown().count());
        match next {
            Some(next) if self.has_strayed || self.stops.is_empty() => self.go_to(next),
            _ => self.move_by(|run| match run.advance()? {
                Some(caption) => Ok(caption),
                None => run.finish(),
            }),
        }
    }

    /// Runs a machine from its IPL to the milestone with this number, from 1.
    /// If that fails or is [`Interrupted`], the present machine stays as it is.
    pub fn go_to(&mut self, number: usize) -> Result<()> {
        let count = self.walk.shown().count();
        let name = self.walk.name;
        ensure!((1..=count).contains(&number), "the milestones of '{name}' are 1 to {count}");
        let run_there = |run: &mut Run| {
            run.begin()?;
            for _ in 1..number {
                run.advance()?;
            }
            let caption = run.advance()?.context("the walk has ended early")?;
            run.stop(caption)
        };
        if self.stops.is_empty() {
            self.stops.push(run_there(&mut self.run)?);
            return Ok(());
        }
        let mut run = self.run.another(self.run.control.interrupter.clone())?;
        self.stops.push(run_there(&mut run)?);
        self.run = run;
        self.has_strayed = false;
        Ok(())
    }

    /// Executes one instruction on `cpu`, while the other stays stopped.
    pub fn step(&mut self, cpu: u16) -> Result<()> {
        self.begin_by_hand(cpu)?;
        self.move_by(|run| {
            let (executed, milestone) = run.step_by_hand(cpu)?;
            Ok(milestone.unwrap_or_else(|| by_hand("one instruction", cpu, executed)))
        })
    }

    /// Steps `cpu` until it is about to begin another line of the source, or comes to a milestone.
    pub fn step_line(&mut self, cpu: u16) -> Result<()> {
        self.begin_by_hand(cpu)?;
        self.move_by(|run| {
            let info = run.cast.info;
            let line_at = |address| {
                let places: Vec<_> =
                    info.own_places(address).into_iter().map(|it| (it, "")).collect();
                let (place, _) = places.get(most_telling(&places))?;
                (place.line != 0 && place.file.is_some()).then(|| (place.file.clone(), place.line))
            };
            let first = run.control.machine.psw(cpu)?.and_then(|psw| line_at(psw.address()));
            for _ in 0..MOST_PER_LINE {
                let (executed, milestone) = run.step_by_hand(cpu)?;
                if let Some(milestone) = milestone {
                    return Ok(milestone);
                }
                let Some(next) = run.control.held(cpu) else {
                    return Ok(by_hand("one line", cpu, executed));
                };
                if line_at(next.address).is_some_and(|line| Some(line) != first) {
                    break;
                }
                run.control.check_interrupt()?;
            }
            let next = run.control.held(cpu);
            let instruction = next.clone().map(|next| (next, false));
            Ok(Caption { instruction, ..by_hand("one line", cpu, next) })
        })
    }

    fn begin_by_hand(&mut self, cpu: u16) -> Result<()> {
        let is_alive = self.run.control.is_alive(cpu);
        ensure!(is_alive, "CPU {cpu} is not running the kernel, and so is not stepped");
        self.has_strayed = true;
        Ok(())
    }

    /// Makes `cpu` fail at the instruction where it is. The next milestones are those of its recovery.
    pub fn fail(&mut self, cpu: u16, how: Break) -> Result<()> {
        let caption = self.run.fail(cpu, how)?;
        self.stops.push(self.run.stop(caption)?);
        Ok(())
    }

    /// Lets the machine run to the end of the IPL or the demo; after that, for a moment.
    pub fn run_on(&mut self) -> Result<()> {
        self.move_by(Run::finish)
    }

    /// Moves the machine and records a stop. If that is cut short, the stop is wherever it has got to.
    fn move_by(&mut self, mover: impl FnOnce(&mut Run<'a>) -> Result<Caption>) -> Result<()> {
        let error = match mover(&mut self.run) {
            Ok(caption) => {
                self.stops.push(self.run.stop(caption)?);
                return Ok(());
            }
            Err(error) => error,
        };
        self.has_strayed = true;
        // A system that has stopped for good, or an emulator that has gone, is for the caller to report.
        if self.machine().check_running().is_err() || self.run.control.halt().is_err() {
            return Err(error);
        }
        let why = "The machine is held where it had got to. Press n for the next milestone, or g to choose one.";
        let cpu = self.run.living_cpu();
        let caption =
            Caption { title: "on the way".into(), why: why.into(), cpu, instruction: None };
        self.stops.push(self.run.stop(caption)?);
        Err(error)
    }

    /// So many bytes at a real address of `cpu`, as they are now.
    pub fn storage(&mut self, cpu: u16, address: u64, length: u64) -> Result<Vec<u8>> {
        let size = u64::from(self.machine().config().storage) << 20;
        ensure!(address < size, "storage ends at {size:X}");
        ensure!(self.machine().psw(cpu)?.is_some(), "CPU {cpu} is removed, and has no addresses");
        self.machine().real_storage(address..size.min(address + length))
    }

    /// As [`Self::storage`], but as lines of text, with absolute addresses and the names of fields.
    pub fn storage_lines(&mut self, cpu: u16, address: u64, length: u64) -> Result<Vec<String>> {
        let start = address / 16 * 16;
        let bytes = self.storage(cpu, start, length)?;
        let prefix = self.machine().status(cpu)?.context("a CPU has gone")?.prefix;
        storage::lines(self.run.cast.info, prefix, start, &bytes)
    }
}

/// The caption of a step by hand, which has `executed` an instruction unless the CPU is waiting.
fn by_hand(title: &str, cpu: u16, executed: Option<Instruction>) -> Caption {
    let why = match executed {
        Some(_) => {
            "Only this CPU has moved. Press n for the next milestone that it has not passed."
        }
        None => {
            "It is in a wait, and no interruption has come. Try the other CPU, or the next milestone."
        }
    };
    let instruction = executed.map(|executed| (executed, true));
    Caption { title: title.into(), why: why.into(), cpu, instruction }
}
