//! `vs2mp dump`, and the dumps that the launcher saves by itself.

use crate::formats;
use crate::support::{CRASH, Outcome, PlainHercules, Running, built, launcher, test};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use std::fs;
use tempfile::TempDir;

pub fn tests() -> Vec<Trial> {
    vec![
        case("a_running_machine_carries_on", |folder| {
            let script = "S LEDGER\ndump\ndump\ndump my file\ndump my file\nVERIFY\nD M\n";
            let outcome = run(folder, "run --cpus 4", script)?;
            outcome.is(0, &["vs2mp-1.dump", "vs2mp-2.dump", "cannot make my file", "VERIFY OK"])?;
            outcome.has(0, "VMP060E")?;
            outcome.is(0, &["automatic recovery is on"])?;
            let parts = [
                "CPU 3 was running",
                "== Queues",
                "LEDGER",
                "== Trace",
                "sets its prefix",
                "> S LEDGER",
            ];
            run(folder, "dump vs2mp-2.dump", "")?.is(0, &parts)?;
            run(folder, "dump vs2mp-2.dump --at 0", "")?.is(0, &["0  00080000 80010000"])?;
            run(folder, "dump vs2mp-2.dump --at 800000", "")?.is(3, &["ends at 800000"])
        }),
        case("a_stopped_machine_is_formatted_at_once", |folder| {
            let parts = [
                "vs2mp-1.dump",
                "wait code E0D",
                "system::stop (supervisor/src/system.rs:",
                "operator::serve",
            ];
            let outcome = run(folder, "dump", "Z EOD\n")?;
            outcome.is(0, &parts)?;
            outcome.is(0, &["== Recovery stacks", "MASTER (unit 0): COMMAND (ESTAE)"])
        }),
        case("a_hang_names_the_holder_and_the_waiter", |folder| {
            fs::copy(built("checks")?, folder.path().join("checks"))?;
            let mut console = start(folder, "run --kernel checks")?;
            console.send("S HOG\n")?;
            console.expect("VMP063A")?;
            console.send("dump\n")?;
            console.expect("the dump is in")?;
            let outcome = run(folder, "dump vs2mp-1.dump", "")?;
            outcome.is(
                0,
                &[
                    "from another build",
                    "RawLock::spin",
                    "== Locks",
                    ": held by CPU",
                    "waited for by CPU",
                ],
            )
        }),
        case("is_saved_on_a_fatal_wait_code", |folder| {
            // The restart is taken in the CPU's own time, and its wait code ends the pause.
            let script = format!("{CRASH}pause 60\nD T\n");
            run(folder, "run --no-dump", &script)?.is(3, &["wait code 015"])?;
            run(folder, "run", "Z EOD\n")?.is(0, &[])?;
            ensure!(fs::read_dir(folder)?.count() == 0, "there is a dump that nobody wanted");
            run(folder, "run", &script)?.is(3, &["a dump is saved", "wait code 015"])?;
            run(folder, "dump vs2mp-1.dump", "")?
                .is(0, &["stopped with wait code 015", "== CPUs"])?;
            run(folder, "run --dumps none", &script)?
                .is(3, &["no dump could be saved", "wait code 015"])
        }),
        case("is_saved_when_ipl_fails", |folder| {
            let mut demo = launcher(&["demo", "--storage", "2", "--dumps", "."]);
            demo.current_dir(folder);
            Outcome::of(demo)?.is(3, &["a dump is saved"])?;
            run(folder, "dump vs2mp-1.dump", "")?.is(0, &["wait code 010", "ipl::require_storage"])
        }),
        case("is_saved_on_a_timeout", |folder| {
            let script = "SET ACR=OFF\nherc stopall\npause 0.2\nD T\n";
            run(folder, "run --timeout 5", script)?.is(3, &["a dump is saved", "seems to hang"])?;
            run(folder, "dump vs2mp-1.dump", "")?
                .is(0, &["the answer to 'D T'", "CPU 1 was stopped"])
        }),
        case("bad_files_are_named_for_what_they_are", bad_files),
        test("dump::in_plain_hercules", in_plain_hercules),
        case("the_core_asks_the_launcher_too", |folder| {
            run(folder, "run --core", "DUMP COMM=(x)\n")?.is(0, &["VMP014I", "the dump is in"])
        }),
    ]
}

fn case(name: &str, body: fn(&TempDir) -> Result<()>) -> Trial {
    test(format!("dump::{name}"), move || body(&tempfile::tempdir()?))
}

fn start(folder: &TempDir, arguments: &str) -> Result<Running> {
    let mut command = launcher(&arguments.split(' ').collect::<Vec<_>>());
    command.args(["--storage", "8"]).env_remove("VS2MP_DUMPS").current_dir(folder);
    Running::start(command)
}

