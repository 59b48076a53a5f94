//! That the sweep can find faults: it notices these repair routines being taken out. `make test-power` runs these.

use crate::support::{Outcome, launcher, test};
use libtest_mimic::Trial;

/// Each routine, a workload that needs it, and the functions in which a CPU is made to fail.
const ROUTINES: &[(&str, &str, &str)] = &[
    ("Books::roll_back", "ledger", "Books::transfer"),
    ("Queues::repair", "ledger", "dispatch::dispatch"),
    ("Sqa::rebuild", "ledger", "Heap::"),
    ("Tables::repair", "linux", "paging::"),
    ("resources::Table::repair", "oracle", "Resources::release"),
    ("loader::abandon", "linux", "paging::"),
];

pub fn tests() -> Vec<Trial> {
    let notices = |&(routine, workload, functions): &(&str, &str, &str)| {
        let line = format!(
            "sweep --timeout 5 --first --fate gone --plant {routine} --workload {workload} --function {functions}"
        );
        test(format!("power::{routine}"), move || {
            Outcome::of(launcher(&line.split(' ').collect::<Vec<_>>()))?
                .is(1, &["TOTAL", "(gone): "])
        })
        .with_ignored_flag(true)
    };
    ROUTINES.iter().map(notices).collect()
}
