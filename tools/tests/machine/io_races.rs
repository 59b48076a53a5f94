//! The I/O supervisor, when two things happen at once or in an awkward order.

use crate::devices::{goes_on, jam_printer, start_journal, stop_journal, with_printer};
use crate::jobs::{ends, has_ended, nothing_is_left, start};
use crate::support::{
    break_in, config, eventually, expect, held_cpu, is_busy, machine_test, test, verify,
    wait_for_all,
};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use logic::message::ReturnCode::{Ok as Done, Refused};
use logic::name::Name;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::thread;
use std::time::Duration;
use vs2mp::Machine;
use vs2mp::formats::disk;

const REFUSAL: &str = "0133 is left alone: it is not a fixed-block disk";

pub fn tests() -> Vec<Trial> {
    vec![
        test("io_races::a_line_that_ends_just_before_the_clear_is_printed_once", late_line),
        test("io_races::a_unit_is_freed_under_its_jobs_other_tasks", freed_unit),
        machine_test("io_races::a_renumbered_device_is_not_asked_again", config(2), renumbered),
        machine_test("io_races::a_wrong_device_comes_in_mid_scan", config(2), wrong_device_comes),
        machine_test("io_races::a_wrong_device_comes_back", config(2), wrong_device_comes_back),
        machine_test("io_races::a_stale_path_outlasts_the_good_one", config(2), stale_path),
        machine_test("io_races::a_path_goes_in_the_middle_of_a_write", config(2), path_goes),
        machine_test("io_races::a_path_comes_while_the_other_is_examined", config(2), path_comes),
        machine_test(
            "io_races::a_command_sees_what_has_just_been_attached",
            config(1),
            just_attached,
        ),
    ]
}

fn has_said(machine: &Machine, text: &str) -> bool {
    machine.transcript().any(|line| line.contains(text))
}

/// CSCH would erase the line's status, and the line would be started again.
fn late_line() -> Result<()> {
    with_printer(|machine, paper| {
        let pipe = jam_printer(machine, paper)?;
        expect(machine, "SET ACR=OFF", Done, "")?;
        machine.hercules(&break_in(&["Device::clear"])?)?;
        let job = start(machine, "journal 2 130 print")?;
        let cpu = held_cpu(machine)?;
        let mut lines = BufReader::new(pipe)
            .lines()
            .map_while(Result::ok)
            .filter(|line| !line.trim().is_empty());
        let first = lines.next().context("nothing was printed")?;
        eventually("the line to end", machine.config().patience(), || !is_busy(machine, 0x00E))?;
        machine.order(cpu, "start")?;
        has_ended(machine, &job, "RC=0")?;
        let second = lines.next().context("only one line was printed")?;
        ensure!([&first, &second] == ["0000000001", "0000000002"], "it printed {first}, {second}");
        ensure!(!has_said(machine, "VMP105E"), "the operator is told of a clear");
        Ok(())
    })
}

/// Four tasks print a line each, and then their job frees the printer. The queue has room for fewer.
fn freed_unit() -> Result<()> {
    with_printer(|machine, paper| {
        expect(machine, "SET MIH=OFF", Done, "")?;
        let _pipe = jam_printer(machine, paper)?;
        let job = start(machine, "trial free-early")?;
        machine.wait_for("awaits a reply")?;
        eventually("the tasks to wait for the printer", machine.config().patience(), || {
            let is_waiting = |line: &&str| line.contains("TRIAL    task") && line.contains("wait");
            let answer = machine.command("D A");
            answer.is_ok_and(|answer| answer.texts(Id::Active).filter(is_waiting).count() == 5)
        })?;
        expect(machine, "R 0,yes", Done, "")?;

        // A task that waits for room gives up, or its line would go into the next owner's queue.
        machine.wait_for("TRIAL: a line is refused")?;

        // Those in the queue are woken when the next owner comes, though the printer is still jammed.
        let next = start(machine, "trial svc 63 E 0 0 0")?;
        let endings =
            [format!("{job} TRIAL has ended: RC=4"), format!("{next} TRIAL has ended: RC=0")];
        wait_for_all(machine, &[&endings[0], &endings[1]])?;
        verify(machine)
    })
}

/// The note of what a path has missed must not go away with the path that took those writes.
fn stale_path(machine: &mut Machine) -> Result<()> {
    let job = start_journal(machine, "130")?;
    goes_on(machine)?;
    expect(machine, "V PATH(0230),OFFLINE", Done, "")?;
    goes_on(machine)?;
    stop_journal(machine, &job)?;
    nothing_is_left(machine)?;

    // The good path gets another volume, and then none.
    let folder = tempfile::tempdir()?;
    let other = folder.path().join("other");
    disk::format(&mut File::create(&other)?, Name::new("OTHER"), 8)?;
    machine.hercules("detach 0130")?;
    machine.wait_for("path 0130 is lost")?;
    machine.hercules(&format!("attach 0130 9336 {}", other.display()))?;
    machine.wait_for("0130 has volume OTHER")?;
    machine.hercules("detach 0130")?;
    machine.wait_for("path 0130 is lost")?;

    expect(machine, "V PATH(0230),ONLINE", Refused, "0230 is left alone: it has missed writes")?;
    ends(machine, "journal 1 130", "RC=8")
}

