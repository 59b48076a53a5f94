//! The few of Linux's calls that a static C library needs for computing, threads and the standard
//! streams. With them, an unchanged Linux program runs as a job. docs/linux.md is their reference.
//!
//! A process is a job, and a thread is a task. The layer below loads, dispatches, limits and ends
//! them as it does any others. This one only gives their SVCs another meaning.
//!
//! # Reading order
//!
//! 1. `calls`: the table of calls. `errno` has what they return.
//! 2. `process`: what is kept of a program, and its first stack. `user` reaches its storage.
//! 3. `threads` and `futex`: all that a threads library needs of a kernel.
//! 4. `storage`, `streams` and `time`: the rest.
//!
//! # When a CPU dies
//!
//! Nothing here is ever repeated or repaired. A CPU that is only stopped has its work resumed. One
//! that loses its registers gives its thread abend 0F3, and an abend of any thread ends the job.
//! So this layer has no lock, and whatever a dead job has left in its tables is marked as that run's.
#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod calls;
mod errno;
mod futex;
mod process;
mod storage;
mod streams;
mod threads;
mod time;
mod user;

use jobs::{Personality, Start, Stop, UserTask};
use logic::svc::{Fault, Routine};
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
