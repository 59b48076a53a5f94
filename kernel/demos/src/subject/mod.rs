//! Jobs for demos to experiment with.

mod program;

use crate::kit::LIMIT;
use core::time::Duration;
use jobs::{JobId, Refused};
use logic::cpus::{Cpu, CpuSet};
use logic::line::Line;
pub use program::Command;
use program::PARAMETER_BYTES;
use supervisor::dispatch;
use upper_logic::elf;
use upper_logic::job::{CARD, Ending, REAL_AREA};

/// Where a program is loaded unless it says otherwise.
pub const ORIGIN: usize = REAL_AREA.start;
/// How far from its origin a subject has a word to spare.
pub const SPARE: usize = 0x800;

/// A job that runs the small [`program`].
#[derive(Clone, Copy)]
pub struct Subject {
    /// The address at which it is loaded.
    pub origin: usize,
    /// It runs V=R (virtual equals real): its addresses are real ones, and it is not paged.
    pub real: bool,
    /// How long it waits in the middle of its command.
    pub pause: Duration,
    /// The CPU that it runs on, for as long as that is online.
    pub prefers: Option<Cpu>,
    /// It takes no checkpoints.
    pub no_rollback: bool,
}

impl Subject {
    /// An ordinary job, which does not pause.
    pub const VIRTUAL: Self = Self {
        origin: ORIGIN,
        real: false,
        pause: Duration::ZERO,
        prefers: None,
        no_rollback: false,
    };

    /// Makes a deck, of a JOB card and an ELF file with the command in it, and submits it.
    pub fn start(
        self,
        name: &str,
        command: Command,
        address: usize,
        value: u32,
    ) -> Result<JobId, Refused> {
        let code = program::code();
        let cpus = self.prefers.map_or(CpuSet::ALL, CpuSet::only).0;
        let real = if self.real { ",REAL" } else { "" };
        let no_rollback = if self.no_rollback { ",NOROLL" } else { "" };
        let options = format_args!("PRTY=8,CPUS={cpus:X},RESTART{real}{no_rollback}");
        let card = Line::format(format_args!("//{name} JOB {options}{:CARD$}", ""));
        let parameters =
            [command as u64, address as u64, value.into(), self.pause.as_micros() as u64]
                .map(u64::to_be_bytes);
        let headers = elf::headers(self.origin, code.len() + PARAMETER_BYTES);
        let parts = [&card.as_bytes()[..CARD], &headers, code, parameters.as_flattened()];
        let mut deck = [0; 512];
        for (place, &byte) in deck.iter_mut().zip(parts.into_iter().flatten()) {
            *place = byte;
        }
        jobs::submit(&deck)
    }

    /// Starts the job, and waits for its end.
    pub fn run(self, name: &str, command: Command, address: usize, value: u32) -> Outcome {
        outcome(self.start(name, command, address, value))
    }
}

/// How a job ended, or why it never started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Outcome(Result<Ending, Refused>);

/// Waits for the end of a job, if it has started.
pub fn outcome(job: Result<JobId, Refused>) -> Outcome {
    Outcome(job.map(|job| {
        dispatch::wait_until(5 * LIMIT, || job.ending().is_some());
        job.ending().unwrap_or_else(|| core_demos::kit::give_up("its job does not end"))
    }))
}

impl Outcome {
    pub fn returned(self, code: u32) -> bool {
        self.0 == Ok(Ending::Returned(code))
    }

    pub fn is_protection_abend(self) -> bool {
        self.0 == Ok(Ending::Abended(supervisor::recovery::Abend::PROTECTION))
    }
}

impl core::fmt::Display for Outcome {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        match self.0 {
            Ok(ending) => ending.fmt(f),
            Err(why) => write!(f, "refused: {why}"),
        }
    }
}
