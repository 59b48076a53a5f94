//! The two emulators, and what they have in common: a configuration, events and failures.

mod config;
mod emulator;
mod event;
mod failure;
pub(crate) mod hercules;
mod qemu;

pub use config::{Config, Console, IplDevice};
pub(crate) use emulator::Emulator;
pub use event::Event;
pub use failure::Failure;
pub use hercules::{FromPunch, LinkPipes, ToReader};
