//! The vector registers, which Hyperion has. On Hercules 3.13 a job that uses them is stopped.

use crate::jobs::has_ended;
use crate::support::{
    Outcome, compiled_with, config, eventually, expect, is_hyperion, launcher, linux_test,
    vector_test, with_harness, with_machine,
};
use anyhow::{Context, Result, anyhow, ensure};
use libtest_mimic::Trial;
use logic::cpus::CpuSet;
use logic::message::ReturnCode;
use std::path::Path;
use std::time::Duration;
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::features::stress::Harness;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Image, Machine, SHIPPED_ELF};

const REGISTERS: &str = "tools/tests/machine/vectors/registers.c";
const LIBRARY: &str = "tools/tests/machine/vectors/library.c";

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        linux_test("vectors::a_program_for_z13_is_right_or_is_stopped", || library("-march=z13")),
        linux_test("vectors::a_program_for_z14_is_right_or_is_stopped", || library("-march=z14")),
        vector_test("vectors::are_kept_across_switches", || {
            // Tasks become partners only when no CPU is idle.
            with_machine(&config(1), &Image::shipped(), rallies)?;
            with_machine(&config(2), &Image::shipped(), rallies)
        }),
        vector_test("vectors::a_trap_is_named_like_any_other", || {
            let program = compiled_with(LIBRARY, &["-O3", "-march=z13"])?;
            let outcome = Outcome::of(launcher(&["submit", &program, "--", "trap"]))?;
            outcome.is(125, &["abend 0C7", "floating-point division by zero", "is in divide"])
        }),
        vector_test("vectors::are_zeros_after_0f3", || {
            with_machine(&config(2), &Image::shipped(), removed_cpu)
        }),
    ];
    for routine in ["zarch_park", "zarch_unpark", "zarch_adopt"] {
        tests.push(vector_test(&format!("vectors::outlive_two_stops::{routine}"), move || {
            with_harness(&config(3), |harness| stop_the_survivor_in(harness, routine))
        }));
    }
    tests
}

fn library(machine: &str) -> Result<()> {
    let program = compiled_with(LIBRARY, &["-O3", machine])?;
    let outcome = Outcome::of(launcher(&["submit", &program]))?;
    if is_hyperion()? {
        outcome.is(0, &["0 answers are wrong"])
    } else {
        outcome.is(125, &["ABEND=0C1"])?;
        outcome.has(0, "answers are wrong")
    }
}

/// Starts the job of `registers.c`, and returns its number.
fn start(machine: &mut Machine, argument: &str) -> Result<String> {
    let program = compiled_with(REGISTERS, &["-msoft-float", "-nostdlib", "-ffreestanding"])?;
    let options = JobOptions { arguments: vec![argument.into()], time: 0, ..JobOptions::default() };
    machine.submit(&options.deck_from(Path::new(&program))?)?.map_err(|why| anyhow!("{why}"))
}

fn start_spinning(machine: &mut Machine) -> Result<String> {
    let job = start(machine, "spin")?;
    machine.wait_for("awaits a reply")?;
    Ok(job)
}

/// Its tasks have one more look at their registers, and it must have found nothing wrong.
fn end_spinning(machine: &mut Machine, job: &str) -> Result<()> {
    expect(machine, "R 0,enough", ReturnCode::Ok, job)?;
    has_ended(machine, job, "RC=0")
}

/// The second job begins on CPUs, and in control blocks, that the first has filled.
fn rallies(machine: &mut Machine) -> Result<()> {
    for _ in 0..2 {
        let job = start(machine, "rally")?;
        has_ended(machine, &job, "RC=0")?;
    }
    Ok(())
}

/// The survivor has another task's pattern in its registers.
fn removed_cpu(machine: &mut Machine) -> Result<()> {
    let job = start_spinning(machine)?;
    expect(machine, "SET ACR=OFF", ReturnCode::Ok, "")?;
    eventually("CPU 1 to be stopped in the job", machine.config().patience(), || {
        stop_if_in_job(machine, 1).unwrap_or(false)
    })?;
    machine.order(1, "cf off")?;
    machine.send("SET ACR=ON")?;
    machine.wait_for("a task goes on after 0F3")?;
    machine.answer()?;
    end_spinning(machine, &job)
}

/// Stops `cpu`, and starts it again unless it is in problem state. Tells whether it is.
fn stop_if_in_job(machine: &mut Machine, cpu: u16) -> Result<bool> {
    machine.order(cpu, "stop")?;
    machine.await_stop(cpu)?;
    let is_in_job = machine.psw(cpu)?.is_some_and(|psw| psw.is_problem_state());
    if !is_in_job {
        machine.order(cpu, "start")?;
    }
    Ok(is_in_job)
}

/// A CPU is stopped under the job. A survivor is then stopped in `routine`, at each instruction in
/// turn, and the third CPU must carry on with the tasks of both.
fn stop_the_survivor_in(harness: &mut Harness, routine: &str) -> Result<()> {
    const VICTIM: u16 = 0;
    // LD and STD, which a machine with vectors passes over.
    const FLOATING_POINT: [u8; 2] = [0x68, 0x60];
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let code = info.program.code_of(routine)?;
    let function = info.program.function_at(code.start).context("it is a function")?;
    let is_used = |&at: &u64| !FLOATING_POINT.contains(&info.program.image.flat()[at as usize]);

    let job = start_spinning(&mut harness.machine)?;
    for address in info.program.instructions(function).filter(is_used) {
        let held = harness.recover_as_far_as(VICTIM, address, 0)?;
        let survivor = held.with_context(|| format!("no survivor has come to {address:X}"))?;
        harness.await_held(survivor)?;
        harness.recover_only(CpuSet::ALL)?;
        await_recovery(harness, [VICTIM, survivor])?;
        harness.check_abends(0)?;
        harness.bring_online(VICTIM)?;
        harness.bring_online(survivor)?;
    }
    end_spinning(&mut harness.machine, &job)
}

/// Waits until the third CPU has recovered these two. It may have come to the breakpoint too.
fn await_recovery(harness: &mut Harness, stopped: [u16; 2]) -> Result<()> {
    let third = (0..3).find(|cpu| !stopped.contains(cpu)).context("there are three CPUs")?;
    let is_over = |harness: &Harness| stopped.iter().all(|&cpu| harness.has_recovered(cpu));
    let deadline = harness.machine.deadline();
    while !harness.watch(Duration::from_millis(20), is_over)? {
        ensure!(!deadline.has_run_out(), harness.machine.timeout("the recovery of both"));
        if harness.machine.has_stopped(third)? {
            harness.order(third, "start")?;
        }
    }
    Ok(())
}
