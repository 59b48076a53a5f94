//! Measuring the kernel by the host's clock, beside Linux and the emulator's floor.
//!
//! | Work | vs2mp | Linux |
//! |---|---|---|
//! | Null service call | A job asks which CPU it is on | `getppid` |
//! | Yield | Two jobs on one CPU | Two processes, with `sched_yield` under `SCHED_FIFO` |
//! | Round trip | WAIT and POST between tasks on two CPUs | A futex between processes on two CPUs |
//! | CPU offline and online | `V CPU`, with the console's answers | The CPU's `online` file |
//! | IPL (booting) | To a job's first line | To `init`'s first line, with no address randomisation, crypto self-tests or mitigations |
//! | Threads, condition, first touch | `kernel/bench/pthreads.c`, if there is a cross compiler | The same binary |
//! | Output | The same program writes 64K at a time, and the host throws it away | |
//! | Ten jobs | Each cycles through 256 pages | |
//! | A CPU's failure | From the failure to the message that recovery is complete | |
//! | Idle | The emulator's CPU time. The floor is a machine that has not been booted | |

pub mod command;
pub mod compare;
mod disablement;
mod goals;
mod kernel;
mod policies;
mod profile;
mod references;
mod report;
mod rollback;
mod samples;
mod stopwatch;
mod turns;

pub use kernel::Kernel;
pub use policies::Trial;
pub use references::Linux;
pub use samples::{Figures, Samples};
