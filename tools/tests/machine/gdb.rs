//! `vs2mp gdb`, with the real gdb.

use crate::support::{
    Outcome, Running, emulator_of, eventually, has_ended, launcher, project_root, test,
};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;
use vs2mp::{CORE_ELF, Program};

const START: &str = "vs2mp_supervisor::vary_cpu::start";
const PEER_ENTRY: &str = "vs2mp_supervisor::cpu::monitor::peer_entry";
const WATCH_PEERS: &str = "vs2mp_supervisor::cpu::watch::watch_peers";
const STOP: &str = "vs2mp_supervisor::system::stop";
const CPU_FAILED: &str = "VMP060E";

pub fn tests() -> Vec<Trial> {
    vec![
        test("gdb::follows_the_ipl", follows_the_ipl),
        test("gdb::steps_by_line", steps_by_line),
        test("gdb::steps_through_a_restart", steps_through_a_restart),
        test("gdb::reads_and_writes_as_each_cpu", reads_and_writes_as_each_cpu),
        test("gdb::breaks_at_two_byte_instructions", breaks_at_two_byte_instructions),
        test("gdb::failover_still_works", failover_still_works),
        test("gdb::a_held_cpu_is_not_dead", a_held_cpu_is_not_dead),
        test("gdb::a_held_cpu_senses_as_running", a_held_cpu_senses_as_running),
        test("gdb::a_breakpoint_is_not_damage", a_breakpoint_is_not_damage),
        test("gdb::the_operator_stops_and_adds_cpus", the_operator_stops_and_adds_cpus),
        test("gdb::ctrl_c_stops_the_machine", ctrl_c_stops_the_machine),
        test("gdb::leaves_nothing_behind", leaves_nothing_behind),
        test("gdb::names_what_is_wrong", names_what_is_wrong),
    ]
}

/// The first line of the command D T. Its function is inlined, so gdb does not know it by name.
fn display_time() -> Result<String> {
    let path = project_root().join("kernel/supervisor/src/operator/display.rs");
    let header = fs::read_to_string(path)?.lines().position(|line| line.contains("fn time()"));
    Ok(format!("supervisor/src/operator/display.rs:{}", header.context("it has gone")? + 2))
}

fn gdb(options: &[&str], arguments: &[&str]) -> Command {
    launcher(&[&["gdb", "--storage", "8"], options, &["--", "-nx"], arguments].concat())
}

/// Gives gdb these commands, which are parted by semicolons.
fn session(options: &[&str], commands: &str) -> Result<Outcome> {
    let mut command = gdb(options, &["-batch"]);
    for line in commands.split(';') {
        command.args(["-ex", line.trim()]);
    }
    Outcome::of(command)
}

fn follows_the_ipl() -> Result<()> {
    let commands = format!(
        "info threads; stepi 3; break {START}; break {PEER_ENTRY}; continue; backtrace 3;
         continue; info threads; delete; monitor Z EOD; continue; stepi; kill"
    );
    let outcome = session(&["--cpus", "4", "--ipl-cpu", "2"], &commands)?;
    outcome.is(
        0,
        &[
            "(CPU 0, stopped)",
            "(CPU 2, running) 0x0000000000010000 in zarch_ipl",
            "0x000000000001000c in zarch_ipl",
            "is loaded on CPU 2",
            "Thread 3 hit Breakpoint 1",
            "if !dispatch::wait_until(",
            "start_peers () at supervisor/src/ipl.rs",
            "master_task",
            "Thread 1 hit Breakpoint 2",
            "(CPU 0, running)",
            "(CPU 1, stopped)",
            "SYSTEM READY, with 4 of 8",
            "is in wait E0D: the operator ended the system",
            "SIGSTOP",
            "is not running, so it cannot step",
            "killed",
        ],
    )?;
    outcome.has(0, "warning")
}

/// The master task is enabled, so ticks come in between its instructions.
fn steps_by_line() -> Result<()> {
    let commands = format!("tbreak {START}; continue; next; step; finish; stepi 100; backtrace 1");
    let outcome = session(&["--core", "--cpus", "2"], &commands)?;
    outcome.is(0, &["if !is_out(cpu) {", "is_out (", "cpu::orphans()", "vary_cpu::start ("])?;
    outcome.has(0, "zarch_external")?;
    // The steps may end in the functions that give a SIGP. No other word of a signal may come.
    let rest = outcome.output.replace("signal::direct", "").replace("src/signal.rs", "");
    let rest = rest.replace("sigp::signal", "");
    ensure!(!rest.contains("signal"), "{}", outcome.output);
    Ok(())
}

