//! Jobs that have no recovery code, and lose CPUs with their registers.

use crate::devices::with_printer;
use crate::jobs::{nothing_is_left, start_with};
use crate::linux;
use crate::support::{
    Running, compiled, config, expect, first_within, launcher, linux_test, machine_test, test,
    with_machine,
};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::cpus::Cpu;
use logic::message::{Id, ReturnCode};
use std::fs;
use std::time::Duration;
use upper_logic::job::{Abi, MAX_TRIES};
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Image, Machine, Message, SHIPPED_ELF};

const CHAIN: &str = "tools/tests/machine/rollback/chain.c";

pub fn tests() -> Vec<Trial> {
    let piped = |name: &str, machine: &'static [&str], megabytes: &'static str| {
        linux_test(&format!("rollback::streams::{name}"), || piped_chain(machine, megabytes))
    };
    vec![
        test("rollback::replies_blocks_and_lines_come_once", || with_printer(vs2_chain)),
        machine_test("rollback::several_cpus_at_once", config(4), several_at_once),
        piped("with_room", &["--storage", "16"], "1"),
        piped("under_paging", &["--storage", "5"], "4"),
        piped("with_no_room_for_copies", &["--storage", "6", "--paging", "0"], "1.25"),
        machine_test("rollback::not_for_a_job_that_declines", config(2), declined),
        machine_test("rollback::not_for_a_real_job", Config { storage: 64, ..config(2) }, real),
        machine_test(
            "rollback::a_job_that_gains_ground_is_never_given_up",
            config(2),
            gains_ground,
        ),
        machine_test("rollback::one_that_does_not_is", config(2), gains_none),
        machine_test("rollback::a_bound_job_moves_only_if_it_asks", config(2), bound),
        linux_test("rollback::thirty_jobs_while_cpus_are_removed", || {
            with_machine(&Config { storage: 32, ..config(3) }, &Image::shipped(), thirty)
        }),
    ]
}

fn unlimited() -> JobOptions {
    JobOptions { time: 0, ..JobOptions::default() }
}

/// Takes `cpus` out of the machine, and brings them back once they have been recovered.
fn remove(machine: &mut Machine, cpus: &[u16]) -> Result<()> {
    for &cpu in cpus {
        machine.order(cpu, "cf off")?;
    }
    for _ in cpus {
        machine.wait_for("IEA858I")?;
    }
    for &cpu in cpus {
        machine.order(cpu, "cf on")?;
        expect(machine, &format!("V CPU({cpu}),ONLINE"), ReturnCode::Ok, "")?;
    }
    Ok(())
}

/// Removes whichever of two CPUs is running a program.
///
/// Removing CPUs by turns would not do. A job tends to move to the CPU that has just come online,
/// and on a busy host it can keep one step ahead for ever.
pub fn remove_under_a_program(machine: &mut Machine) -> Result<()> {
    for cpu in [0, 1] {
        if machine.psw(cpu)?.is_some_and(|psw| psw.is_problem_state()) {
            remove(machine, &[cpu])?;
        }
    }
    Ok(())
}

fn count(said: &[Message], id: Id) -> usize {
    said.iter().filter(|it| it.id == id).count()
}

/// Starts a job, and calls `act` again and again until the job has ended or `act` returns false.
/// Returns what has been said of the job.
fn under(
    machine: &mut Machine,
    line: &str,
    options: JobOptions,
    mut act: impl FnMut(&mut Machine, &[Message]) -> Result<bool>,
) -> Result<Vec<Message>> {
    let messages = machine.subscribe();
    let job = start_with(machine, line, options)?;
    let mut said: Vec<Message> = Vec::new();
    let mut deadline = machine.deadline();
    while count(&said, Id::JobEnded) == 0 && act(machine, &said)? {
        ensure!(!deadline.has_run_out(), "nothing more is said of the job: {said:#?}");
        machine.poll(Duration::ZERO)?;
        for message in messages.try_iter().filter(|it| it.text.starts_with(&job)) {
            said.push(message);
            deadline = machine.deadline();
        }
    }
    Ok(said)
}

fn until_the_end(machine: &mut Machine, options: JobOptions) -> Result<Vec<Message>> {
    under(machine, "trial loop", options, |machine, _| {
        remove_under_a_program(machine).map(|()| true)
    })
}

fn ended_with(said: &[Message], how: &str) -> Result<()> {
    ensure!(said.last().is_some_and(|it| it.text.contains(&format!("ended: {how}"))), "{said:#?}");
    Ok(())
}

/// The lines that a job has written on the console.
fn output(said: &[Message]) -> String {
    let mut output = String::new();
    for message in said.iter().filter(|it| matches!(it.id, Id::JobLine | Id::JobLinePart)) {
        let text = message.text.split_once(": ").map_or("", |(_, text)| text);
        output += &text.replace(r"\x20", " ");
        output += if message.id == Id::JobLine { "\n" } else { "" };
    }
    output
}

