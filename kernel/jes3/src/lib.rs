//! Loosely-coupled multiprocessing: this system as one of a JES3 (job entry subsystem 3) complex.
//!
//! The systems of a *complex* share no main storage, only a disk, the *spool*. It holds jobs' decks
//! and output, and an *index* of the systems and the jobs. One system, the *global*, takes in
//! jobs, assigns them and prints their output. The others are *locals*. All of them run jobs, and
//! any of them takes over if the global dies. [`upper_logic::spool`] has the index and its rules.
//!
//! In each system one task, the *JES3 task*, works in *rounds*. It reserves the disk, reads the
//! index, writes what this system has to change, and releases the disk. Then it acts on what it
//! read, and never on what it wrote, so a write that was lost is simply made again.
//!
//! # Reading order
//!
//! 1. `member`: how IPL makes this system one of a complex, and `this_system`: which one.
//! 2. `round`: the JES3 task. Other tasks wake it by `requests`, and read its `known` index.
//! 3. A job's way through: `intake` to the spool, an `initiator` to run it, the `writer` to print.
//! 4. `commands`: what the operator can do and see.
//! 5. The devices: `disk`, and the `adapters` by which one system tells another to look at it.
//!
//! `buffer` is the storage that these tasks pass among themselves.
#![no_std]
#![warn(missing_docs)]

mod adapters;
mod buffer;
mod commands;
mod disk;
mod initiator;
mod intake;
mod known;
mod member;
mod requests;
mod round;
mod this_system;
mod writer;

pub use commands::{cancel, display_queue, display_systems, drain};
pub use member::{open, start};
pub use this_system::is_member;