fn run(folder: &TempDir, arguments: &str, script: &str) -> Result<Outcome> {
    let mut running = start(folder, arguments)?;
    running.send(script)?;
    running.finish()
}

fn bad_files(folder: &TempDir) -> Result<()> {
    let good = fs::read(formats::path_of("version-1.dump"))?;
    let mut damaged = good.clone();
    *damaged.get_mut(good.len() / 2).context("it is not empty")? ^= 0x55;
    for (bytes, status, words) in [
        (&good[..], 0, "== Queues"),
        (&good[..good.len() - 1], 3, "cut short"),
        (&good[..20], 3, "cut short"),
        (&good[..5], 3, "cut short"),
        (&[], 3, "it is empty"),
        (&damaged, 3, "it is "),
        (b"\x7FELF\x02\x02", 3, "not a dump of vs2mp"),
        (b"VS2MP DUMP 2\n", 3, "version 2"),
    ] {
        fs::write(folder.path().join("file"), bytes)?;
        run(folder, "dump file", "")?.is(status, &[words])?;
    }
    run(folder, "dump missing", "")?.is(3, &["cannot read missing"])
}

/// The test types what the kernel tells it to.
fn in_plain_hercules() -> Result<()> {
    let plain = PlainHercules::new()?;
    let mut hercules = plain.start("ipl 000c\n")?;
    hercules.expect("SYSTEM READY")?;
    hercules.send("/DUMP COMM=(a title)\n")?;
    hercules.expect("no launcher is here")?;
    hercules.expect("DONE RC=4")?;
    let log = String::from_utf8_lossy(&hercules.bytes()).into_owned();
    let advice = |start: &str| {
        let line = log.lines().find_map(|line| line.split_once(start)?.1.split_once(": "));
        anyhow::Ok(line.with_context(|| format!("no '{start}' in {log}"))?.1.trim().to_owned())
    };
    let registers = advice("VMP015I Then")?;
    let parts = [
        advice("VMP015I To save")?,
        registers.replace('#', "0"),
        registers.replace('#', "1"),
        advice("VMP015I To go on")?,
    ];
    for command in parts.iter().flat_map(|part| part.split("; ")) {
        hercules.send(format!("{command}\n"))?;
        if command.starts_with('/') {
            hercules.expect("DONE RC=0")?;
        } else if command == "stopall" {
            await_stops(&mut hercules)?;
        }
    }
    hercules.send("/VERIFY\n")?;
    hercules.expect("VERIFY OK")?;
    drop(hercules);

    let read = |options: &[&str]| {
        let mut command = launcher(&[&["dump", "vs2mp.core"], options].concat());
        command.current_dir(plain.path(""));
        Outcome::of(command)
    };
    let cpus = ["as logical CPU 0, it has", "CPU 1 was stopped", "as logical CPU 1, it has"];
    read(&[])?.is(0, &[&cpus[..], &["== Queues", "MASTER", "sets its prefix"]].concat())?;
    read(&["--at", "0"])?.is(0, &["0  00080000 80010000"])?;
    read(&["--core"])?.is(3, &["another build of the kernel"])?;
    fs::write(plain.path("vs2mp.core.1"), "mine")?;
    read(&[])?.is(3, &["vs2mp.core.1 is not storage from 1200 to 13FF"])?;
    fs::remove_file(plain.path("vs2mp.core.1"))?;
    read(&[])?.is(0, &["the registers of CPU 1 are not in this dump", "== Queues"])?;
    for (length, words) in [(4 << 20, "must go from 0 to 3FFFFFF"), (4096, "cut short")] {
        fs::File::options().write(true).open(plain.path("vs2mp.core"))?.set_len(length)?;
        read(&[])?.is(3, &[words])?;
    }
    Ok(())
}

/// An operator is slower than the CPUs are to stop, but a test is not.
fn await_stops(hercules: &mut Running) -> Result<()> {
    for cpu in ["1", "0"] {
        hercules.send(format!("cpu {cpu}\n"))?;
        for attempt in 0.. {
            ensure!(attempt < 100_000, "CPU {cpu} does not stop");
            // The first command always fails, but with another message while the CPU is running.
            let start = hercules.bytes().len();
            hercules.send(format!("loadtext /dev/null/none\nmark{cpu}x{attempt}x\n"))?;
            hercules.expect(&format!("mark{cpu}x{attempt}x"))?;
            if !String::from_utf8_lossy(&hercules.bytes()[start..]).contains("not stopped") {
                break;
            }
        }
    }
    Ok(())
}
