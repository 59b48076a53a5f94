//! The kernel's rules and data structures, kept apart from the machine so that the host can test
//! them. There is no `unsafe` and no assembly here, and nothing that waits or reads a clock: the
//! kernel does those things, and calls this crate to decide and to record. The host's tools use it
//! too, for the codes and formats that they share with the kernel.
//!
//! One fact shapes most of it: a CPU can fail between any two instructions. So a shared structure
//! is either changed by one instruction, or has one source of truth from which a repair routine
//! rebuilds the rest. The order of stores matters even under a lock.
//!
//! # Reading order
//!
//! The supervisor's part:
//!
//! 1. [`cpus`] and [`name`]: how CPUs and work are named.
//! 2. [`lock`]: the order of the locks, and their lockwords.
//! 3. [`dispatch`] and [`ecb`]: who runs where, and how a task waits for an event.
//! 4. [`mailbox`]: how one CPU asks something of another.
//! 5. [`tod`]: clock values, and time limits.
//! 6. [`abend`] and [`wait`]: the codes with which work, or the system, ends.
//! 7. [`line`](mod@line), [`line_queue`], [`message`] and [`command`]: the operator's console.
//!    [`manual`], [`spelling`] and [`wrap`] serve its help.
//! 8. [`ring`] and [`trace`]: the record of what each CPU did.
//!
//! The layers above it, in any order:
//!
//! - Devices: [`io`] and [`disk`].
//! - Users' jobs: [`job`], [`elf`], [`instruction`], [`svc`], [`resource`] and [`link`].
//! - Several systems that share their jobs: [`spool`].
//! - Experiments: [`ledger`] and [`policy`].
#![cfg_attr(not(any(test, loom)), no_std)]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod abend;
pub mod command;
pub mod cpus;
pub mod disk;
pub mod dispatch;
pub mod ecb;
pub mod elf;
pub mod instruction;
pub mod io;
pub mod job;
pub mod ledger;
pub mod line;
pub mod line_queue;
pub mod link;
mod list;
pub mod lock;
pub mod mailbox;
pub mod manual;
pub mod message;
pub mod name;
pub mod policy;
pub mod resource;
pub mod ring;
pub mod spelling;
pub mod spool;
pub mod svc;
mod sync;
pub mod tod;
pub mod trace;
pub mod wait;
pub mod wrap;
