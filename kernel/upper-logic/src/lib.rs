//! The formats and rules of the layers above the core. As in [`logic`], there is no `unsafe` and
//! nothing that needs the machine. So the host tests this crate, and the host's tools use it for
//! the formats that they share with the kernel.
//!
//! | For | Modules |
//! |---|---|
//! | Devices | [`io`], [`disk`] |
//! | Users' jobs | [`job`], [`elf`], [`instruction`], [`svc`], [`resource`], [`link`], [`files`] |
//! | Several systems that share their jobs | [`spool`] |
//! | The 3270 screen | [`wrap`] |
//! | The demos' workload | [`ledger`] |
#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod debug;
pub mod disk;
pub mod elf;
pub mod files;
pub mod instruction;
pub mod io;
pub mod job;
pub mod ledger;
pub mod link;
pub mod membership;
pub mod resource;
pub mod spool;
pub mod svc;
pub mod wrap;