/// The IPL CPU restarts its peer in one of these steps.
fn steps_through_a_restart() -> Result<()> {
    let path = project_root().join("kernel/supervisor/src/vary_cpu.rs");
    let is_restart = |line: &str| line.contains("if !restart(cpu)");
    let line = fs::read_to_string(path)?.lines().position(is_restart).context("it has gone")? + 1;
    let commands = format!(
        "tbreak supervisor/src/vary_cpu.rs:{line}; continue; stepi 200; info threads;
         monitor Z EOD; continue"
    );
    session(&["--core"], &commands)?.is(0, &["(CPU 1, running)", "SYSTEM READY, with 2 of 8"])
}

fn reads_and_writes_as_each_cpu() -> Result<()> {
    // CPU 1 has yet to set its prefix, so its low addresses are absolute zero.
    let commands = format!(
        "break {PEER_ENTRY}; continue; set language c; print $prefix;
         set var *(short *) 0x1f00 = 0x1234; set $r9 = 0x123456789a; stepi; print/x $r9;
         thread 1; print/x *(short *) 0x1f00; print/x *(short *) ($prefix + 0x1f00);
         x/gx 0x7fff0000; set $prefix = 0;
         thread 2; set $pc = zarch_detained; stepi"
    );
    session(&["--core"], &commands)?.is(
        0,
        &[
            "$1 = 0\n",
            "$2 = 0x123456789a\n",
            "$3 = 0x0\n",
            "$4 = 0x1234\n",
            "Cannot access memory at address 0x7fff0000",
            "the prefix cannot be changed",
            "in zarch_restart_or_detain",
        ],
    )
}

/// They are too short for the usual trap. The first two come before their CPU has any handlers.
fn breaks_at_two_byte_instructions() -> Result<()> {
    let program = Program::from_elf(CORE_ELF)?;
    let mut commands = String::new();
    let mut stops = Vec::new();
    for name in ["zarch_ipl", "zarch_peer", "zarch_external"] {
        let function = program.function_at(program.code_of(name)?.start).context("it is there")?;
        let is_short = |&address: &u64| program.image.flat()[address as usize] < 0x40;
        let address = program.instructions(function).find(is_short).context("none is short")?;
        commands += &format!("tbreak *{address:#x};");
        stops.push(format!("{address:#018x} in {name} "));
    }
    commands += "continue; continue; continue; monitor VERIFY; monitor Z EOD; continue";
    let outcome = session(&["--core"], &commands)?;
    for stop in stops {
        outcome.has(1, &stop)?;
    }
    outcome.is(0, &["SYSTEM READY, with 2 of 8", "VERIFY OK", "wait E0D"])
}

fn failover_still_works() -> Result<()> {
    let commands = "break vs2mp_core_demos::failover::die; break vs2mp_supervisor::cpu::fence::announce_recovery;
        monitor DEMO FAILOVER; monitor Z EOD;
        continue; continue; info threads; continue; continue; info threads; continue";
    session(&["--core"], commands)?.is(
        0,
        &[
            "Thread 2 hit Breakpoint 1",
            "Thread 1 hit Breakpoint 2",
            "(CPU 1, stopped)",
            "Thread 1 hit Breakpoint 1",
            "Thread 2 hit Breakpoint 2",
            "(CPU 0, stopped)",
            "FAILOVER PASSED",
            "wait E0D",
        ],
    )
}

/// One CPU runs alone for several ticks, and then steps through a whole look at its peer.
fn a_held_cpu_is_not_dead() -> Result<()> {
    let display_time = display_time()?;
    let commands = format!(
        "monitor D T; tbreak {display_time}; continue;
         break {WATCH_PEERS}; continue; set scheduler-locking on; continue 5; delete; stepi 200;
         set scheduler-locking off; monitor D M; monitor Z EOD; continue"
    );
    let outcome = session(&["--core"], &commands)?;
    outcome.is(0, &["hit Temporary breakpoint 1", "hit Breakpoint 2", "hit Breakpoint 2"])?;
    outcome.is(0, &["> D M", "automatic recovery is on", "wait E0D"])?;
    outcome.has(0, CPU_FAILED)
}

/// CPU 1 is given two `SIGP 0,2,1`, to sense CPU 0, which is held, and CPU 2, which is not started yet.
fn a_held_cpu_senses_as_running() -> Result<()> {
    let commands = format!(
        "tbreak {PEER_ENTRY}; continue; set language c; set var *(long *) $pc = 0xAE020001AE020001;
         set $r2 = 0; stepi; print $cc; set $r2 = 2; stepi; print $cc"
    );
    session(&["--core", "--cpus", "3"], &commands)?.is(0, &["$1 = 0\n", "$2 = 1\n"])
}

