//! The test kernel: the nucleus with checks of its services in place of demos.
//!
//! `DEMO name` runs a check. The workloads misbehave, for the host's tests to watch.
#![no_std]
#![no_main]

mod failures;
mod locks;
mod misbehave;
mod signals;
mod storage;
mod tasks;

use demos::kit::Report;
use demos::{check, demo};
use logic::name::Name;
use nucleus::operator::Catalog;
use nucleus::recovery::{Abend, Verdict, protect};

static CATALOG: Catalog = Catalog {
    demos: &[
        demo("SETLOCK", "return codes of obtain, release and test", locks::return_codes),
        demo("ORDER", "every pair of levels, and the other causes of 073", locks::order),
        demo("ENABLE", "enablement follows the last spin lock", locks::enablement),
        demo("SUSPEND", "LOCAL and CMS suspend, and lend priority", locks::suspension),
        demo("WAITS", "time limits, and waits that are not allowed", tasks::waits),
        demo("TIMERS", "timer waits end in order and never early", tasks::timers),
        demo("WRAP", "timer waits across the TOD clock's wrap", tasks::wrap),
        demo("LIMITS", "running out of units and address spaces", tasks::limits),
        demo("CANCEL", "a cancel ends a job, whatever it is doing", tasks::cancel),
        demo("SQA", "blocks are lent, refused and taken back", storage::blocks),
        demo("PROTECT", "low addresses and code cannot be stored into", storage::protection),
        demo("SIGNALS", "immediate signals that fail or cross", signals::immediate),
        demo("ALERT", "a check-stop raises a malfunction alert", failures::alert),
        demo("TWICE", "the CPU that runs a recovery routine dies too", failures::twice),
        demo("CYCLES", "1,000 failures and returns leak nothing", failures::cycles),
    ],
    workloads: misbehave::WORKLOADS,
};

#[unsafe(no_mangle)]
extern "C" fn zarch_main() -> ! {
    nucleus::ipl(&CATALOG)
}

fn abend_of<T>(body: impl FnOnce() -> T) -> Option<Abend> {
    protect(Name::new("CHECK"), || drop(body()), |_| Verdict::Retry).err().map(|error| error.code)
}

#[track_caller]
fn same<T: PartialEq + core::fmt::Debug>(report: &mut Report, what: &str, found: T, wanted: T) {
    check!(report, found == wanted, "{what}: {found:?}");
}
