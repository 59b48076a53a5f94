//! `vs2mp dump`, and the dumps that the launcher saves by itself.

use crate::formats;
use crate::support::{CRASH, Outcome, Running, built, launcher, test};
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
