//! Work of different priorities that waits: for a resource, for the operator, or for a CPU.

use crate::jobs::{has_ended, start_with};
use crate::support::{config, eventually, expect, machine_test, test, verify, with_machine};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::ReturnCode::{Failed, Ok as Done, Refused};
use logic::name::Name;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Machine, Program, SHIPPED_ELF};

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("waiting::a_holder_is_lent_priority", config(2), a_holder_is_lent_priority),
        machine_test("waiting::a_loan_is_passed_on_and_taken_back", config(1), along_a_chain),
        machine_test("waiting::a_deadlock_is_reported", config(2), a_deadlock_is_reported),
        machine_test("waiting::a_starved_job_holds_up_no_other_reply", config(2), replies),
        machine_test("waiting::outranked_is_not_stalled", config(2), outranked_is_not_stalled),
        test("waiting::a_job_that_cannot_end_fails_verify", a_job_that_cannot_end),
    ]
}

/// Submits the `contend` program with these arguments.
fn submit(machine: &mut Machine, name: &str, priority: u8, arguments: &str) -> Result<String> {
    let options =
        JobOptions { name: Name::parse(name), priority, time: 0, ..JobOptions::default() };
    start_with(machine, &format!("contend {arguments}"), options)
}

/// Keeps every CPU busy at this priority.
fn hog(machine: &mut Machine, priority: u8) -> Result<()> {
    for _ in 0..machine.config().cpus {
        let job = submit(machine, "HOG", priority, "say running compute")?;
        machine.wait_for(&format!("{job} HOG: running"))?;
    }
    Ok(())
}

fn await_display(machine: &mut Machine, text: &str) -> Result<()> {
    eventually(&format!("D A to show '{text}'"), machine.config().patience(), || {
        machine.command("D A").is_ok_and(|answer| answer.contains(text))
    })
}

fn a_holder_is_lent_priority(machine: &mut Machine) -> Result<()> {
    submit(machine, "LOW", 1, "hold RES ask release RES say starved")?;
    machine.wait_for("VMP083A")?;
    hog(machine, 5)?;
    let high = submit(machine, "HIGH", 9, "hold RES release RES attach attach ask")?;
    expect(machine, "R 0,GO", Done, "LOW")?;
    // The hogs never end, so only a loan lets LOW come to its DEQ. The loan ends there.
    machine.wait_for(&format!("VMP083A {high}"))?;
    ensure!(!machine.command("D A")?.contains("lent priority"), "the loan has outlasted the wait");
    verify(machine)
}

fn along_a_chain(machine: &mut Machine) -> Result<()> {
    let low = submit(machine, "LOW", 1, "share A ask release A")?;
    machine.wait_for("VMP083A")?;
    let middle = submit(machine, "MIDDLE", 2, "hold B hold A release A release B")?;
    await_display(machine, &format!("{middle} MIDDLE waits for {low} LOW to release resource A"))?;
    hog(machine, 5)?;
    let loans = |machine: &mut Machine, priority: u8| -> Result<usize> {
        let display = machine.command("D A")?;
        let loan = format!("lent priority {priority}");
        Ok(display.messages.iter().filter(|line| line.text.ends_with(&loan)).count())
    };

    submit(machine, "HIGH", 9, "hold B")?;
    await_display(machine, &format!("HIGH waits for {middle} MIDDLE to release resource B"))?;
    ensure!(loans(machine, 9)? == 2, "both jobs that HIGH waits for should have its priority");
    expect(machine, "C HIGH", Done, "ABEND=222")?;
    ensure!((loans(machine, 9)?, loans(machine, 2)?) == (0, 1), "only MIDDLE should be lending");

    let high = submit(machine, "HIGH", 9, "hold B release B")?;
    expect(machine, "R 0,GO", Done, "LOW")?;
    has_ended(machine, &high, "RC=0")
}

fn a_deadlock_is_reported(machine: &mut Machine) -> Result<()> {
    let one = submit(machine, "ONE", 2, "hold A ask hold é release é release A")?;
    machine.wait_for("VMP083A")?;
    let two = submit(machine, "TWO", 2, "hold é hold A")?;
    await_display(machine, &format!("{two} TWO waits for {one} ONE to release resource A"))?;
    expect(machine, "R 0,GO", Done, "ONE")?;
    let report =
        format!("{one} ONE is deadlocked: it waits for {two} TWO to release resource \\xC3\\xA9");
    machine.wait_for(&format!("VMP088A {report}"))?;
    expect(machine, "D A", Done, &format!("{two} TWO is deadlocked"))?;
    expect(machine, "C TWO", Done, "ABEND=222")?;
    has_ended(machine, &one, "RC=0")
}

fn replies(machine: &mut Machine) -> Result<()> {
    submit(machine, "LOW", 1, "ask")?;
    machine.wait_for("R 0,text")?;
    submit(machine, "HIGH", 5, "attach attach ask ask")?;
    machine.wait_for("R 1,text")?;
    expect(machine, "R 0,for low", Done, "LOW")?;
    expect(machine, "R 0,again", Refused, "no job has asked question 0")?;
    expect(machine, "R 1,for high", Done, "HIGH")?;
    machine.wait_for("HIGH: <for high>")?;
    expect(machine, "C HIGH", Done, "ABEND=222")?;
    // LOW may have had a CPU already, while HIGH paused for a checkpoint.
    let has_said = |machine: &Machine, text| machine.transcript().any(|line| line.ends_with(text));
    if !has_said(machine, "LOW has ended: RC=0") {
        machine.wait_for("LOW has ended: RC=0")?;
    }
    ensure!(has_said(machine, "LOW: <for low>"), "LOW has no reply");
    Ok(())
}

fn outranked_is_not_stalled(machine: &mut Machine) -> Result<()> {
    expect(machine, "S LEDGER", Done, "started")?;
    hog(machine, 3)?;
    verify(machine)?;
    ensure!(!machine.command("D A")?.contains("priority 10"), "LEDGER has kept its high priority");
    expect(machine, "P LEDGER", Done, "LEDGER has ended")?;
    // This one has never had a CPU.
    expect(machine, "S LEDGER", Done, "started")?;
    verify(machine)?;
    expect(machine, "C LEDGER", Done, "LEDGER has ended").map(drop)
}

/// With a bug planted, a job's first task is never told that the time limit has ended the job.
fn a_job_that_cannot_end() -> Result<()> {
    let mut program = Program::from_elf(SHIPPED_ELF)?;
    program.disable("alert_job")?;
    with_machine(&config(2), &program.image, |machine| {
        start_with(machine, "contend attach wait", JobOptions { time: 1, ..Default::default() })?;
        machine.wait_for("abend 322")?;
        expect(machine, "VERIFY", Failed, "a job is ending, but does not end").map(drop)
    })
}
