//! Commands that Hercules refuses. None may pass for one that was carried out.

use crate::support::{config, expect, machine_test, run_script, test, verify};
use anyhow::{Result, bail, ensure};
use libtest_mimic::Trial;
use logic::message::ReturnCode;
use std::fs::File;
use std::io::Write;
use std::sync::mpsc;
use std::thread;
use vs2mp::{Event, Image, Machine};

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("refusals::are_errors", config(2), are_errors),
        test("refusals::a_busy_device_is_waited_for", busy_device),
        machine_test("refusals::an_ipl_needs_no_disk", config(2), |machine| {
            machine.hercules("detach 0132")?;
            machine.ipl(0)?;
            verify(machine)
        }),
        test("refusals::a_command_that_no_kernel_hears", || {
            let script = "herc stopall\npause 0.2\nherc sysreset\nD T\nipl\nVERIFY\n";
            run_script(&["--strict"], script)?.is(1, &["no kernel is listening", "VERIFY OK"])
        }),
    ]
}

fn are_errors(machine: &mut Machine) -> Result<()> {
    for (cpu, command) in [
        (0, "frobnicate"),
        (0, "cpu 99"),
        (0, "detach 0555"),
        (0, "define 0555 0556"),
        (0, "define 0130 0230"),
        (0, "attach 0130 3505"),
        (0, "attach 0555 9336 /no/such/file"),
        (0, "devinit 0555"),
        (0, "t+0555"),
        (0, "start 0130"),
        (0, "b nowhere"),
        (5, "restart"),
        (5, "gpr 1=1"),
        (5, "r 2000=00"),
    ] {
        let Err(why) = machine.order(cpu, command) else { bail!("'{command}' has passed") };
        let expected = format!("Hercules refused '{command}': HHC");
        ensure!(why.to_string().starts_with(&expected), "'{command}' gave: {why}");
    }
    ensure!(machine.detach_when_idle(0x555).is_err(), "an absent device has been detached");
    verify(machine)
}

/// The first `devinit` leaves a status pending, until the kernel is started and takes it.
fn busy_device() -> Result<()> {
    const LOAD: &str = "devinit 000c /dev/null ebcdic eof";
    let (tell, refusals) = mpsc::channel();
    let machine = &mut Machine::power_on(&config(2), &Image::shipped(), move |event| {
        if matches!(event, Event::Emulator(line) if line.contains("000C busy")) {
            let _ = tell.send(());
        }
    })?;
    machine.ipl(0)?;
    expect(machine, "SET ACR=OFF", ReturnCode::Ok, "")?;
    machine.stop_all()?;
    machine.hercules(LOAD)?;
    let reply = machine.hercules_once(LOAD)?.concat();
    ensure!(reply.contains("busy"), "the reader is not busy, so this test shows nothing");

    // Another thread starts the CPUs, behind the launcher's back, when the next refusal has come.
    let mut keyboard = File::options().write(true).open(format!("/proc/{}/fd/0", machine.pid()))?;
    refusals.try_iter().for_each(drop);
    thread::spawn(move || refusals.recv().map(|()| keyboard.write_all(b"startall\n")));
    let reply = machine.hercules(LOAD)?.concat();
    ensure!(reply.contains("initialized"), "the reader was not loaded: {reply}");
    Ok(())
}