/// Requires each line to follow from the last, and returns their words.
fn check_chain<'a>(lines: impl Iterator<Item = &'a str>) -> Result<Vec<Vec<&'a str>>> {
    let lines: Vec<Vec<_>> = lines.map(|line| line.split(' ').collect()).collect();
    let mut hash = 0u64;
    for (words, round) in lines.iter().zip(1..) {
        let token = u64::from_str_radix(words.get(2).context("a line is cut short")?, 16)?;
        hash = (hash.rotate_left(5) ^ token).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let expected = [format!("{round}"), format!("{hash:016x}")];
        ensure!(words[..2] == expected, "{words:?} does not follow from the line before");
    }
    Ok(lines)
}

/// Each reply has a length of its own, which shows in its round's token.
fn vs2_chain(machine: &mut Machine, paper: &std::path::Path) -> Result<()> {
    const ROUNDS: usize = 40;
    let mut replies = 0;
    let mut cpus = [0, 1].into_iter().cycle();
    let said =
        under(machine, &format!("chain {ROUNDS} ask print"), unlimited(), |machine, said| {
            // The round that a reply sets going is still under way when the CPU is removed.
            if count(said, Id::JobQuestion) > replies {
                replies += 1;
                machine.command(&format!("R 0,{}", "x".repeat(1 + replies % 15)))?;
                remove(machine, &[cpus.next().unwrap_or(0)])?;
            }
            Ok(true)
        })?;
    ended_with(&said, "RC=0")?;
    let output = output(&said);
    let lines = check_chain(output.lines().filter(|&line| line != "a word?"))?;
    ensure!([lines.len(), replies, output.matches("a word?").count()] == [ROUNDS; 3], "{output}");
    for (words, reply) in lines.iter().zip(1..) {
        ensure!(
            words[2].ends_with(&format!("{:02x}", 1 + reply % 15)),
            "a reply is astray: {output}"
        );
    }
    let printed = fs::read_to_string(paper)?;
    ensure!(printed.split_whitespace().eq(lines.iter().map(|words| words[1])), "{printed}");
    ensure!(count(&said, Id::JobAbend) == 0, "{said:#?}");
    nothing_is_left(machine)
}

/// Some of these CPUs die while a rollback for another is under way.
fn several_at_once(machine: &mut Machine) -> Result<()> {
    const ENOUGH: usize = 10;
    for (program, abi) in [("chain", None), ("linux_chain", Some(Abi::Linux))] {
        let mut victims = [[0, 1, 2], [3, 2, 1], [2, 3, 0], [1, 0, 3]].iter().cycle();
        let options = JobOptions { abi, ..unlimited() };
        let mut said = under(machine, &format!("{program} 1000000"), options, |machine, said| {
            remove(machine, victims.next().unwrap_or(&[0, 1, 2]))?;
            Ok(count(said, Id::JobRolledBack) < ENOUGH || count(said, Id::JobLine) < ENOUGH)
        })?;
        ensure!(count(&said, Id::JobEnded) + count(&said, Id::JobAbend) == 0, "{said:#?}");
        let job = said[0].text[..8].to_owned();
        expect(machine, &format!("C {job}"), ReturnCode::Ok, "ABEND=222")?;
        said.truncate(1 + said.iter().rposition(|it| it.id == Id::JobLine).unwrap_or(0));
        check_chain(output(&said).lines())?;
    }
    nothing_is_left(machine)
}

/// The input is several buffers long, and is given until CPUs have been lost under the job.
fn piped_chain(machine: &[&str], megabytes: &str) -> Result<()> {
    const ROLLBACKS: usize = 8;
    const LEAST_LINES: usize = 20;
    let program = compiled(CHAIN)?;
    let job = ["submit", &program, "--time", "0", "--stack", "64"];
    let faults = ["--fail", "remove", "--every", "0.05"];
    let arguments = [&job[..], &faults, machine, &["--", megabytes]].concat();
    let mut running = Running::start(launcher(&arguments))?;
    let mut input = Vec::new();
    let told = |running: &Running| String::from_utf8_lossy(&running.bytes()).into_owned();
    while input.len() < LEAST_LINES || told(&running).matches("rolled back").count() < ROLLBACKS {
        for _ in 0..10 {
            input.push(format!("line{}{}", input.len(), "x".repeat(2000)));
            running.send(format!("{}\n", input[input.len() - 1]))?;
        }
        // An answer must not wait for more input.
        running.expect(&format!("{}\n", input[input.len() - 1]))?;
    }
    let told = told(&running);
    running.finish()?.is(0, &[])?;
    let lines = check_chain(told.lines().filter(|line| line.starts_with(char::is_numeric)))?;
    ensure!(lines.iter().map(|words| words[3]).eq(&input), "the input has not come back whole");
    Ok(())
}

