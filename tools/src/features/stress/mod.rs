//! Making CPUs fail from outside the machine, and judging what the kernel makes of it.

mod breakpoint;
pub mod chaos;
pub mod job;
mod oracle;
mod paper;
mod rig;
pub mod scene;
pub mod sweep;

pub use rig::{Fate, Rig};
