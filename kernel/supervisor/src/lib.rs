//! The supervisor: the part of vs2mp that makes several CPUs into one system.
//!
//! It boots alone, as the *core* image. It knows nothing of disks, paging or jobs: those are
//! in the crates above it, which plug in at the few points that [`Layers`] names.
//!
//! # Reading order
//!
//! 1. [`ipl`](fn@ipl): the boot order, from one CPU's first instruction to SYSTEM READY.
//! 2. [`psa`] and [`cpu`]: what each CPU has of its own, and how a second one is started.
//! 3. `interrupt`: the six ways into the kernel.
//! 4. [`lock`]: SETLOCK, and the window in its spin.
//! 5. [`signal`]: how one CPU asks something of another.
//! 6. [`dispatch`]: tasks, and which CPU runs which.
//! 7. [`recovery`]: what becomes of an error. Then `cpu` again, for the death of a CPU.
//! 8. [`clock`]: one time of day for all CPUs.
//!
//! The rest serves those: [`storage`], [`io`], [`console`], [`operator`], [`trace`] and [`system`].
//!
//! # The one cycle
//!
//! `lock`, `cpu`, `recovery` and `dispatch` use each other, and must. A CPU that spins for a lock
//! may be waiting for a dead holder, so the spin itself has to run that CPU's recovery. Recovery
//! frees the holder's locks and ends in the dispatcher, whose queues are under a lock.
#![no_std]
#![warn(missing_docs)]

pub mod clock;
pub mod console;
pub mod cpu;
pub mod dispatch;
mod interrupt;
pub mod io;
mod ipl;
mod layers;
pub mod lock;
pub mod operator;
pub mod psa;
pub mod recovery;
pub mod signal;
pub mod storage;
pub mod system;
pub mod trace;

pub use ipl::ipl;
pub use layers::{Core, Layers};
pub use psa::disabled;
