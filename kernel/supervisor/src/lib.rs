//! The supervisor: the part of vs2mp that makes several CPUs into one system.
//!
//! It boots alone, as the *core* image. It knows nothing of disks, paging or jobs. Those are in the
//! crates above it, which plug in at the points that `layers.rs` lists.
//!
//! `docs/architecture.md` has the order in which to read it.
//!
//! The modules below are in their order of use, which `tools/tests/kernel_layers.rs` checks. Some
//! form a cycle. A CPU that spins may be the only one left to recover the dead holder of its lock.
//! That recovery ends in the dispatcher, which takes a lock. It does not recurse, because the
//! spinner is put aside while the dead CPU's work runs on its own stacks.
//!
//! Two calls go upward from the cycle, both to the console, from which a disabled CPU gets no
//! interruptions. A spinner polls it, so that the operator can remove a CPU even when all are
//! stuck. And a system that is stopping prints its last messages.
#![no_std]
#![warn(missing_docs)]

// Below the cycle: what any code may use, even in the middle of a recovery.
pub mod clock;
mod error;
mod extras;
pub mod message_queue;
pub mod psa;
pub mod storage;
pub mod trace;

// The cycle. These use each other, because a CPU that spins for a lock must recover a dead holder.
pub mod cpu;
pub mod dispatch;
pub mod lock;
pub mod message;
pub mod recovery;
pub mod signal;
pub mod system;

// Above the cycle: services that are built on it.
pub mod console;
pub mod io;
pub mod operator;
pub mod sqa;
pub mod time_of_day;
pub mod vary_cpu;

// The ways in.
mod interrupt;
mod ipl;
mod layers;

pub use ipl::ipl;
pub use layers::{Core, Layers};
pub use psa::disabled;