/// The write never tries the second path, which has gone while the first was being used.
fn path_goes(machine: &mut Machine) -> Result<()> {
    expect(machine, "SET ACR=OFF", Done, "")?;
    machine.hercules(&break_in(&["server::write_block"])?)?;
    // ALLOCATE, and then one write.
    let job = start(machine, "trial svc 63 130 0 0 0 0 0 2 1000000 0")?;
    let cpu = held_cpu(machine)?;
    machine.hercules("detach 0230")?;
    machine.wait_for("0230 has been detached")?;
    machine.order(cpu, "start")?;
    has_ended(machine, &job, "RC=0")?;
    verify(machine)?;
    let notice = "path 0230 is lost: it is not operational; I/O goes on by the alternate path 0130";
    ensure!(has_said(machine, notice), "the operator is not told");
    Ok(())
}

/// The disk's task is woken for the first path while it reads the second one's label.
/// Its waits for that device must not use up the call.
fn path_comes(machine: &mut Machine) -> Result<()> {
    expect(machine, "SET ACR=OFF", Done, "")?;
    let breakpoint = break_in(&["Path::read_label"])?;
    // The task does not always have to wait for the label, so this is done many times.
    for _ in 0..15 {
        for path in ["0130", "0230"] {
            machine.hercules(&format!("detach {path}"))?;
            machine.wait_for(&format!("path {path} is lost"))?;
        }
        machine.hercules(&breakpoint)?;
        machine.attach(0x230, 0x230)?;
        let cpu = held_cpu(machine)?;
        machine.attach(0x130, 0x130)?;
        machine.wait_for("0130 has been attached")?;
        // A later tick could bring a second call, and hide the loss of the first.
        thread::sleep(Duration::from_millis(50));
        // Any VARY waits until IOS has made its calls.
        expect(machine, "V 000C,ONLINE", Done, "")?;
        machine.order(cpu, "start")?;
        wait_for_all(machine, &["0230 has volume SCRATCH1", "0130 has volume SCRATCH1"])?;
    }
    Ok(())
}

/// Left to itself, the kernel would see the device only at its next tick.
fn just_attached(machine: &mut Machine) -> Result<()> {
    // This lets another drive have its volume.
    expect(machine, "V 0132,OFFLINE", Done, "")?;
    for command in ["V 0133,ONLINE", "V PATH(0133),ONLINE"].repeat(5) {
        machine.attach(0x133, 0x132)?;
        expect(machine, command, Done, "IEE302I")?;
        machine.hercules("detach 0133")?;
        machine.wait_for("path 0133 is lost")?;
    }
    Ok(())
}

/// The scan is past the disks' numbers, and meets the tape drive as it looks for a 3270 elsewhere.
/// The operator must be told of it, although another was at that number when the scan began.
fn wrong_device_comes(machine: &mut Machine) -> Result<()> {
    // This gets the earlier subchannel, on which the scan is to be held.
    machine.hercules("attach 0F00 3420 *")?;
    machine.hercules("attach 0133 3420 *")?;
    machine.wait_for(REFUSAL)?;
    // Any VARY waits until IOS has looked at all the subchannels.
    expect(machine, "V 000C,ONLINE", Done, "")?;
    machine.hercules("detach 0F00")?;
    expect(machine, "V 000C,ONLINE", Done, "")?;

    expect(machine, "SET ACR=OFF", Done, "")?;
    machine.hercules(&break_in(&["kind::ask_for_kind"])?)?;
    machine.hercules("attach 0F00 3420 *")?;
    let cpu = held_cpu(machine)?;
    machine.hercules("detach 0133")?;
    machine.hercules("attach 0133 3420 *")?;
    machine.order(cpu, "start")?;
    machine.wait_for(REFUSAL).map(drop)
}

/// Its subchannel has been asked already, so only its leaving shows that its return is news.
fn wrong_device_comes_back(machine: &mut Machine) -> Result<()> {
    machine.hercules("attach 0133 3420 *")?;
    machine.wait_for(REFUSAL)?;
    expect(machine, "V 000C,ONLINE", Done, "")?;
    machine.hercules("define 0133 0F33")?;
    expect(machine, "V 000C,ONLINE", Done, "")?;
    machine.hercules("define 0F33 0133")?;
    machine.wait_for(REFUSAL).map(drop)
}

/// A second `define` in the middle of a Sense ID would ruin the subchannel.
fn renumbered(machine: &mut Machine) -> Result<()> {
    machine.hercules("t+0132")?;
    machine.hercules("define 0132 0F32")?;
    machine.wait_for("0132 has been detached")?;
    // Any VARY waits until IOS has looked at all the subchannels.
    expect(machine, "V 000C,ONLINE", Done, "")?;
    machine.hercules("define 0F32 0132")?;
    machine.wait_for("0132 has volume SCRATCH2")?;
    // The two emulators show a CCW in different ways.
    let was_given =
        |code| ["CCW=", "ccw "].iter().any(|it| has_said(machine, &format!("{it}{code}")));
    ensure!(was_given("64"), "the channel is not traced, so this test shows nothing");
    ensure!(!was_given("E4"), "the device has been given a Sense ID");
    Ok(())
}
