//! Measuring the kernel by the host's clock, beside Linux and the emulator's floor.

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

pub use kernel::Kernel;
pub use policies::Trial;
pub use references::{Linux, floor};
pub use samples::{Figures, Samples};
