//! The kernel for the labs in `docs/tour.md`: the core, with a demo that judges each lab.
//! That demo fails, with a hint, until the lab is done.
#![no_std]
#![no_main]

mod everywhere;
mod judges;
mod theatre;

use core_demos::{demo, ledger};
use judges::{dispatching, edits, repair, signalling};
use supervisor::operator::Catalog;

static CATALOG: Catalog = Catalog {
    demos: &[
        core_demos::LOCKS,
        core_demos::DISPATCH,
        core_demos::FAILOVER,
        demo("LAB1", "lab 1: no check of lock order", edits::lock_order),
        demo("LAB2", "lab 2: no signals in a spin", edits::no_window),
        demo("LAB3", "lab 3: no repair", edits::no_repair),
        demo("LAB4", "lab 4: a longer time slice", edits::time_slice),
        demo("THEATRE", "lab 5: a lock with its repair routine", repair::run),
        demo("EVERYCPU", "lab 6: a signal service", signalling::run),
        demo("FAIR", "lab 7: a dispatching rule", dispatching::run),
    ],
    workloads: &[ledger::WORKLOAD],
};

#[unsafe(no_mangle)]
extern "C" fn zarch_main() -> ! {
    supervisor::ipl::<supervisor::Core>(&CATALOG)
}
