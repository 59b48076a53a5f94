//! The point at which another system's calls plug into the jobs.
//!
//! A job with a *personality* is loaded, run, limited and ended like any other. Only its first
//! stack and the meaning of its SVCs differ, and an abend of any of its tasks ends it. This file
//! also has what such a layer may ask of a task.

use crate::table::TICKS_PER_SECOND;
use crate::task::record::TaskRecord;
use crate::task::{self, Stop, UserTask};
use crate::{SYSTEM_MARK, services, spool};
use core::fmt;
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use logic::dispatch::{Refusal, UnitId};
use logic::message::Id;
use paging::AddressSpace;
use supervisor::dispatch::problem;
use supervisor::recovery::Progress;
use supervisor::{console, dispatch};
use upper_logic::elf::Program;
use upper_logic::job::Ending;
use upper_logic::svc::{Fault, Routine};
use zarch::interruption::Context;

/// A program that has been loaded, and has yet to run.
pub struct Start<'a> {
    /// Its address space. That has the number of the job's entry, which no other job has meanwhile.
    pub space: AddressSpace,
    /// What its ELF file says.
    pub program: &'a Program,
    /// Its entry, its count of arguments, and their pointers, below which its stack is free.
    pub main: Routine,
    /// How large that stack is, before it has grown.
    pub stack_bytes: usize,
    /// The addresses that it may be given more storage at. What lies between its program and these
    /// is the kernel's.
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

    /// The same for one task of its job.
    pub fn cpu_time_of(&self, task: UnitId) -> Duration {
        Duration::from_secs(TaskRecord::of(task).ticks.load(Acquire).into()) / TICKS_PER_SECOND
    }

    /// Has its job ended at the steady `time`, or with zero not at all. Returns the time before.
    pub fn set_alarm(&self, time: u64) -> u64 {
        self.job.alarm.swap(time, AcqRel)
    }

    /// Fetches an aligned word of its job's storage.
    pub fn fetch_word(&self, address: usize) -> Result<u32, Fault> {
        if let Some(value) = with_resident_word(address, |word| word.load(Acquire)) {
            return Ok(value);
        }
        let mut bytes = [0; 4];
        self.space().fetch(address, &mut bytes)?;
        Ok(u32::from_be_bytes(bytes))
    }

    /// Stores an aligned word in its job's storage, with one instruction.
    pub fn store_word(&self, address: usize, value: u32) -> Result<(), Fault> {
        if with_resident_word(address, |word| word.store(value, Release)).is_some() {
            return Ok(());
        }
        self.update_word(address, &|_| value).map(drop)
    }

    /// Applies `change` to such a word by compare and swap, and returns what it held before.
    pub fn update_word(&self, address: usize, change: &dyn Fn(u32) -> u32) -> Result<u32, Fault> {
        services::update_word(self, address, None, change)
    }

    /// Says something of its job, on the console and in the job's listing if it has one.
    pub fn note(&self, id: Id, text: fmt::Arguments<'_>) {
        console::write(id, format_args!("{}: {text}", self.job));
        if let Some(listing) = spool::listing_of(self.job.id()) {
            listing.add(Progress::new().step(1), SYSTEM_MARK, &text);
        }
    }
}

/// Calls `work` with an aligned word of the calling task's job, if that can be had with no lock.
fn with_resident_word<T>(address: usize, work: impl FnOnce(&AtomicU32) -> T) -> Option<T> {
    assert!(address.is_multiple_of(4));
    supervisor::disabled(|| {
        // SAFETY: the word is aligned, and `touch_resident` keeps its page there meanwhile.
        let with_word = |real| work(unsafe { AtomicU32::from_ptr(real as *mut u32) });
        // SAFETY: the CPU is disabled. A `UserTask` stays on its own task's stack, and serves calls
        // only once that task has entered its job's space.
        unsafe { paging::touch_resident(problem::own().space(), address, with_word) }
    })
}
