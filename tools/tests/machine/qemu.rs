//! The same kernel on QEMU.

use crate::support::{Outcome, Running, config, eventually, expect, launcher, machine_test};
use crate::support::{emulator_of, has_ended, run_script, test, verify};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::{Id, ReturnCode};
use logic::wait::WaitCode;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs;
use std::time::Duration;
use vs2mp::{Config, Failure, Image, Machine, SHIPPED_ELF};

pub fn tests() -> Vec<Trial> {
    vec![
        test("qemu::demo", || {
            let outcome = Outcome::of(launcher(&["demo", "--qemu"]))?;
            outcome.is(0, &["DEMO LOCKS PASSED", "DEMO FAILOVER PASSED", "2 of 2"])
        }),
        machine_test("qemu::failover_of_the_ipl_cpu", on_qemu(4), |machine| {
            expect(machine, "DEMO FAILOVER,CPU=0", ReturnCode::Ok, "FAILOVER PASSED")?;
            verify(machine)
        }),
        machine_test("qemu::help_is_as_on_hercules", on_qemu(1), help_is_as_on_hercules),
        machine_test("qemu::again_after_end_of_day", on_qemu(2), again_after_end_of_day),
        machine_test("qemu::has_no_socket", on_qemu(1), has_no_socket),
        test("qemu::script", script),
        test("qemu::fatal_wait_is_as_on_hercules", fatal_wait_is_as_on_hercules),
        test("qemu::refuses_what_needs_hercules", refuses_what_needs_hercules),
        test("qemu::refuses_an_image_that_it_would_damage", || {
            let mut flat = Image::shipped().flat().to_vec();
            flat[0x1_0480] = 1;
            let started = Machine::power_on(&on_qemu(1), &Image::from_flat(flat)?, |_| ());
            let why = started.err().map(|error| error.to_string()).unwrap_or_default();
            ensure!(why.contains("command line"), "the image gave '{why}'");
            Ok(())
        }),
        test("qemu::leaves_room_for_the_firmware", leaves_room_for_the_firmware),
        machine_test("qemu::keys_passes_or_says_why_not", on_qemu(2), |machine| {
            let answer = machine.command("DEMO KEYS")?;
            let is_skipped =
                answer.code == ReturnCode::Refused && answer.contains("IPK instruction");
            ensure!(answer.code == ReturnCode::Ok || is_skipped, "it ended {:?}", answer.code);
            verify(machine)
        }),
        test("qemu::missing_or_broken", missing_or_broken),
        test("qemu::dies_with_the_launcher", dies_with_the_launcher),
        test("qemu::killed", || {
            let (mut launcher, qemu) = booted()?;
            kill(qemu, Signal::SIGKILL)?;
            launcher.expect("QEMU ended unexpectedly")?;
            launcher.finish()?.is(3, &[])
        }),
    ]
}

fn on_qemu(cpus: u16) -> Config {
    Config { qemu: true, ..config(cpus) }
}

fn help_is_as_on_hercules(machine: &mut Machine) -> Result<()> {
    let help = |machine: &mut Machine| {
        anyhow::Ok(machine.command("HELP")?.texts(Id::Help).collect::<Vec<_>>().join("\n"))
    };
    let here = help(machine)?;
    let there = help(&mut Machine::boot(&config(1), &Image::shipped())?)?;
    ensure!(here.contains('[') && here == there, "QEMU has\n{here}\nand Hercules\n{there}");
    Ok(())
}

fn again_after_end_of_day(machine: &mut Machine) -> Result<()> {
    let ending = machine.command("Z EOD").err().and_then(|error| error.downcast().ok());
    ensure!(ending == Some(Failure::Wait(WaitCode::EndOfDay)), "Z EOD gave {ending:?}");
    machine.wait_for("VMP003W")?;
    let later = machine.poll(Duration::from_millis(10))?;
    ensure!(later.is_none(), "after its wait, the machine said {later:?}");
    machine.ipl(0)?;
    verify(machine)
}

fn has_no_socket(machine: &mut Machine) -> Result<()> {
    for file in fs::read_dir(format!("/proc/{}/fd", machine.pid()))? {
        let file = fs::read_link(file?.path()).unwrap_or_default();
        ensure!(!file.to_string_lossy().starts_with("socket:"), "QEMU has opened a socket");
    }
    Ok(())
}

