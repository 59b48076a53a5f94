//! Those of Linux's calls that a static C library needs for computing, threads and the standard
//! streams. With them, an unchanged Linux program runs as a job. docs/linux.md is their reference.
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
//! 4. `storage`: mappings. `descriptors`, `streams` and `poll`: the standard streams.
//! 5. `time`, `signals`, `random` and `system`: the rest.
//!
//! # When a CPU dies
//!
//! Nothing here is ever repeated or repaired. A CPU that is only stopped has its work resumed. One
//! that loses its registers gives its thread abend 0F3, and an abend of any thread ends the job.
//! So this layer's locks need no repair, and whatever a dead job has left in its tables is reset by
//! the next, or is marked as that run's.
#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod calls;
mod descriptors;
mod errno;
mod futex;
mod notes;
mod numbers;
mod poll;
mod process;
mod random;
mod robust;
mod signals;
mod storage;
mod streams;
mod system;
mod threads;
mod time;
mod turn;
mod unserved;
mod user;

use jobs::{Personality, Start, Stop, UserTask};
use upper_logic::svc::{Fault, Routine};
use zarch::interruption::Context;

struct Linux;

impl Personality for Linux {
    fn prepare(&self, start: Start<'_>) -> Result<Routine, Fault> {
        process::prepare(start)
    }

    fn begin(&self, task: &UserTask, routine: &Routine, context: &mut Context) -> Result<(), Stop> {
        threads::begin(task, routine, context)
    }

    fn serve(&self, task: &UserTask, number: u8, context: &mut Context) -> Result<(), Stop> {
        calls::serve(task, number, context)
    }
}

/// Sets aside this layer's tables, and plugs it into the jobs. IPL calls it once.
pub fn open() {
    threads::open();
    jobs::use_for_linux(&Linux);
}
