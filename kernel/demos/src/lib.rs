//! The demos and workloads of the whole kernel: the core's, and those of the layers above it. They
//! use only the nucleus's public services.
//!
//! # Reading order
//!
//! Start with [`core_demos`], which says what a demo is. The files here are independent:
//!
//! - `recovery`: what becomes of an error.
//! - `vary`: CPUs go offline and online under load.
//! - `storage`: address spaces, keys and paging, tried on the small jobs of `subject`.
//! - `devices`: I/O goes on while disks hang, lose paths and are swapped.
#![no_std]
#![warn(missing_docs)]

mod devices;
mod recovery;
mod storage;
mod subject;
mod vary;

use core_demos::{check, demo, kit, ledger, part, say};
use nucleus::meters;
use supervisor::operator::Catalog;

/// What the shipped kernel offers the operator.
pub static CATALOG: Catalog = Catalog {
    demos: &[
        core_demos::PREFIX,
        core_demos::SIGP,
        core_demos::LOCKS,
        core_demos::DISPATCH,
        core_demos::TOD,
        core_demos::FAILOVER,
        demo("RECOVERY", "recovery routines, from an FRR to the end of a task", recovery::run),
        demo("VARY", "CPUs leave, fail and return under load", vary::run),
        demo("SPACES", "an address space for each job, and the common area", storage::spaces),
        demo("KEYS", "storage keys in the control program, jobs and services", storage::keys),
        demo("PAGING", "a job larger than the machine", storage::paging),
        demo("STORAGE", "storage is emptied and varied offline under a job", storage::vary),
        demo("CLEARIO", "a hung subchannel is cleared, and its I/O redriven", devices::clear_io),
        demo("PATHS", "a disk loses a path; a path that only one CPU has", devices::paths),
        demo("SWAP", "a volume moves to another drive while it is in use", devices::swap),
    ],
    workloads: &[ledger::WORKLOAD, meters::SETLOCK, meters::MUTEX],
};
