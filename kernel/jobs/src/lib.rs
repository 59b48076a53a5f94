//! Users' programs: how one is loaded, run, served and ended.
//!
//! A *job* is what Unix calls a process: a program in an address space of its own. Its *tasks*
//! are its threads. It arrives as a *deck* of 80-byte cards, which hold its name, its arguments
//! and an ELF file. It calls the kernel with the SVC (supervisor call) instruction. If it does
//! wrong it gets an *abend*, an abnormal end, with a code that says why.
//!
//! # Reading order
//!
//! 1. `table`: what the kernel keeps of a job. `task` and `record`: the same for a task.
//! 2. `loader` and `reader`: from cards to an address space with one task.
//! 3. `run`: the kernel's side of a user's task, which runs the program in a loop.
//! 4. `services`: the service calls. `type1` is the short cut that the most frequent take.
//! 5. `rollback`: how a job outlives a CPU that loses its registers.
//!
//! # When a CPU dies
//!
//! A CPU can lose its registers between any two instructions. The task that it was running then
//! starts again from the top, and knows only what is in storage. So everything here is either
//! harmless to repeat, or is a [`Step`](supervisor::recovery::Step): an effect that is made by
//! the same instruction that records it as done. docs/recovery.md has the reasons.
#![no_std]
#![warn(missing_docs)]

// What is kept of a job.
mod alert;
mod buffers;
mod claim;
mod deck;
mod file_store;
mod host;
mod id;
mod kept;
mod orders;
mod phase;
mod spool;
mod table;

// What all jobs share.
mod link;
mod requests;

// What is kept of a task, and how it waits.
mod access;
mod create;
mod personality;
mod record;
mod report;
mod rollback;
mod snapshot;
mod task;

// What a program can ask for.
mod devices;
mod mended;
mod output;
mod question;
mod resources;
mod services;
mod streams;
mod subtask;
mod swapping;
mod type1;

// How jobs are run, started and watched.
mod cancel;
mod loader;
mod reader;
mod run;
mod status;

pub use buffers::PERSONALITY_PAGES;
pub use cancel::{cancel, cancel_and_wait, newest_serial};
pub use deck::{Cards, Refused, announce_refusal, check_length};
pub use file_store::FileStore;
pub use host::{has_stream_link, host_note};
pub use id::{JobId, number_from};
pub use kept::{Kept, KeptBool, KeptU8, KeptU32, KeptU64, Way};
pub use link::start_link;
pub use loader::{abandon, start, submit};
pub use personality::{Personality, Start, use_for_linux};
pub use question::{display_questions, reply};
pub use reader::start_job_entry;
pub use rollback::free_copies;
pub use snapshot::Memo;
pub use spool::{Listing, SYSTEM_MARK, Spool, use_spool};
pub use status::{count, display, verify};
pub use table::name_of;
pub use task::{Stop, UserTask};
pub use type1::serve_at_once;

/// Sets aside this layer's tables. IPL calls it once.
pub fn open() {
    record::open();
    requests::open();
    reader::open();
    link::open();
}
