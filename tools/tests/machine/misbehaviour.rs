//! Kernel code that does what it should not, from the checks kernel.

use crate::checks;
use crate::jobs::{has_ended, start_with};
use crate::support::{built, config, eventually, expect, test, verify, wait_for_all, with_machine};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::cpus::Cpu;
use logic::message::{Id, ReturnCode};
use logic::wait::WaitCode;
use std::fs;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Console, Failure, Machine, Program};

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        checks_test("a_lock_hog_is_named_and_forced_off", config(2), |machine| {
            hog(machine)?;
            expect(machine, "V CPU(1),OFFLINE,FORCE", ReturnCode::Ok, "IEE505I")?;
            is_freed(machine, "HOG: abend 0F3")
        }),
        // A CPU in a spin sees the order too, and may be in its monitor when it is removed.
        checks_test("force_ends_a_spin", config(2), |machine| {
            for _ in 0..10 {
                expect(machine, "S SPINNER", ReturnCode::Ok, "started")?;
                machine.wait_for("the spin has begun")?;
                machine.command("V CPU(1),OFFLINE,FORCE")?;
                machine.wait_for("SPINNER: abend 0F3")?;
                expect(machine, "V CPU(1),ONLINE", ReturnCode::Ok, "IEE504I")?;
            }
            verify(machine)
        }),
        checks_test("the_restart_key_ends_a_lock_hog", config(2), |machine| {
            hog(machine)?;
            machine.hercules("cpu 1")?;
            machine.hercules("restart")?;
            is_freed(machine, "HOG: abend 071")
        }),
        checks_test("lost_messages_are_counted", config(1), lost_messages_are_counted),
        checks_test("a_hung_console_is_cleared_and_loses_no_line", config(2), |machine| {
            let messages = machine.subscribe();
            machine.send("S JAM")?;
            machine.wait_for("VMP105E 0009")?;
            machine.wait_for(" 1999")?;
            let numbers = messages.try_iter().filter(|message| message.id == Id::DemoText);
            ensure!(numbers.count() == 2000, "lines were lost or repeated");
            Ok(())
        }),
        checks_test("two_tasks_tell_once_that_a_clock_is_set", config(2), |machine| {
            let messages = machine.subscribe();
            machine.send("S TWOSET")?;
            wait_for_all(machine, &["the first has finished", "the second has finished"])?;
            let told = messages.try_iter().filter(|message| message.id == Id::ClockSet).count();
            ensure!(told == 1, "it has been told {told} times");
            Ok(())
        }),
        checks_test("a_job_abends_if_its_cpu_dies_serving_a_signal", config(3), |machine| {
            let affinity = [1, 2].map(Cpu::from_bits).into();
            let options = JobOptions { affinity, no_rollback: true, ..Default::default() };
            let job = start_with(machine, "trial loop", options)?;
            machine.send("S AMBUSH")?;
            machine.wait_for("TRIAL: abend 0F3")?;
            // If it went on, it would end too, at its time limit.
            has_ended(machine, &job, "ABEND=0F3")
        }),
        checks_test("the_restart_key_does_not_hide_lost_registers", config(2), key_replaces_0f3),
        checks_test("a_failed_repair_stops_the_system", config(2), |machine| {
            machine.send("S HOPELESS")?;
            machine.wait_for("beyond repair")?;
            stops(machine, "abend 0FF (Rust panic) on CPU", WaitCode::RepairFailed)
        }),
        checks_test("a_program_check_in_the_supervisor_stops_the_system", config(1), |machine| {
            // The external new PSW gets an odd address.
            machine.hercules("r 1bf=01")?;
            stops(machine, "abend 0C6 (specification exception) on CPU 0", WaitCode::ProgramCheck)
        }),
    ];
    for (name, console) in [("3215", Console::Printer), ("sclp", Console::Sclp)] {
        let name = format!("no_line_is_lost_or_repeated_when_cpus_stop::{name}");
        tests.push(checks_test(&name, Config { console, ..config(4) }, chatter));
    }
    tests
}

fn checks_test(name: &str, config: Config, body: fn(&mut Machine) -> Result<()>) -> Trial {
    test(format!("misbehaviour::{name}"), move || with_machine(&config, &checks::image()?, body))
}

fn hog(machine: &mut Machine) -> Result<()> {
    expect(machine, "S HOG", ReturnCode::Ok, "started")?;
    let warning = machine.wait_for(Id::LongSpin.as_str())?.text;
    ensure!(
        warning.starts_with("CPU 0 has spun 3 s for SRM") && warning.contains("which CPU 1 holds"),
        "{warning}"
    );
    Ok(())
}

fn is_freed(machine: &mut Machine, abend: &str) -> Result<()> {
    // The lock is freed at once, but the task records its abend only when it next runs.
    wait_for_all(machine, &["the lock is free again", abend])?;
    verify(machine)?;
    expect(machine, "D ERRORS", ReturnCode::Ok, abend).map(drop)
}

/// CPU 1 dies in a signal's routine, under a job. As the survivor begins to recover from that, the
/// key makes the error 071. The job must still hear of it, as it now has the survivor's registers.
fn key_replaces_0f3(machine: &mut Machine) -> Result<()> {
    let program = Program::from_elf(&fs::read(built("checks")?)?)?;
    let automatic_recovery = program.data("vs2mp_automatic_recovery")?.start;
    let restore_cpu = program.code_of("supervisor::recovery::restore_cpu")?.start;
    let options = JobOptions { priority: 1, time: 5, ..JobOptions::default() };
    let job = start_with(machine, "trial loop", options)?;

    // Only CPU 1 is to be recovered, so that CPU 0 can be held.
    machine.hercules(&format!("r {automatic_recovery:x}=02"))?;
    machine.hercules(&format!("b {restore_cpu:x}"))?;
    machine.send("S AMBUSH")?;
    eventually("the recovery to begin", machine.config().patience(), || {
        machine.has_stopped(0).unwrap_or(false)
    })?;
    machine.hercules("b-")?;
    machine.order(0, "stop")?;
    machine.await_stop(0)?;
    machine.order(0, "restart")?;
    // If it went on, it would end too, at its time limit.
    has_ended(machine, &job, "ABEND=071")
}

fn stops(machine: &mut Machine, cause: &str, code: WaitCode) -> Result<()> {
    ensure!(machine.wait_for(cause)?.text.contains("PSW "), "the message has no PSW");
    let ending = machine.wait_for("never said").err().and_then(|error| error.downcast().ok());
    ensure!(ending == Some(Failure::Wait(code)), "it ended with {ending:?}");
    Ok(())
}

fn lost_messages_are_counted(machine: &mut Machine) -> Result<()> {
    machine.send("S FLOOD")?;
    let report = machine.wait_for(Id::MessagesLost.as_str())?.text;
    let lost: usize = report.split(' ').next().unwrap_or_default().parse()?;
    let printed = machine.transcript().filter(|line| line.starts_with("VMP050I line")).count();
    ensure!(printed + lost == 1000, "{printed} printed, and {report}");
    Ok(())
}

fn chatter(machine: &mut Machine) -> Result<()> {
    machine.send("S CHATTER")?;
    for n in 0..2000 {
        let line = machine.wait_for("VMP050I line")?.text;
        ensure!(line == format!("line {n}."), "'{line}' came in place of line {n}");
        if n % 100 == 10 && n < 300 {
            machine.hercules(&format!("cpu {}", n / 100))?;
            machine.hercules("stop")?;
        }
    }
    Ok(())
}
