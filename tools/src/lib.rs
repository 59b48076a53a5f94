//! Runs the vs2mp kernel under Hercules or QEMU, and operates it.
//!
//! ```no_run
//! use vs2mp::{Config, Image, Machine};
//!
//! let mut machine = Machine::boot(&Config::default(), &Image::shipped())?;
//! machine.command("S LEDGER")?;
//! machine.hercules("cpu 1")?;
//! machine.hercules("stop")?;
//! machine.wait_for("IEA858I")?;
//! assert!(machine.command("VERIFY")?.contains("VERIFY OK"));
//! # anyhow::Ok(())
//! ```
//!
//! # The layers
//!
//! In reading order. Each layer uses only those before it in this table.
//!
//! | Layer | Holds |
//! |---|---|
//! | [`host`] | What is needed of the host's operating system: processes, files, time limits, printing |
//! | [`formats`] | Bytes and text: boot images, disks, job decks, symbols, the kernel's messages |
//! | [`emulators`] | Hercules and QEMU. No other layer knows their commands or reads their logs |
//! | [`machine`] | A running machine, as its operator sees it |
//! | [`debugger`] | Looking into the kernel: its data, its trace table, dumps, stepping, gdb |
//! | [`features`] | What each `vs2mp` command does: consoles, complexes, the sweep, benchmarks |
//!
//! The command itself, in `tools/command/`, only parses its arguments and calls a feature.

// The lower layers have much that only the instruments use.
#![cfg_attr(not(feature = "whole"), allow(dead_code, unused_imports))]

// The unit tests need the files that `formats::carried` declares.
#[cfg(test)]
use vs2mp as _;

// First, as the other layers use its macros.
#[macro_use]
pub mod host;

pub mod debugger;
pub mod emulators;
pub mod features;
pub mod formats;
pub mod machine;

// What it takes to boot a machine and operate it. The layers name each other in full.
pub use emulators::{Config, Console, Event, Failure, IplDevice};
pub use formats::{Answer, CORE_ELF, Image, Message, Program, SHIPPED_ELF};
pub use machine::Machine;