fn declined(machine: &mut Machine) -> Result<()> {
    let said = until_the_end(machine, JobOptions { no_rollback: true, ..unlimited() })?;
    ensure!([Id::JobRolledBack, Id::JobAbend].map(|id| count(&said, id)) == [0, 1], "{said:#?}");
    ended_with(&said, "ABEND=0F3")?;
    ensure!(!machine.transcript().any(|line| line.contains("TRIAL retries")), "it says both");
    nothing_is_left(machine)
}

fn real(machine: &mut Machine) -> Result<()> {
    ended_with(&until_the_end(machine, JobOptions { real: true, ..unlimited() })?, "ABEND=0F3")
}

fn gains_ground(machine: &mut Machine) -> Result<()> {
    let enough = 2 * MAX_TRIES as usize;
    let said = under(machine, "trial loop", unlimited(), |machine, said| {
        remove_under_a_program(machine)?;
        Ok(count(said, Id::JobRolledBack) < enough)
    })?;
    ensure!(count(&said, Id::JobEnded) + count(&said, Id::JobAbend) == 0, "{said:#?}");
    expect(machine, "D A", ReturnCode::Ok, "; rollbacks: 4")?;
    expect(machine, "C TRIAL", ReturnCode::Ok, "ABEND=222")?;
    nothing_is_left(machine)
}

/// The kernel is patched, so that a task gets abend 0F3 whenever it is about to go on from a rollback.
fn gains_none(machine: &mut Machine) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let place = first_within(&info, &["go_on_from_snapshot"])?;
    let abend = first_within(&info, &["recovery::abend::from"])?;
    // LGHI 2,0F3, and then BRCL 15, which counts halfwords from its own address.
    let distance = (abend.wrapping_sub(place + 4) as i64 / 2) as u32;
    let patch = format!("r {place:x}=A72900F3C0F4{distance:08X}");
    let original = machine.real_storage(place..place + 10)?;
    machine.hercules(&patch)?;
    let said = under(machine, "trial loop", unlimited(), |machine, said| {
        if count(said, Id::JobRolledBack) == 0 {
            remove_under_a_program(machine)?;
        }
        Ok(count(said, Id::JobAbend) == 0)
    })?;
    let original: String = original.iter().map(|byte| format!("{byte:02X}")).collect();
    machine.hercules(&format!("r {place:x}={original}"))?;
    ensure!(count(&said, Id::JobRolledBack) == MAX_TRIES as usize, "{said:#?}");
    ensure!(said.iter().any(|it| it.text.contains("no progress in 20 tries")), "{said:#?}");
    crate::support::eventually("the job's end", machine.config().patience(), || {
        machine.command("VERIFY").is_ok_and(|answer| answer.contains("jobs: 0"))
    })?;
    ensure!(machine.transcript().any(|line| line.contains("ended: ABEND=0F3")), "it ends well");
    nothing_is_left(machine)
}

fn bound(machine: &mut Machine) -> Result<()> {
    let options = || JobOptions { affinity: vec![Cpu::from_bits(1)], ..unlimited() };
    ended_with(&until_the_end(machine, options())?, "ABEND=072")?;

    let job = start_with(machine, "trial ask", JobOptions { restart: true, ..options() })?;
    machine.wait_for(Id::JobQuestion.as_str())?;
    machine.order(1, "cf off")?;
    machine.wait_for("IEA858I")?;
    machine.command("R 0,YES")?;
    let end = machine.wait_for(&format!("VMP085I {job}"))?;
    ensure!(end.text.contains("ended: RC="), "{end}");
    ensure!(machine.transcript().filter(|line| line.contains("what?")).count() == 1);
    nothing_is_left(machine)
}

fn thirty(machine: &mut Machine) -> Result<()> {
    let messages = machine.subscribe();
    let mut said: Vec<Message> = Vec::new();
    let count =
        |said: &[Message], text: &str| said.iter().filter(|it| it.text.contains(text)).count();
    let mut cpus = (0..3).cycle();
    for round in 1..=5 {
        for _ in 0..3 {
            linux::start(machine, "threads 20", unlimited())?;
            start_with(machine, "exercise 50", unlimited())?;
        }
        for cpu in cpus.by_ref().take(10) {
            remove(machine, &[cpu])?;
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
    for line in ["constructed", "constructed 1", "turns ", "turns 120, guarded 1200,"] {
        ensure!(count(&said, line) == 15, "'{line}' has not come once from each");
    }
    ensure!(count(&said, "is rolled back") > 0, "no job has lost its CPU");
    nothing_is_left(machine)
}
