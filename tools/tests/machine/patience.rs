//! The launcher calls no healthy machine hung, and does not keep a user waiting who wants to leave.

use crate::support::{Outcome, Running, built, emulator_of, eventually, has_ended, in_terminal};
use crate::support::{launcher, project_root, run_script, short_timeout, test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{SigHandler, Signal, kill, signal};
use nix::unistd::Pid;
use std::os::unix::process::CommandExt;
use std::time::Duration;
use std::{fs, thread};

const CONTROL_C: &str = "\x03";
/// Far less than the timeout, which is what a launcher that had not heard Ctrl-C would wait for.
const PROMPTLY: Duration = Duration::from_secs(10);

pub fn tests() -> Vec<Trial> {
    vec![
        test("patience::outlasts_a_suspension", suspension),
        test("patience::a_quiet_job_is_waited_for", quiet_jobs),
        test("patience::a_stuck_job_is_not_a_hung_machine", || {
            let script = format!("submit '{}' -- idle\nwait\nD T\nquit\n", path("trial")?);
            let outcome = run_with_short_timeout(&script)?;
            outcome.is(1, &["said nothing", "none is running or asleep", "IEE136I"])?;
            outcome.has(0, "hang")
        }),
        test("patience::a_hang_under_a_quiet_job_is_reported", hang_under_a_quiet_job),
        test("patience::control_c::at_the_console", || {
            control_c(&["run"], "\x1B[?2004h", "herc psw\rD T\r", Some("D T"))
        }),
        test("patience::control_c::in_a_walk", || control_c(&["step"], "quit", "n", None)),
        test("patience::control_c::leaves_no_temporary_file", interrupted_chaos),
        test("patience::store_status_needs_a_stopped_cpu", || {
            let script = "herc store\nherc -STORE\nSET ACR=OFF\nherc cpu 1\nherc stop\npause 0.2\n\
                          herc store\nherc start\nVERIFY\n";
            let outcome = run_script(&["--timeout", "10"], script)?;
            outcome.is(0, &["VMP010E", "herc stop", "VMP010E", "store status", "VERIFY OK"])?;
            outcome.has(2, "VMP010E")
        }),
    ]
}

fn path(program: &str) -> Result<String> {
    Ok(built(program)?.display().to_string())
}

fn run_with_short_timeout(script: &str) -> Result<Outcome> {
    let mut running = Running::start(short_timeout::launcher(&["run"])?)?;
    running.send(script)?;
    running.finish()
}

fn pid_of(launcher: &Running) -> Result<Pid> {
    Ok(Pid::from_raw(launcher.pid().try_into()?))
}

/// Stops each command in mid-wait, with its emulator, as a suspended host would. All share one pause.
fn suspension() -> Result<()> {
    const TIMEOUT: u64 = 4;
    let folder = tempfile::tempdir()?;
    let nap = path("nap")?;
    let mut suspended = Vec::new();
    for (arguments, script, begun, last_words) in [
        (&["run"][..], "DEMO SPACES\n", "Two jobs store", "SPACES PASSED"),
        (&["demo", "spaces"], "", "Two jobs store", "1 of 1 passed"),
        (&["trace", "spaces"], "", "Two jobs store", "trace.html shows"),
        (&["submit", "-v", &nap, "--", "500"], "", "VMP080I", "RC=0"),
        (&["step"], "", "1/15", "SYSTEM READY"),
        (&["chaos", "--faults", "2"], "", "left out", "VERIFY OK"),
    ] {
        let mut command = launcher(&["--storage", "8", "--timeout", &TIMEOUT.to_string()]);
        command.args(arguments).current_dir(&folder);
        let mut running = Running::start(command)?;
        running.send(script)?;
        running.expect(begun)?;
        let processes = [pid_of(&running)?, emulator_of(&running)?];
        processes.iter().try_for_each(|&pid| kill(pid, Signal::SIGSTOP))?;
        suspended.push((running, processes, last_words));
    }
    thread::sleep(Duration::from_secs(TIMEOUT));
    for (running, processes, last_words) in suspended {
        processes.iter().try_for_each(|&pid| kill(pid, Signal::SIGCONT))?;
        running.finish()?.is(0, &[last_words])?;
    }
    Ok(())
}

fn quiet_jobs() -> Result<()> {
    let nap = path("nap")?;
    let trial = path("trial")?;
    let panel = project_root().join("examples/mp.toml").display().to_string();
    let sleeps = format!("submit '{nap}' -- 4500 rested\nwait\n");
    let mut all = Vec::new();
    for (arguments, script, status, ending) in [
        (&["run"][..], &*sleeps, 0, "RC=0"),
        (&["complex", &panel], &sleeps, 0, "RC=0"),
        (&["submit", &nap, "--", "4500"], "", 0, "RC=0"),
        // Only its limit on CPU time ends this one.
        (&["submit", &trial, "--time", "4", "--", "loop"], "", 125, "ABEND=322"),
    ] {
        let mut command = short_timeout::launcher(&["-v"])?;
        command.args(arguments);
        let mut running = Running::start(command)?;
        running.send(script)?;
        running.expect("VMP080I")?;
        all.push((running, status, ending));
    }
    for (running, status, ending) in all {
        let outcome = running.finish()?;
        outcome.is(status, &["still at work", ending])?;
        outcome.has(1, "still at work")?;
    }
    Ok(())
}

fn hang_under_a_quiet_job() -> Result<()> {
    let nap = path("nap")?;
    let mut submit =
        Running::start(short_timeout::launcher(&["submit", "-v", &nap, "--", "60000"])?)?;
    submit.expect("VMP080I")?;
    kill(emulator_of(&submit)?, Signal::SIGSTOP)?;
    let script = format!("submit '{nap}' -- 60000\nSET ACR=OFF\nherc stopall\nwait\n");
    run_with_short_timeout(&script)?.is(3, &["seems to hang"])?;
    submit.finish()?.is(3, &["seems to hang"])
}

/// Freezes the emulator once the launcher is `ready`, so that `keys` start a wait that cannot end.
fn control_c(arguments: &[&str], ready: &str, keys: &str, echo: Option<&str>) -> Result<()> {
    in_terminal(launcher(arguments), [24, 80], |terminal| {
        terminal.expect(ready)?;
        let emulator = emulator_of(terminal)?;
        kill(emulator, Signal::SIGSTOP)?;
        terminal.send(keys)?;
        if let Some(echo) = echo {
            terminal.expect(echo)?;
        }
        terminal.send(CONTROL_C)?;
        terminal.patience = PROMPTLY;
        eventually("the emulator to end", PROMPTLY, || has_ended(emulator))
    })
}

fn interrupted_chaos() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut command = launcher(&["chaos", "--storage", "8"]);
    command.env("TMPDIR", folder.path());
    // A shell's background job is started with the signal ignored, and so would this be.
    // SAFETY: the default action runs no handler, and setting it is safe between fork and exec.
    unsafe { command.pre_exec(|| Ok(signal(Signal::SIGINT, SigHandler::SigDfl).map(drop)?)) };
    let chaos = Running::start(command)?;
    let emulator = emulator_of(&chaos)?;
    let is_empty = || fs::read_dir(&folder).is_ok_and(|mut files| files.next().is_none());
    ensure!(!is_empty(), "chaos has no temporary file, so this test shows nothing");
    kill(pid_of(&chaos)?, Signal::SIGINT)?;
    let Outcome { status, .. } = chaos.finish()?;
    ensure!(status.is_none(), "the signal did not end the launcher");
    eventually("the emulator and the files to go", PROMPTLY, || has_ended(emulator) && is_empty())
}
