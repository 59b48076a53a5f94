//! What each `vs2mp` command does. A feature declares its own options, and has a `run`.

pub mod bench;
pub mod complex;
pub mod console;
pub mod demo;
pub mod dump;
mod exit;
pub mod files;
pub mod gdb;
pub mod project;
pub mod selftest;
pub mod stress;
pub mod submit;
pub mod trace;
pub mod walk;

pub use exit::{Exit, exit_code};
