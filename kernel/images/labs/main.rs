//! The kernel for the labs in `docs/tour.md`: the core, with a demo for each lab in which a student
//! writes something. Those demos fail until the lab is done.
#![no_std]
#![no_main]

mod everywhere;
mod judges;
mod theatre;

use core_demos::{demo, ledger};
use supervisor::operator::Catalog;

static CATALOG: Catalog = Catalog {
    demos: &[
        core_demos::LOCKS,
        core_demos::DISPATCH,
        core_demos::FAILOVER,
        demo("THEATRE", "lab 5: a lock with its repair routine", judges::theatre),
        demo("EVERYCPU", "lab 6: a signal service", judges::every_cpu),
        demo("FAIR", "lab 7: a dispatching rule", judges::fair),
    ],
    workloads: &[ledger::WORKLOAD],
};

#[unsafe(no_mangle)]
extern "C" fn zarch_main() -> ! {
    supervisor::ipl::<supervisor::Core>(&CATALOG)
}
