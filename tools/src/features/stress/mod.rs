//! Making CPUs fail from outside the machine, and judging what the kernel makes of it.
//!
//! A [`Harness`] is a machine with the means to do that. [`sweep`] uses one to fail a CPU at each
//! instruction of a [`workload`], and [`chaos`] to inflict faults at random.

mod audit;
mod breakpoint;
mod chain;
pub mod chaos;
pub mod clocks;
mod cpus;
mod harness;
pub mod job;
mod link;
mod oracle;
mod printout;
mod spooled;
pub mod sweep;
mod system;
mod terminal;
pub mod workload;

pub use cpus::Fate;
pub use harness::Harness;