/// The first breakpoint is there while IPL makes its good copy, and the last only afterwards.
fn a_breakpoint_is_not_damage() -> Result<()> {
    let display_time = display_time()?;
    let commands = format!(
        "tbreak {START}; continue; monitor D T; tbreak {display_time};
         continue; break {STOP}; set language c; set var *(short *) $pc = 0; monitor Z EOD; continue"
    );
    session(&["--core"], &commands)?.is(0, &["VMP062I 8 bytes", "> Z EOD", "hit Breakpoint 3"])
}

fn the_operator_stops_and_adds_cpus() -> Result<()> {
    let display_time = display_time()?;
    let commands = format!(
        "monitor D T; tbreak {display_time}; continue;
         monitor herc cpu 1; monitor herc stop; monitor herc cpu 2; monitor herc cf on;
         monitor herc pr; monitor herc startall; monitor NONSENSE;
         tbreak vs2mp_supervisor::cpu::fence::announce_recovery; continue;
         monitor V CPU(2),ONLINE; break {PEER_ENTRY}; continue; info threads"
    );
    session(&["--core"], &commands)?.is(
        0,
        &[
            "CPU 1 will stay stopped",
            "Prefix",
            "'startall' would take the machine out of gdb's control",
            "vs2mp: ",
            "Thread 1 hit Temporary breakpoint 2",
            "Thread 3 hit Breakpoint 3",
            "(CPU 1, stopped)",
            "(CPU 2, running)",
        ],
    )
}

fn ctrl_c_stops_the_machine() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let kernel = folder.path().join("my.elf");
    fs::write(&kernel, CORE_ELF)?;
    let mut command = gdb(&["--kernel", kernel.to_str().context("it is text")?], &[]);
    // A terminal signals the whole group.
    command.process_group(0);
    let mut running = Running::start(command)?;
    running.send("continue\n")?;
    running.expect("SYSTEM READY")?;
    killpg(Pid::from_raw(running.pid() as i32), Signal::SIGINT)?;
    running.expect("received signal SIGINT")?;
    running.send("monitor VERIFY\nmonitor Z EOD\ncontinue\n")?;
    running.expect("wait E0D")?;
    running.send("quit 7\n")?;
    let outcome = running.finish()?;
    outcome.has(0, CPU_FAILED)?;
    outcome.is(7, &["VERIFY OK"])
}

fn leaves_nothing_behind() -> Result<()> {
    for victim in ["gdb", "launcher", "emulator"] {
        let folder = tempfile::tempdir()?;
        let mut command = gdb(&["--core"], &["-ex", "continue"]);
        command.env("TMPDIR", folder.path());
        let mut running = Running::start(command)?;
        running.expect("SYSTEM READY")?;
        let emulator = emulator_of(&running)?;
        match victim {
            "launcher" => kill(Pid::from_raw(running.pid() as i32), Signal::SIGKILL)?,
            "emulator" => {
                kill(emulator, Signal::SIGKILL)?;
                running.expect("Hercules ended unexpectedly")?;
            }
            _ => kill(gdb_of(&running)?, Signal::SIGKILL)?,
        }
        let outcome = running.finish()?;
        ensure!(victim == "launcher" || outcome.status == Some(3), "{}", outcome.output);
        eventually("nothing to be left", Duration::from_secs(10), || {
            has_ended(emulator) && fs::read_dir(&folder).is_ok_and(|files| files.count() == 0)
        })?;
    }
    Ok(())
}

fn gdb_of(launcher: &Running) -> Result<Pid> {
    let is_gdb = |pid: &i32| {
        let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
        read("status").contains(&format!("\nPPid:\t{}\n", launcher.pid()))
            && read("cmdline").contains("target remote")
    };
    let processes = fs::read_dir("/proc")?.flatten();
    let mut pids = processes.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.find(is_gdb).map(Pid::from_raw).context("the launcher has no gdb")
}

fn names_what_is_wrong() -> Result<()> {
    let advice = "apt-get install gdb-multiarch";
    let mut without_gdb = launcher(&["gdb"]);
    without_gdb.env_remove("VS2MP_GDB").env("PATH", "/nowhere");
    Outcome::of(without_gdb)?.is(3, &["cannot find a gdb that knows s390x", advice])?;
    let mut with_another = launcher(&["gdb"]);
    with_another.env("VS2MP_GDB", "false");
    Outcome::of(with_another)?.is(3, &["'false' is not a gdb that knows s390x", advice])?;
    Outcome::of(launcher(&["gdb", "--qemu"]))?.is(2, &["vs2mp gdb needs Hercules"])?;
    Outcome::of(gdb(&["--core"], &["--nonsense"]))?.is(1, &["--nonsense"])?;
    session(&["--core"], "break *0x10002; continue")?
        .is(1, &["no instruction of the kernel begins at 0x10002"])
}
