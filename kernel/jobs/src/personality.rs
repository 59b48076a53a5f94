//! The point at which another system's calls plug into the jobs.
//!
//! A job with a *personality* is loaded, run, limited and ended like any other. Only its first
//! stack and the meaning of its SVCs differ, and an abend of any of its tasks ends it. This file
//! also has what such a layer may ask of a task.

use crate::output::{self, Destination};
use crate::table::TICKS_PER_SECOND;
use crate::task::{self, Stop, UserTask};
use crate::{SYSTEM_MARK, question, services, spool};
use core::fmt;
use core::ops::Range;
use core::sync::atomic::Ordering::Acquire;
use core::time::Duration;
use logic::dispatch::{Refusal, UnitId};
use logic::elf::Program;
use logic::job::Ending;
use logic::message::Id;
use logic::svc::{Area, Fault, Routine};
use paging::AddressSpace;
use supervisor::recovery::Progress;
use supervisor::{console, dispatch};
use zarch::interruption::Context;

/// A program that has been loaded, and has yet to run.
pub struct Start<'a> {
    /// Its address space. That has the number of the job's entry, which no other job has meanwhile.
    pub space: AddressSpace,
    /// What its ELF file says.
    pub program: &'a Program,
    /// Its entry, its count of arguments, and their pointers, below which its stack is free.
    pub main: Routine,
    /// How large that stack is.
    pub stack_bytes: usize,
    /// The addresses that it may be given more storage at.
    pub heap: Range<usize>,
}

/// A set of service calls other than VS2's.
pub trait Personality: Sync {
    /// Makes a program ready to run, and returns what [`Personality::begin`] is to be given for its
    /// first task. It is called again if the job is restarted.
    fn prepare(&self, start: Start<'_>) -> Result<Routine, Fault>;

    /// Sets the registers with which a new task begins. Its PSW is at the routine's entry.
    fn begin(&self, task: &UserTask, routine: &Routine, context: &mut Context) -> Result<(), Stop>;

    /// Carries out SVC `number`, and leaves its result in `context`.
    fn serve(&self, task: &UserTask, number: u8, context: &mut Context) -> Result<(), Stop>;
}

static LINUX: spin::Once<&'static dyn Personality> = spin::Once::new();

/// Has `personality` serve the programs that are for Linux. For IPL.
pub fn use_for_linux(personality: &'static dyn Personality) {
    LINUX.call_once(|| personality);
}

pub(crate) fn linux() -> &'static dyn Personality {
    *LINUX.get().expect("IPL has plugged it in")
}

impl UserTask {
    /// Its job's address space.
    pub fn space(&self) -> AddressSpace {
        self.job.space()
    }

    /// Its id in the dispatcher.
    pub fn id(&self) -> UnitId {
        self.unit.id
    }

    /// Whether its job has no other task.
    pub fn is_alone(&self) -> bool {
        dispatch::with_queues(|queues| queues.population(queues.unit(self.unit.id).space) == 1)
    }

    /// Starts another task in its job, whose [`Personality::begin`] is given `routine`.
    pub fn start_another(&self, routine: Routine) -> Result<(), Refusal> {
        task::create_subtask(self, routine, None).map(drop)
    }

    /// Ends all the tasks of its job, with this return code unless the job is ending already.
    pub fn end_all(&self, code: u32) -> Stop {
        self.job.end(self.job.id(), Ending::Returned(code));
        Stop::ToldToEnd(Ending::Returned(code))
    }

    /// The CPU time that its job has used, to the tick.
    pub fn cpu_time(&self) -> Duration {
        Duration::from_secs(self.job.ticks.load(Acquire).into()) / TICKS_PER_SECOND
    }

    /// Stores an aligned word in its job's storage, with one instruction.
    pub fn store_word(&self, address: usize, value: u32) -> Result<(), Fault> {
        assert!(address.is_multiple_of(4));
        services::update_word(self, address, None, |_| value).map(drop)
    }

    /// Writes `text` as output. Only a newline in it ends a line.
    pub fn write(&self, text: Area) -> Result<(), Stop> {
        let written = output::write(self, text, Destination::Stream);
        self.record.writing.forget();
        written
    }

    /// Asks the operator for a line, stores it in `area`, and returns its length.
    pub fn read_line(&self, area: Area) -> Result<usize, Stop> {
        question::ask(self, None, area)
    }

    /// Says something of its job, on the console and in the job's listing if it has one.
    pub fn note(&self, id: Id, text: fmt::Arguments<'_>) {
        console::write(id, format_args!("{}: {text}", self.job));
        if let Some(listing) = spool::listing_of(self.job.id()) {
            listing.add(Progress::new().step(1), SYSTEM_MARK, &text);
        }
    }
}
