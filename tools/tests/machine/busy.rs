//! A CPU that Hercules 3.13 has told to stop, and that does not. SIGP finds it busy for ever.

use crate::support::{
    config, eventually, expect, is_hyperion, skippable_test, verify, with_machine,
};
use anyhow::{Result, ensure};
use libtest_mimic::{Completion, Trial};
use logic::message::ReturnCode;
use vs2mp::{Image, Machine, Program, SHIPPED_ELF};

pub fn tests() -> Vec<Trial> {
    vec![
        test_on_3_13("busy::a_check_stop_that_runs_on_ends_in_a_wait", check_stop_runs_on),
        test_on_3_13("busy::a_peer_that_stays_busy_is_reported", || {
            with_machine(&config(2), &Image::shipped(), stays_busy)
        }),
    ]
}

fn test_on_3_13(name: &str, body: fn() -> Result<()>) -> Trial {
    let attempt = move || {
        if is_hyperion()? {
            return Ok(Completion::ignored_with("Hyperion has no DIAG that harms a CPU"));
        }
        body().map(|()| Completion::Completed)
    };
    skippable_test(name, attempt)
}

/// The race in the emulator cannot be had on demand. So the DIAG that damages the CPU is changed to
/// one that also returns with no program check. The CPU must not then send itself a SIGP, which
/// would be busy if the check-stop had begun.
fn check_stop_runs_on() -> Result<()> {
    const DAMAGE: [u8; 4] = [0x83, 0x00, 0x0F, 0xF0];
    const YIELD: [u8; 4] = [0x83, 0x00, 0x00, 0x44];
    let program = Program::from_elf(SHIPPED_ELF)?;
    let mut flat = program.image.flat().to_vec();
    for at in program.functions.iter().flat_map(|function| program.instructions(function)) {
        if flat[at as usize..].starts_with(&DAMAGE) {
            flat[at as usize..][..4].copy_from_slice(&YIELD);
        }
    }
    with_machine(&config(2), &Image::from_flat(flat)?, |machine| {
        machine.send("DEMO FAILOVER")?;
        let failure = machine.wait_for("VMP060E")?.text;
        ensure!(failure.contains("with registers that cannot be trusted"), "{failure}");
        machine.wait_for("IEA858I")?;
        machine.answer()?;
        verify(machine)
    })
}

/// CPU 1 is restarted at a DIAG that puts its thread to sleep for five minutes, and is then stopped.
fn stays_busy(machine: &mut Machine) -> Result<()> {
    machine.order(1, "r 1400=83000FFC")?;
    machine.order(1, "r 1A0=00000001800000000000000000001400")?;
    // It must hold no lock when it is restarted, so it is first stopped in its wait.
    expect(machine, "SET ACR=OFF", ReturnCode::Ok, "")?;
    eventually("CPU 1 to be stopped while it is idle", machine.config().patience(), || {
        stop_if_idle(machine).unwrap_or(false)
    })?;
    machine.order(1, "restart")?;
    eventually("CPU 1 to sleep", machine.config().patience(), || {
        machine.psw(1).ok().flatten().is_some_and(|psw| psw.address() == 0x1404)
    })?;
    machine.order(1, "stop")?;

    let report = machine.wait_for("VMP066A")?.text;
    ensure!(report.starts_with("CPU 1 "), "{report}");
    // The other CPU goes on, and does not say it again.
    expect(machine, "D A", ReturnCode::Ok, "MASTER")?;
    let reports = machine.transcript().filter(|line| line.contains("VMP066A")).count();
    ensure!(reports == 1, "it has been reported {reports} times");
    Ok(())
}

/// Stops CPU 1, and starts it again unless it is in its wait. Tells whether it is.
fn stop_if_idle(machine: &mut Machine) -> Result<bool> {
    machine.order(1, "stop")?;
    machine.await_stop(1)?;
    let is_idle = machine.psw(1)?.is_some_and(|psw| psw.address() == 0);
    if !is_idle {
        machine.order(1, "start")?;
    }
    Ok(is_idle)
}
