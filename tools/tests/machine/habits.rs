//! What an MVS operator types, and HELP.

use crate::jobs::start_with;
use crate::support::{Outcome, config, expect, launcher, machine_test, run_script, test, verify};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use logic::message::ReturnCode::{Invalid, Ok as Done, Refused};
use vs2mp::Machine;
use vs2mp::formats::job::JobOptions;

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("habits::displays", config(2), displays),
        machine_test("habits::questions", config(2), questions),
        machine_test("habits::lists_of_devices", config(2), lists_of_devices),
        machine_test("habits::help", config(1), help),
        test("habits::dump_with_a_title", dump),
    ]
}

fn displays(machine: &mut Machine) -> Result<()> {
    expect(machine, "CF CPU(1),OFFLINE", Done, "CPU 1 is offline")?;
    let parts = ["CPU 1 offline", "is permanent", "0130 disk", "MASTER"];
    for (command, part) in
        [("D M=CPU", 0), ("D M=STOR", 1), ("D M=DEV", 2), ("D U", 2), ("D A,L", 3), ("d j,l", 3)]
    {
        let answer = expect(machine, command, Done, parts[part])?;
        let shown = parts.iter().filter(|part| answer.contains(part)).count();
        ensure!(shown == 1, "{command} shows more than was asked for");
    }
    expect(machine, "K", Refused, "no 3270")?;
    expect(machine, "DEMO FAILOVR", Invalid, "did you mean FAILOVER?")?;
    expect(machine, "S LEGDER", Invalid, "did you mean LEDGER?").map(drop)
}

fn questions(machine: &mut Machine) -> Result<()> {
    expect(machine, "D R,L", Done, "await a reply: 0")?;
    start_with(machine, "trial ask", JobOptions::default())?;
    let question = machine.wait_for(Id::JobLine.as_str())?.text;
    machine.wait_for(Id::JobQuestion.as_str())?;
    let answer = expect(machine, "D R,L", Done, &format!("R 0,text for {question}"))?;
    ensure!(answer.contains("await a reply: 1"), "the count is wrong");
    expect(machine, "R 00,yes", Done, "")?;
    expect(machine, "D R", Done, "await a reply: 0").map(drop)
}

fn lists_of_devices(machine: &mut Machine) -> Result<()> {
    let answer = expect(machine, "V (132-13F,C,132),OFFLINE", Done, "")?;
    let varied: Vec<_> = answer.texts(Id::PathOffline).collect();
    ensure!(varied == ["000C is offline", "0132 is offline"], "it said {varied:?}");
    for line in ["000C card reader, offline", "0132 disk, offline", "0130 disk, online"] {
        expect(machine, "D U", Done, line)?;
    }
    // One that is refused does not hold up the rest.
    let answer = expect(machine, "V 000C,0100,0132,ONLINE", Refused, "0100 is not varied")?;
    ensure!(answer.texts(Id::PathOnline).count() == 2, "the others were not varied");
    expect(machine, "D U", Done, "0132 disk, online")?;
    expect(machine, "V 0900-FFFF,OFFLINE", Refused, "no device in that range")?;
    verify(machine)
}

fn help(machine: &mut Machine) -> Result<()> {
    for (topic, text) in [
        ("vary", "Resets and restarts a CPU"),
        ("D LOCKS", "Shows each level of lock"),
        ("expect", "Waits for a message"),
        ("VMP060E", "A CPU has failed"),
        ("S0C4", "Protection exception"),
        ("wait 015", "A panic or abend"),
        ("real address", "before prefixing"),
        ("TPDNCB", "Teleprocessing destinations"),
        ("failover", "check-stops in mid-transfer"),
        ("ledger", "Workload: LEDGER"),
    ] {
        expect(machine, &format!("HELP {topic}"), Done, text)?;
    }
    expect(machine, "HELP percolat", Invalid, "did you mean percolate?")?;

    let list = run_script(&[], "HELP\n")?;
    let rows: Vec<_> = list.output.lines().skip_while(|&row| row != "> HELP").collect();
    // The next prompt needs a row too.
    ensure!((10..24).contains(&rows.len()), "HELP takes {} rows", rows.len());
    ensure!(rows.iter().all(|row| row.len() < 80), "a row of HELP is too long: {rows:#?}");
    Ok(())
}

fn dump() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let place = folder.path().to_string_lossy();
    let script = "DUMP COMM=(CPU 1 LOOPS)\nVERIFY\n";
    run_script(&["--strict", "--storage", "8", "--dumps", &place], script)?
        .is(0, &["the dump is in", "VERIFY OK"])?;
    Outcome::of(launcher(&["dump", &format!("{place}/vs2mp-1.dump")]))?
        .is(0, &["it: CPU 1 LOOPS\n"])
}
