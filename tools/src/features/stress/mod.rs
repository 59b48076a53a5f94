//! Making CPUs fail from outside the machine, and judging what the kernel makes of it.
//!
//! A [`Harness`] is a machine with the means to do that. [`sweep`] uses one to fail a CPU at each
//! instruction of a [`workload`], and [`chaos`] to inflict faults at random. [`faults`] needs no
//! harness: it fails CPUs under a user's job, which is then its own judge.

mod audit;
mod breakpoint;
mod chain;
pub mod chaos;
pub mod clocks;
mod cpus;
pub mod faults;
mod harness;
pub mod job;
mod oracle;
mod printout;
mod spooled;
pub mod sweep;
mod system;
mod terminal;
pub mod workload;

pub use cpus::Fate;
pub use harness::Harness;

#[deprecated(note = "it is now `Harness`")]
pub type Rig = Harness;

#[deprecated(note = "it is now `workload`")]
pub mod scene {
    pub use super::workload::{Action, JOBS, Load, Step};

    pub type Scene = super::workload::Workload;
    pub const SCENES: &[super::workload::Workload] = super::workload::WORKLOADS;
}
