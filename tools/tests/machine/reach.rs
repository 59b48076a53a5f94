//! Paths that only some CPUs reach (modelled), as they go out of reach and come back.

use crate::devices::{goes_on, start_journal, stop_journal, with_printer};
use crate::jobs::start;
use crate::support::{break_in, config, expect, held_cpu, machine_test, test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use logic::message::ReturnCode::{Ok as Done, Refused};
use std::thread;
use std::time::Duration;
use vs2mp::{Machine, Program, SHIPPED_ELF};

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("reach::a_request_waits_as_its_cpu_arrives", config(2), arriving_cpu),
        test("reach::an_idle_path_comes_with_its_cpu", idle_printer),
        machine_test("reach::a_stale_path_awaits_the_other", config(2), source_is_away),
        machine_test("reach::is_lost_under_a_request", config(2), |machine| {
            goes_out_of_reach(machine, "server::write_block", write_a_block)
        }),
        machine_test("reach::is_lost_under_an_examination", config(2), |machine| {
            goes_out_of_reach(machine, "Path::read_label", attach_again)
        }),
    ]
}

fn do_all(machine: &mut Machine, commands: &[&str]) -> Result<()> {
    commands.iter().try_for_each(|command| expect(machine, command, Done, "").map(drop))
}

/// Starts CPU 1, and holds it where it is online but is not yet given work. Meanwhile, the task of
/// `device` looks at its paths.
fn look_as_cpu_arrives(machine: &mut Machine, device: &str) -> Result<()> {
    expect(machine, "SET ACR=OFF", Done, "")?;
    machine.hercules(&break_in(&["dispatch::first_entry"])?)?;
    expect(machine, "V CPU(1),ONLINE", Refused, "STOPPED")?;
    machine.hercules("b-")?;
    // The CPU has this path already, so the command does nothing but have the task look.
    let look = expect(machine, &format!("V PATH({device},1),ONLINE"), Done, "")?;
    ensure!(!look.contains(Id::Mounted.as_str()), "the path is accepted before it can be used");
    // A tick would find the CPU online, and have the task look once more after it has gone on.
    thread::sleep(Duration::from_millis(50));
    expect(machine, "V 000C,ONLINE", Done, "")?;
    machine.order(1, "start").map(drop)
}

/// The path cannot be examined until its only CPU is given work. That must not count against it.
fn arriving_cpu(machine: &mut Machine) -> Result<()> {
    let job = start_journal(machine, "130")?;
    do_all(machine, &["V PATH(0230),OFFLINE", "V PATH(0130,0),OFFLINE", "V CPU(1),OFFLINE,FORCE"])?;
    machine.wait_for("VMP103A")?;
    look_as_cpu_arrives(machine, "0130")?;
    goes_on(machine)?;
    stop_journal(machine, &job).map(drop)
}

/// With no request waiting, the printer's task does not poll. The CPU must wake it.
fn idle_printer() -> Result<()> {
    with_printer(|machine, _| {
        do_all(machine, &["V PATH(000E,0),OFFLINE", "V CPU(1),OFFLINE,FORCE"])?;
        machine.wait_for("path 000E is lost")?;
        look_as_cpu_arrives(machine, "000E")?;
        machine.wait_for("000E is a printer").map(drop)
    })
}

/// The path that has the newest blocks is out of reach when the other comes back.
fn source_is_away(machine: &mut Machine) -> Result<()> {
    let job = start_journal(machine, "130")?;
    do_all(machine, &["V PATH(0130),OFFLINE", "V PATH(0230,0),OFFLINE"])?;
    goes_on(machine)?;
    expect(machine, "V CPU(1),OFFLINE,FORCE", Done, "")?;
    machine.wait_for("VMP103A")?;
    expect(machine, "V PATH(0130),ONLINE", Refused, "it has missed writes")?;
    expect(machine, "V CPU(1),ONLINE", Done, "")?;
    machine.wait_for("0130 has volume SCRATCH1")?;
    // The job now reads by the path that was stale.
    expect(machine, "V PATH(0230),OFFLINE", Done, "")?;
    goes_on(machine)?;
    stop_journal(machine, &job).map(drop)
}

/// The disk's task has found path 0130 online, and is held in `function`, to which `cause` brings
/// it. The path then goes out of reach, before its I/O can be started. It must be used when it is back.
fn goes_out_of_reach(
    machine: &mut Machine,
    function: &str,
    cause: fn(&mut Machine) -> Result<()>,
) -> Result<()> {
    do_all(machine, &["SET ACR=OFF", "V PATH(0130,1),OFFLINE"])?;
    machine.hercules(&break_in(&[function])?)?;
    cause(machine)?;
    let held = held_cpu(machine)?;

    // The command has done its work when it comes to wait for the task.
    let consult = Program::from_elf(SHIPPED_ELF)?.code_of("ios::server::consult")?.start;
    machine.hercules(&format!("b {consult:x}"))?;
    machine.send("V PATH(0130,0),OFFLINE")?;
    machine.await_stop(1 - held)?;
    machine.hercules("b-")?;
    machine.hercules("startall")?;
    machine.answer()?;
    expect(machine, "V PATH(0130,0),ONLINE", Done, "0130 has volume SCRATCH1").map(drop)
}

fn write_a_block(machine: &mut Machine) -> Result<()> {
    start(machine, "trial svc 63 130 0 0 0 0 0 2 1000000 0").map(drop)
}

fn attach_again(machine: &mut Machine) -> Result<()> {
    machine.hercules("detach 0130")?;
    machine.wait_for("path 0130 is lost")?;
    machine.attach(0x130, 0x130)
}
