//! That the sweep can find faults: it notices these repair routines being taken out. `make test-power` runs these.

use crate::support::{Outcome, code_within, launcher, test};
use anyhow::{Result, bail};
use libtest_mimic::Trial;
use vs2mp::SHIPPED_ELF;
use vs2mp::debugger::debuginfo::DebugInfo;

/// Each routine, a workload that needs it, and the functions in which a CPU is made to fail.
const ROUTINES: &[(&str, &str, &str)] = &[
    ("Books::roll_back", "ledger", "Books::transfer"),
    ("Queues::repair", "ledger", "dispatch::dispatch"),
    ("Sqa::rebuild", "ledger", "Heap::"),
    ("Tables::repair", "linux", "paging::"),
    ("requests::repair", "oracle", "Resources::remove"),
    ("loader::abandon", "linux", "paging::"),
];

pub fn tests() -> Vec<Trial> {
    let notices = |&(routine, workload, functions): &(&str, &str, &str)| {
        let options = format!("--plant {routine} --workload {workload} --function {functions}");
        test(format!("power::{routine}"), move || sweep(&options)?.is(1, &["TOTAL", "(gone): "]))
    };
    let mut tests: Vec<_> = ROUTINES.iter().map(notices).collect();
    tests.push(test("power::commands::forget_order", half_an_order));
    tests.into_iter().map(|test| test.with_ignored_flag(true)).collect()
}

fn sweep(options: &str) -> Result<Outcome> {
    let line = format!("sweep --timeout 5 --first --fate gone {options}");
    Outcome::of(launcher(&line.split(' ').collect::<Vec<_>>()))
}

/// Half an order does harm only if the last one was for another system. That is so in the first
/// step of `peer` that gives one, and a replay of an address takes the steps in turn.
fn half_an_order() -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    for address in code_within(&info, &["commands::give", "replace"]) {
        let replay = format!("--workload peer --at {address:X}");
        let planted = sweep(&format!("{replay} --plant commands::forget_order"))?;
        if planted.output.contains("the drain is off") {
            return sweep(&replay)?.is(0, &["survived"]);
        }
    }
    bail!("no trial has left half an order")
}
