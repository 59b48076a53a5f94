//! Automatic restart of jobs that have no recovery code of their own.

use crate::jobs::{has_ended, nothing_is_left, start_with};
use crate::linux;
use crate::support::{
    Running, compiled, config, emulator_of, expect, launcher, linux_test, machine_test,
    with_machine,
};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::cpus::Cpu;
use logic::message::{Id, ReturnCode};
use std::fs;
use upper_logic::job::MAX_RESTARTS;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Image, Machine, Message};

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("restart::up_to_its_limit_and_only_when_asked", config(2), limit),
        machine_test("restart::a_bound_job_and_a_cancel", config(2), bound_and_cancelled),
        linux_test("restart::submit_gives_the_output_of_the_last_run", output_once),
        linux_test("restart::thirty_jobs_while_cpus_are_removed", || {
            with_machine(&Config { storage: 32, ..config(3) }, &Image::shipped(), thirty)
        }),
    ]
}

fn restarting() -> JobOptions {
    JobOptions { restart: true, time: 0, ..JobOptions::default() }
}

/// Takes `cpu` out of the machine, and brings it back once it has been recovered.
fn remove(machine: &mut Machine, cpu: u16) -> Result<()> {
    machine.order(cpu, "cf off")?;
    machine.wait_for("IEA858I")?;
    machine.order(cpu, "cf on")?;
    expect(machine, &format!("V CPU({cpu}),ONLINE"), ReturnCode::Ok, "").map(drop)
}

/// Removes whichever CPU is running a job, until that has ended. Returns what has been said of it.
///
/// Removing CPUs by turns would not do. The job tends to move to the CPU that has just come online,
/// and on a busy host it can keep one step ahead for ever.
fn remove_until_the_end(machine: &mut Machine, options: JobOptions) -> Result<Vec<Message>> {
    let messages = machine.subscribe();
    let job = start_with(machine, "trial loop", options)?;
    let deadline = machine.deadline();
    let mut said: Vec<Message> = Vec::new();
    while !said.iter().any(|it| it.id == Id::JobEnded) {
        ensure!(!deadline.has_run_out(), "the job has not ended: {said:#?}");
        for cpu in [0, 1] {
            if machine.psw(cpu)?.is_some_and(|psw| psw.is_problem_state()) {
                remove(machine, cpu)?;
            }
        }
        said.extend(messages.try_iter().filter(|it| it.text.starts_with(&job)));
    }
    Ok(said)
}

fn limit(machine: &mut Machine) -> Result<()> {
    for (restart, restarts) in [(false, 0), (true, MAX_RESTARTS as usize)] {
        let said = remove_until_the_end(machine, JobOptions { restart, ..restarting() })?;
        let count = |id| said.iter().filter(|it| it.id == id).count();
        let counts = [Id::JobStarted, Id::JobRestarted, Id::JobAbend, Id::JobEnded].map(count);
        ensure!(counts == [1, restarts, restarts + 1, 1], "{said:#?}");
        ensure!(said.iter().any(|it| it.text.contains("ended: ABEND=0F3")), "{said:#?}");
    }
    nothing_is_left(machine)
}

fn bound_and_cancelled(machine: &mut Machine) -> Result<()> {
    let options = JobOptions { affinity: vec![Cpu::from_bits(1)], priority: 3, ..restarting() };
    let job = start_with(machine, "trial ask", options)?;
    machine.wait_for(Id::JobQuestion.as_str())?;
    machine.order(1, "stop")?;
    for text in ["abend 072", "restart 1 of 10", "what?", Id::JobQuestion.as_str()] {
        machine.wait_for(text)?;
    }
    expect(machine, "D A", ReturnCode::Ok, "priority 3")?;
    machine.command(&format!("C {job}"))?;
    has_ended(machine, &job, "ABEND=222")?;
    nothing_is_left(machine)
}

/// The job has had one line, and the launcher is waiting for the next, when the CPU that it is bound to is stopped.
fn output_once() -> Result<()> {
    let cases = compiled(linux::CASES)?;
    let options = ["submit", &cases, "-v", "--restart", "--affinity", "1", "--", "stay"];
    let mut running = Running::start(launcher(&options))?;
    running.send("one\n")?;
    // Its output is held back, so the sign that it has had its line is that the pipe is empty.
    running.expect("CASES is started")?;
    running.await_input_taken()?;
    // `submit` has no console, so this types at its emulator directly.
    fs::write(format!("/proc/{}/fd/0", emulator_of(&running)?), "cpu 1\nstop\n")?;
    running.expect("restart 1 of 10")?;
    running.send("two\nsix\n")?;
    let outcome = running.finish()?;
    outcome.is(0, &["abend 072", "restart 1 of 10", "\ngot one\ngot two\n"])?;
    outcome.has(2, "\ngot ")
}

/// The Linux job prints a count that it has changed, so a copy that was not clean would show.
fn thirty(machine: &mut Machine) -> Result<()> {
    let messages = machine.subscribe();
    let mut said: Vec<Message> = Vec::new();
    let count =
        |said: &[Message], text: &str| said.iter().filter(|it| it.text.contains(text)).count();
    let mut cpus = (0..3).cycle();
    for round in 1..=5 {
        for _ in 0..3 {
            linux::start(machine, "threads 20", restarting())?;
            start_with(machine, "exercise 50", restarting())?;
        }
        // Each removal restarts one job at most, so none can come to its limit.
        for cpu in cpus.by_ref().take(MAX_RESTARTS as usize) {
            remove(machine, cpu)?;
        }
        loop {
            said.extend(messages.try_iter());
            if count(&said, "has ended") == 6 * round {
                break;
            }
            machine.wait_for("has ended")?;
        }
    }
    ensure!(count(&said, "has ended: RC=0") == 30, "not all have ended well");
    ensure!(count(&said, "constructed") == count(&said, "constructed 1"), "a copy was not clean");
    ensure!(
        count(&said, "turns ") == count(&said, "turns 120, guarded 1200,"),
        "a result is wrong"
    );
    ensure!(count(&said, "is run again") > 0, "no job has lost its CPU");
    nothing_is_left(machine)
}
