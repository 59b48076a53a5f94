//! Commands that Hercules refuses. None may pass for one that was carried out.

use crate::support::{config, expect, machine_test, run_script, test, verify};
use anyhow::{Result, bail, ensure};
use libtest_mimic::Trial;
use logic::message::ReturnCode;
use vs2mp::Machine;

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("refusals::are_errors", config(2), are_errors),
        machine_test("refusals::a_busy_device_is_waited_for", config(2), busy_device),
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
fn busy_device(machine: &mut Machine) -> Result<()> {
    const LOAD: &str = "devinit 000c /dev/null ebcdic eof";
    expect(machine, "SET ACR=OFF", ReturnCode::Ok, "")?;
    machine.stop_all()?;
    machine.hercules(LOAD)?;
    let reply = machine.hercules_once(LOAD)?.concat();
    ensure!(reply.contains("busy"), "the reader is not busy, so this test shows nothing");

    // Hercules's own operator starts the CPUs when it sees the next refusal.
    machine.hercules("hao tgt 000C.busy")?;
    machine.hercules("hao cmd startall")?;
    let reply = machine.hercules(LOAD)?.concat();
    ensure!(reply.contains("initialized"), "the reader was not loaded: {reply}");
    Ok(())
}
