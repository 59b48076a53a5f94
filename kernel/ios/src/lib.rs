//! The I/O supervisor (IOS): disks and the printer, as jobs use them.
//!
//! A job allocates a disk or the printer, and puts its requests on that device's queue. A kernel
//! task takes them off, one at a time, and has the hardware carry each out. Meanwhile a device may
//! fail, the operator may move a disk to another drive, and the task's own CPU may die.
//!
//! # Words
//!
//! - A *volume* is what is recorded on a disk: a label that names it, and then numbered blocks.
//! - A *drive* is the machine that holds a volume. To *mount* a volume is to take it into use.
//! - A *path* is a way to reach a drive. A disk drive has two, each with a device number.
//! - A *UCB*, or unit control block, stands for a disk or the printer as a job sees it.
//! - A *channel program* is a list of commands in storage, which the I/O hardware carries out by
//!   itself. Each is a channel command word (CCW). The supervisor's [`Device`] runs them.
//! - An [`Attachment`] is a number that changes when a device is attached or given a medium.
//!
//! # Reading order
//!
//! 1. `allocation`: what a job does. It takes a device, queues a request and waits.
//! 2. `ucb`: the queue, and all else that is known about that device.
//! 3. `server`: the task that carries out the requests.
//! 4. `path`, [`fba`], `retry` and `execute`: from a request to a channel program, and what an error does.
//! 5. `mounting`: how that task decides which paths it can trust.
//! 6. `vary`, `swap` with `drives`, and `display`: the operator's commands.
//!
//! `devices` lists all the machine's devices, with those that the crates above this one drive.
//! [`fault`] breaks one on purpose.
#![no_std]
#![warn(missing_docs)]

mod allocation;
mod devices;
mod display;
mod drives;
mod execute;
pub mod fault;
pub mod fba;
mod mounting;
mod path;
mod retry;
mod server;
mod swap;
mod ucb;
mod vary;

pub use allocation::{Allocation, Unavailable, allocate, free_all, withdraw};
pub use devices::{ADAPTERS, ALL_DEVICES, DISPLAY, PAGING_VOLUME, READER, SPOOL, after_scan};
pub use devices::{LINK_PUNCH, LINK_READER};
pub use display::{display, is_good, started_from};
pub use execute::Execute;
pub use retry::execute_surely;
pub use supervisor::io::{Attachment, Device, Fault, token};
pub use swap::{swap, swap_once};
pub use ucb::open;
pub use vary::{Refused, reached_only_from, vary_device, vary_path};
