//! What each `vs2mp` command does. A feature declares its own options, and has a `run`.

#[cfg(feature = "whole")]
pub mod bench;
pub mod complex;
pub mod console;
pub mod demo;
pub mod dump;
mod exit;
pub mod files;
pub mod folders;
#[cfg(feature = "whole")]
pub mod gdb;
#[cfg(feature = "whole")]
pub mod images;
#[cfg(feature = "whole")]
mod progress;
pub mod project;
#[cfg(feature = "whole")]
pub mod selftest;
#[cfg(feature = "whole")]
pub mod stress;
pub mod submit;
#[cfg(feature = "whole")]
pub mod trace;
#[cfg(feature = "whole")]
pub mod walk;

pub use exit::{Exit, exit_code};
