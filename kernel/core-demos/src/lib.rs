//! The six demos of multiprocessing itself, and the LEDGER workload. They need only the supervisor.
#![no_std]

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

pub const PREFIX: Demo =
    demo("PREFIX", "forward and reverse prefixing, and store status", prefix::run);
pub const SIGP: Demo =
    demo("SIGP", "every SIGP order, and VS2's three signalling services", sigp::run);
pub const LOCKS: Demo =
    demo("LOCKS", "lost updates, interlocks, SETLOCK and its hierarchy", locks::run);
pub const DISPATCH: Demo =
    demo("DISPATCH", "priorities, preemption, migration and affinity", dispatch::run);
pub const TOD: Demo =
    demo("TOD", "one time of day; skew found and mended (modelled clocks)", tod::run);
pub const FAILOVER: Demo =
    demo("FAILOVER", "a CPU dies holding a lock, and a survivor repairs its work", failover::run);

/// An entry for a catalog: `DEMO name` calls `run`, and `DEMO` alone shows `summary`.
pub const fn demo(name: &str, summary: &'static str, run: fn(kit::Options) -> Outcome) -> Demo {
    Demo { name: Name::new(name), summary, run }
}
