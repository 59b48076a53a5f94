//! `--fail`: a CPU fails under a user's job and is brought back, again and again.

use crate::emulators::Config;
use crate::formats::{Fact, Message};
use crate::machine::Machine;
use anyhow::{Result, ensure};
use logic::message::{Id, ReturnCode};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// In seconds.
const INTERVALS: RangeInclusive<f64> = 0.01..=3600.0;

#[derive(clap::Args)]
#[group(id = "faults")]
pub struct Options {
    /// Make a random CPU fail under the job, and bring it back, again and again
    #[arg(long, value_name = "HOW", value_enum)]
    pub fail: Option<Way>,

    /// The time from one failure to the next
    #[arg(long, value_name = "SECONDS", default_value = "0.5", requires = "fail", value_parser = interval)]
    every: Duration,

    /// Chooses the CPUs that fail
    #[arg(long, value_name = "N", default_value_t = 1, requires = "fail")]
    seed: u64,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| INTERVALS.contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("it is a number of seconds from 0.01 to 3600")
}

impl Options {
    pub fn check(&self, config: &Config) -> Result<()> {
        ensure!(self.fail.is_none() || config.cpus > 1, "--fail needs a second CPU, to carry on");
        Ok(())
    }

    /// The failures that these options ask for, if any.
    pub fn faults(&self) -> Option<Faults> {
        Some(Faults {
            way: self.fail?,
            every: self.every,
            random: fastrand::Rng::with_seed(self.seed),
            due: None,
            failures: 0,
            rollbacks: 0,
            milliseconds_lost: 0,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Way {
    /// It stops, and keeps its registers
    Stop,
    /// It is taken out of the machine, and its registers are lost
    Remove,
}

impl Way {
    /// Makes `cpu` fail, and brings it back online. Returns how long its recovery took.
    pub fn fail_and_bring_back(self, machine: &mut Machine, cpu: u16) -> Result<Duration> {
        let began = Instant::now();
        match self {
            Self::Stop => machine.controls().stop(cpu)?,
            Self::Remove => machine.controls().remove(cpu)?,
        }
        while machine.wait_for(Id::Recovered.as_str())?.fact() != Some(Fact::Recovered { cpu }) {}
        let recovery = began.elapsed();

        if self == Self::Remove {
            machine.controls().add(cpu)?;
        }
        let answer = machine.command(&format!("V CPU({cpu}),ONLINE"))?;
        let said: Vec<_> = answer.messages.iter().map(Message::to_string).collect();
        ensure!(answer.code == ReturnCode::Ok, "CPU {cpu} has not come back: {}", said.join("; "));
        Ok(recovery)
    }

    /// The same, and returns what to tell the user.
    pub fn strike(self, machine: &mut Machine, cpu: u16) -> Result<String> {
        let milliseconds = self.fail_and_bring_back(machine, cpu)?.as_millis();
        let how = self.done_to_it();
        Ok(format!("CPU {cpu} was {how}; recovery took {milliseconds} ms, and it is back online"))
    }

    fn done_to_it(self) -> &'static str {
        match self {
            Self::Stop => "stopped",
            Self::Remove => "removed",
        }
    }
}

/// A series of failures, and what they have cost so far.
pub struct Faults {
    way: Way,
    every: Duration,
    random: fastrand::Rng,
    /// When the next is due. There is none until a job has started.
    due: Option<Instant>,
    failures: u64,
    rollbacks: u64,
    milliseconds_lost: u64,
}

impl Faults {
    pub fn hear(&mut self, message: &Message) {
        match message.fact() {
            Some(Fact::JobStarted { .. }) if self.due.is_none() => {
                self.due = Some(Instant::now() + self.every);
            }
            Some(Fact::JobRolledBack { milliseconds, .. }) => {
                self.rollbacks += 1;
                self.milliseconds_lost += milliseconds;
            }
            _ => {}
        }
    }

    /// How long it is until [`Faults::strike`] is to be called.
    pub fn time_left(&self) -> Duration {
        self.due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()))
    }

    /// Makes a random CPU fail, and brings it back. Returns what to tell the user.
    pub fn strike(&mut self, machine: &mut Machine) -> Result<String> {
        self.due = Some(Instant::now() + self.every);
        self.failures += 1;
        let cpu = self.random.u16(..machine.config().cpus);
        self.way.strike(machine, cpu)
    }

    /// What all the failures have cost.
    pub fn summary(&self) -> String {
        let Self { failures, rollbacks, milliseconds_lost, .. } = self;
        let how = self.way.done_to_it();
        let hint = if *failures == 0 { " (none was due yet: try a shorter --every)" } else { "" };
        format!(
            "CPUs {how}: {failures}{hint}; rollbacks: {rollbacks}; work lost: {milliseconds_lost} ms"
        )
    }
}
