//! The core's rules and data structures, kept apart from the machine so that the host can test
//! them. There is no `unsafe` and no assembly here, and nothing that waits or reads a clock: the
//! kernel does those things, and calls this crate to decide and to record. The host's tools use it
//! too, for the codes and formats that they share with the kernel.
//!
//! One fact shapes most of it: a CPU can fail between any two instructions. So a shared structure
//! is either changed by one instruction, or has one source of truth from which a repair routine
//! rebuilds the rest. The order of stores matters even under a lock.
//!
//! | For | Modules |
//! |---|---|
//! | Naming CPUs and work | [`cpus`], [`name`] |
//! | Locks | [`lock`], and [`policy`] for those of VS2's predecessors |
//! | Dispatching and waiting | [`dispatch`], [`ecb`] |
//! | Signals between CPUs | [`mailbox`] |
//! | Clocks | [`tod`] |
//! | The codes with which work, or the system, ends | [`abend`], [`wait`] |
//! | The trace table | [`ring`], [`trace`] |
//! | Messages | [`line`](mod@line), [`line_queue`], [`message`], [`ebcdic`] |
//! | The operator's commands and their help | [`command`], [`manual`], [`spelling`] |
//!
//! The formats of jobs, disks and the spool are not the core's. They are in `upper-logic`.
#![cfg_attr(not(any(test, loom)), no_std)]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod abend;
pub mod command;
pub mod cpus;
pub mod dispatch;
pub mod ebcdic;
pub mod ecb;
pub mod line;
pub mod line_queue;
mod list;
pub mod lock;
pub mod mailbox;
pub mod manual;
pub mod message;
pub mod name;
pub mod policy;
pub mod ring;
pub mod spelling;
mod sync;
pub mod tod;
pub mod trace;
pub mod wait;
