//! Users' programs: how one is loaded, run, served and ended.
//!
//! A *job* is what Unix calls a process: a program in an address space of its own. Its *tasks*
//! are its threads. It arrives as a *deck* of 80-byte cards, which hold its name, its arguments
//! and an ELF file. It calls the kernel with the SVC (supervisor call) instruction. If it does
//! wrong it gets an *abend*, an abnormal end, with a code that says why.
//!
//! # Reading order
//!
//! 1. `table` and `id`: what the kernel keeps of a job, and how jobs are numbered.
//! 2. `reader`, `deck` and `loader`: from cards to an address space with one task.
//! 3. `task`: the kernel's side of a user's task, which runs the program in a loop.
//! 4. `services`: the service calls. The longer ones have files of their own: `subtask`,
//!    `resources`, `output`, `question` and `devices`.
//! 5. `type1`: the short cut that the most frequent calls take.
//! 6. `cancel` and `status`: what the operator can do and see. `swapping`: load control.
//! 7. `copy` and `task::restart`: running a job again when it has lost its CPU.
//! 8. `personality` and `spool`: where the layers above, Linux's calls and JES3, plug in.
//! 9. `streams`, `link` and `host`: how a Linux program's bytes get to and from the launcher.
//!
//! # When a CPU dies
//!
//! A CPU can lose its registers between any two instructions. The task that it was running then
//! starts again from the top, and knows only what is in storage. So everything here is either
//! harmless to repeat, or is a [`Step`](supervisor::recovery::Step): an effect that is made by
//! the same instruction that records it as done. docs/recovery.md has the reasons.
#![no_std]
#![warn(missing_docs)]

mod alert;
mod cancel;
mod copy;
mod deck;
mod devices;
mod host;
mod id;
mod link;
mod loader;
mod mended;
mod output;
mod personality;
mod question;
mod reader;
mod resources;
mod services;
mod spool;
mod status;
mod streams;
mod subtask;
mod swapping;
mod table;
mod task;
mod type1;

pub use cancel::{cancel, cancel_and_wait, newest_serial};
pub use deck::{Cards, Refused, announce_refusal, check_length};
pub use host::host_note;
pub use id::{JobId, number_from};
pub use link::start_link;
pub use loader::{abandon, start, submit};
pub use personality::{Personality, Start, use_for_linux};
pub use question::{display_questions, reply};
pub use reader::start_job_entry;
pub use spool::{Listing, SYSTEM_MARK, Spool, use_spool};
pub use status::{count, display, name_of, verify};
pub use streams::PERSONALITY_PAGE;
pub use task::{Stop, UserTask};
pub use type1::serve_at_once;

/// Sets aside this layer's tables. IPL calls it once.
pub fn open() {
    task::record::open();
    resources::open();
    reader::open();
    link::open();
}
