//! Those of Linux's calls that a static C library needs for computing, threads, streams and
//! files. With them, an unchanged Linux program runs as a job. docs/linux.md is their reference.
//!
//! A process is a job, and a thread is a task. The layer below loads, dispatches, limits and ends
//! them as it does any others. This one only gives their SVCs another meaning.
//!
//! # Reading order
//!
//! 1. `calls`: the table of calls. `errno` has what they return, and `unserved` the ones that are left out.
//! 2. `process` and `notes`: what is kept of a program, and its first stack. `user` reaches its storage.
//! 3. `threads`, `futex` and `robust`: all that a threads library needs of a kernel. `turn` is the
//!    lock that this layer itself uses.
//! 4. `storage`: mappings. `descriptors`, `transfer`, `parts` and `poll`: reading and writing.
//! 5. `files`: files, folders and pipes.
//! 6. `time`, `signals`, `random`, `system` and `tracing`: the rest.
//!
//! # When a CPU dies
//!
//! Nothing here is ever repaired. A CPU that is only stopped has its work resumed. One that loses its
//! registers has the whole job rolled back, or failing that ended. So this layer has two duties:
//!
//! - All that it keeps of a job is in [`Kept`](jobs::Kept) words, or in the job's own storage.
//! - A call that waits may be executed again from its SVC. It notes in a [`Memo`](jobs::Memo)
//!   whatever it has done that must not be done twice.
#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod calls;
mod descriptors;
mod errno;
mod files;
mod futex;
mod notes;
mod numbers;
mod parts;
mod poll;
mod process;
mod random;
mod robust;
mod signals;
mod storage;
mod system;
mod threads;
mod time;
mod tracing;
mod transfer;
mod turn;
mod unserved;
mod user;

use jobs::{Personality, Start, Stop, UserTask, Way};
use logic::dispatch::UnitId;
use paging::AddressSpace;
use upper_logic::debug::Identity;
use upper_logic::svc::{Fault, Routine};
use zarch::interruption::Context;

struct Linux;

impl Personality for Linux {
    fn prepare(&self, start: Start<'_>) -> Result<Routine, Fault> {
        process::prepare(start)
    }

    fn begin(&self, task: &UserTask, routine: &Routine, context: &mut Context) -> Result<(), Stop> {
        threads::begin(task, routine, context)?;
        tracing::thread(task.id(), threads::Thread::of(task));
        Ok(())
    }

    fn serve(&self, task: &UserTask, number: u8, context: &mut Context) -> Result<(), Stop> {
        calls::serve(task, number, context)
    }

    fn carry_job(&self, space: AddressSpace, way: Way) {
        process::carry(space, way);
    }

    fn carry_task(&self, task: UnitId, way: Way) {
        threads::carry(task, way);
    }

    fn identity_of(&self, task: UnitId) -> Identity {
        threads::identity_of(task)
    }
}

/// Sets aside this layer's tables, and plugs it into the jobs. IPL calls it once.
pub fn open() {
    threads::open();
    jobs::use_for_linux(&Linux);
}
