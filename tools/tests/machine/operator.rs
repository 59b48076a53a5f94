//! The answers to the commands that change things.

use crate::support::{config, eventually, expect, machine_test, verify};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::ReturnCode::{self, Invalid, Ok as Done, Refused};
use vs2mp::Machine;

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("operator::workloads", config(2), |machine| {
            dialogue(
                machine,
                &[
                    ("P LEDGER", Refused, "is not running"),
                    ("S NOSUCH", Invalid, "no workload NOSUCH"),
                    ("DEMO NOSUCH", Invalid, "no demo NOSUCH"),
                    ("S LEDGER", Done, "VMP030I"),
                    ("S LEDGER", Refused, "running already"),
                    ("VERIFY", Done, "tellers stalled: 0"),
                    ("D A", Done, "TELLER"),
                    ("P LEDGER", Done, "VMP031I"),
                    ("VERIFY", Done, "1 running, 0 ready, 6 waiting, 0 ended"),
                    ("S LEDGER", Done, "VMP030I"),
                    ("C LEDGER", Done, "abend 222"),
                ],
            )?;
            // An abend wakes every waiting task, and each needs a CPU to go back to its wait.
            eventually("only the system's tasks to be left", machine.config().patience(), || {
                expect(machine, "VERIFY", Done, "1 running, 0 ready, 6 waiting, 0 ended").is_ok()
            })?;
            Ok(())
        }),
        machine_test("operator::vary_under_load", config(2), |machine| {
            dialogue(
                machine,
                &[
                    ("S LEDGER", Done, "VMP030I"),
                    ("V CPU(0),OFFLINE", Done, "IEE505I"),
                    ("V CPU(0),OFFLINE", Done, "IEE505I"),
                    ("D M", Done, "CPU 0 offline"),
                    ("V CPU(1),OFFLINE", Refused, "IEE771I"),
                    ("V CPU(1),OFFLINE,FORCE", Refused, "IEE771I"),
                    ("V CPU(5),ONLINE", Refused, "IEE506E"),
                    ("DEMO FAILOVER,CPU=0", Refused, "not online"),
                    ("V CPU(0),ONLINE", Done, "IEE504I"),
                    ("V CPU(0),ONLINE", Done, "IEE504I"),
                    ("V CPU(1),OFFLINE,FORCE", Done, "IEE505I"),
                    ("D ERRORS", Done, "CPU 1 failed (FORCED); fenced by CPU 0"),
                ],
            )
        }),
        machine_test("operator::a_new_cpu_has_its_clock_set", config(1), |machine| {
            machine.hercules("cpu 5")?;
            machine.hercules("cf on")?;
            dialogue(
                machine,
                &[
                    ("S LEDGER", Done, "VMP030I"),
                    ("V CPU(5),ONLINE", Done, "the clock of CPU 5 was not running"),
                    ("V CPU(0),OFFLINE", Done, "IEE505I"),
                    ("D T", Done, "(modelled): 5"),
                ],
            )
        }),
        machine_test("operator::fast_paths_are_traced_on_request", config(1), trace),
        machine_test("operator::demos_pass_beside_the_workload", config(3), |machine| {
            expect(machine, "S LEDGER", Done, "VMP030I")?;
            for name in machine.demos()? {
                expect(machine, &format!("DEMO {name}"), Done, "PASSED")?;
            }
            verify(machine)
        }),
    ]
}

fn dialogue(machine: &mut Machine, turns: &[(&str, ReturnCode, &str)]) -> Result<()> {
    turns
        .iter()
        .try_for_each(|&(command, code, text)| expect(machine, command, code, text).map(drop))?;
    verify(machine)
}

fn trace(machine: &mut Machine) -> Result<()> {
    let quiet = expect(machine, "D TRACE", Done, "sets its prefix")?;
    ensure!(!quiet.contains("obtains"), "fast paths are traced unasked");
    expect(machine, "SET TRACE=ON", Done, "is on")?;
    machine.command("D T")?;
    expect(machine, "SET TRACE=OFF", Done, "is off")?;
    expect(machine, "D TRACE", Done, "obtains").map(drop)
}