fn script() -> Result<()> {
    let lines = "herc psw\nattach 0130\ndump\nipl 1\nQUIESCE\nS LEDGER\nipl\n verify\nZ EOD\n";
    let outcome = run_script(&["--qemu", "--cpus", "3", "--policy", "m65"], lines)?;
    outcome.is(0, &["Model 65", "3 of 8 CPUs", "LEDGER is", "SYSTEM READY", "VERIFY OK", "E0D"])?;
    outcome.has(5, "needs Hercules")?;
    run_script(&["--qemu"], "submit job\n")?.is(1, &["submit needs Hercules"])
}

fn fatal_wait_is_as_on_hercules() -> Result<()> {
    // BASR 1,0; LPSW 6(1); and the PSW of wait 015, a panic's.
    const STOP: [u8; 16] = [0x0D, 0x10, 0x82, 0, 0x10, 6, 0, 0, 0, 0x0A, 0, 0, 0, 0, 0, 0x15];
    let mut elf = SHIPPED_ELF.to_vec();
    let image = Image::shipped();
    let entry = elf.windows(64).position(|bytes| bytes == &image.flat()[0x1_0000..][..64]);
    elf[entry.context("the entry is not in the file")?..][..STOP.len()].copy_from_slice(&STOP);
    let kernel = tempfile::NamedTempFile::new()?;
    fs::write(&kernel, elf)?;
    let ending = |option| {
        let outcome = run_script(&["--kernel", &kernel.path().to_string_lossy(), option], "")?;
        outcome.is(3, &["vs2mp: the system stopped with wait code 015"])?;
        anyhow::Ok(outcome.output)
    };
    let here = ending("--qemu")?;
    let there = ending("--no-dump")?;
    ensure!(here == there, "QEMU gave\n{here}\nand Hercules\n{there}");
    Ok(())
}

fn leaves_room_for_the_firmware() -> Result<()> {
    run_script(&["--qemu", "--storage", "3"], "")?.is(2, &["firmware takes up to 3 MB"])?;
    run_script(&["--qemu", "--storage", "4"], "VERIFY\n")?.is(0, &["VERIFY OK"])?;
    let mut flat = Image::shipped().flat().to_vec();
    flat.resize(2 << 20, 1);
    let small = Config { storage: 4, ..on_qemu(1) };
    let started = Machine::power_on(&small, &Image::from_flat(flat)?, |_| ());
    let why = started.err().map(|error| error.to_string()).unwrap_or_default();
    ensure!(why.contains("firmware take 5 MB"), "a large kernel gave '{why}'");
    Ok(())
}

fn refuses_what_needs_hercules() -> Result<()> {
    let folder = tempfile::tempdir()?;
    for (arguments, what) in [
        ("submit job", "vs2mp submit"),
        ("dump", "vs2mp dump"),
        ("step", "vs2mp step"),
        ("trace locks", "vs2mp trace"),
        ("sweep", "vs2mp sweep"),
        ("chaos", "vs2mp chaos"),
        ("bench", "vs2mp bench"),
        ("compare", "vs2mp compare"),
        ("run --disk work", "--disk"),
        ("run --printer paper", "--printer"),
        ("run --tn3270 3270", "--tn3270"),
        ("run --ipl-from disk", "--ipl-from disk"),
        ("run --ipl-cpu 1", "any CPU but 0"),
        ("run --paging 8", "--paging"),
        ("run --console 3215", "--console"),
        ("selftest --hercules hercules", "--hercules"),
    ] {
        let mut command = launcher(&["--qemu"]);
        command.args(arguments.split(' ')).current_dir(&folder);
        Outcome::of(command)?.is(2, &[&format!("{what} needs Hercules")])?;
    }
    ensure!(fs::read_dir(&folder)?.next().is_none(), "a refused command made a file");
    Ok(())
}

fn missing_or_broken() -> Result<()> {
    let demo = |program| {
        let mut command = launcher(&["demo", "--qemu"]);
        command.env("VS2MP_QEMU", program);
        Outcome::of(command)
    };
    demo("/no/qemu")?.is(3, &["cannot find", "/no/qemu", "tools/setup qemu"])?;
    demo("false")?.is(3, &["QEMU ended unexpectedly"])
}

/// A launcher at its console, and its QEMU.
fn booted() -> Result<(Running, Pid)> {
    let mut launcher = Running::start(launcher(&["run", "--qemu"]))?;
    launcher.expect("SYSTEM READY")?;
    let qemu = emulator_of(&launcher)?;
    Ok((launcher, qemu))
}

fn dies_with_the_launcher() -> Result<()> {
    let (launcher, qemu) = booted()?;
    kill(Pid::from_raw(launcher.pid().try_into()?), Signal::SIGKILL)?;
    ensure!(launcher.finish()?.status.is_none(), "the signal did not end the launcher");
    eventually("QEMU to end", Duration::from_secs(10), || has_ended(qemu))
}
