//! The six demos of multiprocessing itself, and the LEDGER workload. They need only the supervisor.
//!
//! A *demo* is an experiment that the operator runs with `DEMO name`. It says what it is doing,
//! checks what it sees, and passes or fails. `DEMO name,OFF` takes away the mechanism that it
//! shows, so that it fails. A *workload* runs from `S name` (start) until `P name` (stop).
//!
//! # Reading order
//!
//! 1. [`kit`]: the few helpers that every demo uses.
//! 2. `prefix` and `sigp`: what the hardware gives a multiprocessor. Both use the `lab`.
//! 3. `races` and `locks`: why locks are needed, and how they avoid deadlock.
//! 4. `dispatch`: what runs where. Then `tod`: one time of day on all CPUs.
//! 5. [`ledger`], a workload that shows lost work, and `failover`, which kills a CPU under it.
#![no_std]
#![warn(missing_docs)]

mod dispatch;
mod failover;
pub mod kit;
mod lab;
pub mod ledger;
mod locks;
mod prefix;
mod races;
mod sigp;
mod tod;

use logic::name::Name;
use supervisor::operator::{Catalog, Demo, Outcome};

/// What the core image offers the operator.
pub static CATALOG: Catalog = Catalog {
    demos: &[PREFIX, SIGP, LOCKS, DISPATCH, TOD, FAILOVER],
    workloads: &[ledger::WORKLOAD],
};

/// Shows how each CPU has low storage of its own.
pub const PREFIX: Demo =
    demo("PREFIX", "forward and reverse prefixing, and store status", prefix::run);
/// Shows SIGP (signal processor), the instruction by which one CPU gives orders to another.
pub const SIGP: Demo =
    demo("SIGP", "every SIGP order, and VS2's three signalling services", sigp::run);
/// Shows updates being lost, and the instructions and locks that prevent that.
pub const LOCKS: Demo =
    demo("LOCKS", "lost updates, interlocks, SETLOCK and its hierarchy", locks::run);
/// Shows how the dispatcher chooses what each CPU runs.
pub const DISPATCH: Demo =
    demo("DISPATCH", "priorities, preemption, migration and affinity", dispatch::run);
/// Shows how the CPUs' TOD (time of day) clocks are kept in step.
pub const TOD: Demo =
    demo("TOD", "one time of day; skew found and mended (modelled clocks)", tod::run);
/// Shows the system outliving a CPU that dies with a lock held.
pub const FAILOVER: Demo =
    demo("FAILOVER", "a CPU dies holding a lock, and a survivor repairs its work", failover::run);

/// An entry for a catalog: `DEMO name` calls `run`, and `DEMO` alone shows `summary`.
pub const fn demo(name: &str, summary: &'static str, run: fn(kit::Options) -> Outcome) -> Demo {
    Demo { name: Name::new(name), summary, run }
}
