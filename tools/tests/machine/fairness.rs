//! A job that keeps within its limits cannot stall or harm another. `bench::measures_all_but_linux`
//! also checks that it cannot keep a CPU disabled for longer by having more.

use crate::jobs::{ends, has_ended, nothing_is_left, start, start_with};
use crate::support::{config, expect, machine_test, verify};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::cpus::Cpu;
use logic::message::{Id, ReturnCode::Ok as Done};
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Machine};

pub fn tests() -> Vec<Trial> {
    let unpaged = |storage| Config { storage, paging: 0, ..config(2) };
    vec![
        machine_test(
            "fairness::hundreds_of_waiters_end_at_once",
            Config { storage: 64, paging: 512, ..config(2) },
            cancel_waiters,
        ),
        machine_test("fairness::a_real_job_breaks_no_promise", unpaged(36), real_job),
        machine_test("fairness::ended_subtasks_leave_room_for_as_many", unpaged(16), |machine| {
            ends(machine, "greedy stacks", "RC=0")
        }),
        machine_test(
            "fairness::an_abend_in_attach_strands_no_frame",
            Config { storage: 8, paging: 512, ..config(2) },
            abend_in_attach,
        ),
        machine_test("fairness::a_job_that_may_move_never_loses_a_subtask", config(2), may_move),
    ]
}

fn cancel_waiters(machine: &mut Machine) -> Result<()> {
    let job = start(machine, "limits_job 550 400")?;
    for _ in 0..4 {
        machine.wait_for(Id::JobQuestion.as_str())?;
        machine.command("R 0,GO")?;
    }
    machine.wait_for(Id::JobQuestion.as_str())?;
    let bystander = start(machine, "contend hold MINE say held wait")?;
    machine.wait_for("CONTEND: held")?;
    expect(machine, &format!("C {job}"), Done, "ABEND=222")?;
    expect(machine, &format!("C {bystander}"), Done, "ABEND=222")?;
    nothing_is_left(machine)
}

/// Another job has been promised nearly all the frames. Ever smaller V=R jobs are offered, until one fits.
fn real_job(machine: &mut Machine) -> Result<()> {
    expect(machine, "V STOR(9M,16M),OFFLINE", Done, "")?;
    let owner = start(machine, "greedy promises")?;
    machine.wait_for(Id::JobQuestion.as_str())?;
    let mut refusals = 0;
    for kilobytes in (2000..3900).rev().step_by(8) {
        let options = JobOptions { real: true, stack: Some(kilobytes), ..JobOptions::default() };
        if start_with(machine, "contend wait", options).is_ok() {
            break;
        }
        refusals += 1;
    }
    ensure!(
        (1..200).contains(&refusals),
        "{refusals} V=R jobs were refused, so none has just fitted"
    );
    machine.command("R 0,GO")?;
    has_ended(machine, &owner, "RC=0")
}

/// Stops CPU 1, which gives abend 072 to the tasks that are bound to it, and brings it back.
fn stop_cpu_1(machine: &mut Machine, sequel: &str) -> Result<()> {
    machine.order(1, "stop")?;
    machine.wait_for(sequel)?;
    expect(machine, "V CPU(1),ONLINE", Done, "").map(drop)
}

fn abend_in_attach(machine: &mut Machine) -> Result<()> {
    for _ in 0..12 {
        let options = JobOptions { affinity: vec![Cpu::from_bits(1)], ..JobOptions::default() };
        start_with(machine, "greedy paging", options)?;
        machine.wait_for("attaching")?;
        stop_cpu_1(machine, "has ended: ABEND=072")?;
        verify(machine)?;
    }
    nothing_is_left(machine)
}

fn may_move(machine: &mut Machine) -> Result<()> {
    start_with(machine, "greedy subtask", JobOptions { restart: true, ..JobOptions::default() })?;
    machine.wait_for("GREEDY: on CPU 1")?;
    for _ in 0..11 {
        stop_cpu_1(machine, Id::Recovered.as_str())?;
    }
    // It would have returned, had its subtask ended.
    expect(machine, "C GREEDY", Done, "ABEND=222").map(drop)
}
