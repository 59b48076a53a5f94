//! `vs2mp demo`, the options, and what the launcher does when things go wrong.

use crate::support::{Outcome, Running, emulator_of, eventually, has_ended};
use crate::support::{launcher, run_script, test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;
use tempfile::TempDir;

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        says("demo_by_name", "demo prefix Sigp", 0, &["PREFIX PASSED", "SIGP PASSED", "2 of 2"]),
        says("demo_list", "demo --list", 0, &["VMP011I", "FAILOVER"]),
        says("demo_off", "demo prefix --off", 1, &["DEMO PREFIX FAILED", "0 of 1"]),
        says("demo_skipped", "demo failover --cpus 1", 1, &["SKIPPED", "FAILOVER was skipped"]),
        says("demo_victim", "demo failover --victim 0", 0, &["CPU=0", "FAILOVER PASSED"]),
        says("demo_unknown", "demo frob", 1, &["there is no demo 'frob'", "PREFIX"]),
        says("too_many_cpus", "run --cpus 9", 2, &["1 to 8 CPUs"]),
        says("no_such_ipl_cpu", "run --ipl-cpu 2", 2, &["there is no CPU 2"]),
        says("no_storage", "run --storage 0", 2, &["too little storage"]),
        says("too_little_storage", "demo --storage 2", 3, &["VMP004W", "wait code 010"]),
        says("missing_emulator", "demo --hercules /no/hercules", 3, &["cannot find", "install"]),
        says("not_an_emulator", "demo --hercules false", 3, &["Hercules ended unexpectedly"]),
        says("not_a_kernel", "run --kernel /dev/null", 3, &["/dev/null", "not an ELF file"]),
        test("launcher::hung_kernel", || {
            let outcome = run_script(&["--timeout", "5"], "herc stopall\npause 0.2\nD T\n")?;
            outcome.is(3, &["seems to hang", "the answer to 'D T'"])
        }),
        test("launcher::frozen_emulator", frozen_emulator),
        test("launcher::killed_emulator", killed_emulator),
        test("launcher::an_emulator_that_exits", emulator_exits),
        test("launcher::leaves_nothing::at_its_end", || {
            Watched::start(&["run"])?.finish()?.is(0, &[])
        }),
    ];
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let name = format!("launcher::leaves_nothing::after_{}", signal.as_str().to_lowercase());
        tests.push(test(name, move || {
            let watched = Watched::start(&["run"])?;
            kill(Pid::from_raw(watched.launcher.pid().try_into()?), signal)?;
            ensure!(watched.finish()?.status.is_none(), "the signal did not end the launcher");
            Ok(())
        }));
    }
    tests
}

fn says(name: &str, arguments: &'static str, status: i32, texts: &'static [&str]) -> Trial {
    test(format!("launcher::{name}"), move || {
        Outcome::of(launcher(&arguments.split(' ').collect::<Vec<_>>()))?.is(status, texts)
    })
}

/// The log has an error in it, which is not the cause.
fn killed_emulator() -> Result<()> {
    for signal in [Signal::SIGKILL, Signal::SIGXCPU] {
        let mut watched = Watched::start(&["run"])?;
        watched.launcher.send("herc frobnicate\nVERIFY\n")?;
        watched.launcher.expect("VERIFY OK")?;
        kill(watched.emulator, signal)?;
        watched.launcher.expect("Hercules ended unexpectedly")?;
        let outcome = watched.launcher.finish()?;
        outcome.is(3, &[&format!("unexpectedly: it was killed by {signal}")])?;
        outcome.has(0, "\n  HHC")?;
    }
    Ok(())
}

/// A stand-in says an old error, finishes a command, and ends for another reason.
fn emulator_exits() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let stand_in = folder.path().join("hercules");
    let log = "HHCPN139E old news\n* vs2mp: command 1 is done\nno more room";
    fs::write(&stand_in, format!("#!/bin/sh\necho '{log}'\nexit 7\n"))?;
    fs::set_permissions(&stand_in, fs::Permissions::from_mode(0o755))?;
    let mut command = launcher(&["run", "--hercules"]);
    command.arg(stand_in);
    let outcome = Outcome::of(command)?;
    outcome.is(3, &["ended unexpectedly: its exit status is 7\n  no more room"])?;
    outcome.has(0, "old news")
}

fn frozen_emulator() -> Result<()> {
    let mut watched = Watched::start(&["run", "--timeout", "5"])?;
    kill(watched.emulator, Signal::SIGSTOP)?;
    watched.launcher.send("herc psw\n")?;
    watched.finish()?.is(3, &["seems to hang", "Hercules to finish 'psw'"])
}

/// A booted launcher whose emulator is known, and whose files would land in `folder`.
struct Watched {
    launcher: Running,
    emulator: Pid,
    folder: TempDir,
}

impl Watched {
    fn start(arguments: &[&str]) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut command = launcher(arguments);
        command.current_dir(&folder).env("TMPDIR", folder.path());
        let mut launcher = Running::start(command)?;
        launcher.expect("SYSTEM READY")?;
        Ok(Self { emulator: emulator_of(&launcher)?, launcher, folder })
    }

    /// Waits for the launcher's end, after which nothing of it may be left.
    fn finish(self) -> Result<Outcome> {
        let outcome = self.launcher.finish()?;
        eventually("the emulator to end", Duration::from_secs(10), || has_ended(self.emulator))?;
        ensure!(fs::read_dir(&self.folder)?.next().is_none(), "a file was left behind");
        Ok(outcome)
    }
}
