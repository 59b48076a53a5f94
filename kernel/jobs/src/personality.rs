//! The point at which another system's calls plug into the jobs.
//!
//! A job with a *personality* is loaded, run, limited and ended like any other. Only its first
//! stack and the meaning of its SVCs differ, and an abend of any of its tasks ends it.

use crate::kept::Way;
use crate::task::{Stop, UserTask};
use core::ops::Range;
use logic::dispatch::UnitId;
use paging::AddressSpace;
use upper_logic::debug::Identity;
use upper_logic::elf::Program;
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
    /// first task.
    fn prepare(&self, start: Start<'_>) -> Result<Routine, Fault>;

    /// Sets the registers with which a new task begins. Its PSW is at the routine's entry.
    fn begin(&self, task: &UserTask, routine: &Routine, context: &mut Context) -> Result<(), Stop>;

    /// Carries out SVC `number`, and leaves its result in `context`.
    fn serve(&self, task: &UserTask, number: u8, context: &mut Context) -> Result<(), Stop>;

    /// Copies all that it keeps of the job that has `space`, to or from the job's checkpoint.
    fn carry_job(&self, space: AddressSpace, way: Way);

    /// The same for one task. The dispatcher's lock is held.
    fn carry_task(&self, task: UnitId, way: Way);

    /// What the program knows of a task that stands still. The dispatcher's lock is held.
    fn identity_of(&self, task: UnitId) -> Identity;
}

static LINUX: spin::Once<&'static dyn Personality> = spin::Once::new();

/// Has `personality` serve the programs that are for Linux. For IPL.
pub fn use_for_linux(personality: &'static dyn Personality) {
    LINUX.call_once(|| personality);
}

#[inline(always)]
pub(crate) fn linux() -> &'static dyn Personality {
    *LINUX.get().expect("IPL has plugged it in")
}
