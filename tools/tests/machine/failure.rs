//! The operator breaks the machine from the Hercules console.

use crate::support::{config, eventually, test, with_harness};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::cpus::CpuSet;
use logic::message::Id;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::thread;
use std::time::Duration;
use vs2mp::features::stress::{Fate, Harness};

const FATES: [Fate; 2] = [Fate::Stopped, Fate::Gone];

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        harness_test("failure::no_false_alarm::paused_for_a_minute", 8, true, paused_for_a_minute),
        harness_test(
            "failure::no_false_alarm::stopall_and_startall",
            4,
            true,
            stopall_and_startall,
        ),
        harness_test("failure::from_eight_cpus_to_one", 8, true, from_eight_cpus_to_one),
        harness_test("failure::a_dead_cpu_touches_nothing", 2, true, a_dead_cpu_touches_nothing),
        harness_test("failure::recovery_switched_off", 2, false, recovery_switched_off),
        harness_test(
            "failure::forced_while_recovery_is_off",
            2,
            true,
            forced_while_recovery_is_off,
        ),
        harness_test(
            "failure::replaced_before_it_is_noticed",
            2,
            true,
            replaced_before_it_is_noticed,
        ),
    ];
    for fate in FATES {
        for (ledger, load) in [(false, "idle"), (true, "ledger")] {
            for victim in [0, 1] {
                let name = format!("failure::{fate}::{load}::cpu_{victim}");
                tests.push(harness_test(name, 2, ledger, move |harness| {
                    survives(harness, &[(victim, fate)])
                }));
            }
        }
        for other in FATES {
            let name = format!("failure::two_at_once::{fate}_and_{other}");
            tests.push(harness_test(name, 3, true, move |harness| {
                survives(harness, &[(0, fate), (2, other)])
            }));
        }
    }
    tests
}

fn harness_test(
    name: impl Into<String>,
    cpus: u16,
    ledger: bool,
    body: impl FnOnce(&mut Harness) -> Result<()> + Send + 'static,
) -> Trial {
    test(name, move || {
        with_harness(&config(cpus), |harness| {
            if ledger {
                harness.ask("S LEDGER", &[Id::Started])?;
                ensure!(harness.audit()? > 0, "the ledger in storage has no transfers");
            }
            body(harness)
        })
    })
}

/// The victims all fail before recovery sees any of them.
fn survives(harness: &mut Harness, victims: &[(u16, Fate)]) -> Result<()> {
    harness.forget();
    harness.recover_only(CpuSet::NONE)?;
    victims.iter().try_for_each(|&(cpu, fate)| harness.fail(cpu, fate))?;
    harness.recover_only(CpuSet::ALL)?;
    harness
        .expect("recovery", |harness| victims.iter().all(|&(cpu, _)| harness.has_recovered(cpu)))?;
    ensure!(harness.said(Id::CpuFailed).count() == victims.len(), "other CPUs were declared dead");
    harness.audit()?;
    harness.check_abends(victims.iter().filter(|victim| victim.1 == Fate::Gone).count())
}

fn from_eight_cpus_to_one(harness: &mut Harness) -> Result<()> {
    for (cpu, fate) in [0, 7, 1, 6, 2, 4, 3].into_iter().zip(FATES.into_iter().cycle()) {
        survives(harness, &[(cpu, fate)])?;
    }
    ensure!(
        harness.said(Id::Recovered).any(|text| text.ends_with("online: 5")),
        "CPU 5 is not alone"
    );
    Ok(())
}

fn a_dead_cpu_touches_nothing(harness: &mut Harness) -> Result<()> {
    survives(harness, &[(1, Fate::Stopped)])?;
    harness.ask("P LEDGER", &[Id::Ended])?;
    let waits = |harness: &Harness| {
        harness.machine.transcript().filter(|line| line.contains("CPU 1 is in wait A27")).count()
    };
    harness.expect("the wait that the audit's start causes", |harness| waits(harness) == 1)?;
    harness.press_restart(1)?;
    harness.expect("wait A27 after a restart", |harness| waits(harness) == 2)?;
    harness.bring_online(1)?;
    harness.audit()?;
    harness.check_abends(0)
}

fn no_alarm(harness: &mut Harness) -> Result<()> {
    harness.audit()?;
    let alarms: Vec<_> = harness.said(Id::CpuFailed).chain(harness.said(Id::LongSpin)).collect();
    ensure!(alarms.is_empty(), "{alarms:?}");
    harness.check_abends(0)
}

fn paused_for_a_minute(harness: &mut Harness) -> Result<()> {
    let emulator = Pid::from_raw(harness.machine.pid().try_into()?);
    harness.watch(Duration::from_secs(3), |_| false)?;
    kill(emulator, Signal::SIGSTOP)?;
    thread::sleep(Duration::from_secs(60));
    kill(emulator, Signal::SIGCONT)?;
    harness.watch(Duration::from_secs(1), |_| false)?;
    no_alarm(harness)
}

fn stopall_and_startall(harness: &mut Harness) -> Result<()> {
    for _ in 0..50 {
        // Stopall passes over a CPU that has yet to start. Its clock test shows that it has.
        (0..4).try_for_each(|cpu| harness.bring_online(cpu))?;
        harness.machine.hercules("stopall")?;
        // Startall passes over a CPU that has yet to stop, which then really is stopped.
        for cpu in 0..4 {
            // Loading a file that cannot exist does nothing, but is not even tried on a running CPU.
            harness.machine.hercules(&format!("cpu {cpu}"))?;
            eventually("the CPU to stop", harness.machine.config().patience(), || {
                harness
                    .machine
                    .hercules_once("loadtext /dev/null/none")
                    .is_ok_and(|lines| !lines.concat().contains("not stopped"))
            })?;
        }
        harness.machine.hercules("startall")?;
    }
    no_alarm(harness)
}

fn recovery_switched_off(harness: &mut Harness) -> Result<()> {
    harness.ask("SET ACR=OFF", &[Id::Setting])?;
    harness.fail(1, Fate::Stopped)?;
    ensure!(
        !harness.watch(Duration::from_millis(500), |harness| harness.has_failed(1))?,
        "it was recovered"
    );
    harness.order(1, "start")?;
    harness.settle()?;
    no_alarm(harness)
}

fn forced_while_recovery_is_off(harness: &mut Harness) -> Result<()> {
    // A CPU that is stopped while it works the console would keep the command from being read.
    harness.watch(Duration::from_millis(200), |_| false)?;
    harness.recover_only(CpuSet::NONE)?;
    harness.fail(1, Fate::Stopped)?;
    harness.ask("V CPU(1),OFFLINE,FORCE", &[Id::Offline])?;
    harness.audit()?;
    harness.check_abends(1)
}

/// It then looks only stopped, but its registers are not its own.
fn replaced_before_it_is_noticed(harness: &mut Harness) -> Result<()> {
    harness.recover_only(CpuSet::NONE)?;
    harness.fail(1, Fate::Gone)?;
    harness.replace_cpus()?;
    harness.recover_only(CpuSet::ALL)?;
    harness.expect("recovery", |harness| harness.has_recovered(1))?;
    harness.audit()?;
    harness.check_abends(1)
}
