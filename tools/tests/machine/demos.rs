//! Each demo passes, and fails when its mechanism is switched off.

use crate::jobs::start_with;
use crate::support::{CPU_COUNTS, config, expect, machine_test, verify};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::{Id, ReturnCode};
use vs2mp::Machine;
use vs2mp::formats::job::JobOptions;

const DEMOS: [&str; 16] = [
    "PREFIX", "SIGP", "LOCKS", "DISPATCH", "TOD", "FAILOVER", "ROLLBACK", "RECOVERY", "VARY",
    "SPACES", "KEYS", "PAGING", "STORAGE", "CLEARIO", "PATHS", "SWAP",
];

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![machine_test("demos::are_all_tested", config(1), are_all_tested)];
    for name in DEMOS {
        // CLEARIO spends seconds waiting for a hang to be noticed.
        for cpus in CPU_COUNTS.into_iter().filter(|&cpus| name != "CLEARIO" || cpus == 2) {
            let title = |what| format!("demos::{}::{what}::cpus_{cpus}", name.to_lowercase());
            tests.push(machine_test(title("passes"), config(cpus), |m| passes(m, name)));
            tests.push(machine_test(title("fails_when_off"), config(cpus), |m| fails(m, name)));
        }
    }
    for victim in [0, 1] {
        tests.push(machine_test(
            format!("demos::failover::victim_{victim}"),
            config(2),
            move |m| {
                expect(
                    m,
                    &format!("DEMO FAILOVER,CPU={victim}"),
                    ReturnCode::Ok,
                    "FAILOVER PASSED",
                )?;
                let failure = m.wait_for(Id::CpuFailed.as_str())?;
                ensure!(
                    failure.text.contains(&format!("CPU {victim}")),
                    "the victim was another CPU"
                );
                verify(m)
            },
        ));
    }
    tests.push(machine_test("demos::failover::beside_busy_jobs", config(2), beside_busy_jobs));
    tests
}

/// The jobs outrank the tellers, and would use every CPU.
fn beside_busy_jobs(machine: &mut Machine) -> Result<()> {
    for _ in 0..2 {
        let options = JobOptions { priority: 9, time: 0, ..JobOptions::default() };
        start_with(machine, "trial loop", options)?;
    }
    ends(machine, "FAILOVER", ",CPU=1", ReturnCode::Ok, "PASSED")
}

fn are_all_tested(machine: &mut Machine) -> Result<()> {
    let mut listed = machine.demos()?;
    let mut tested = DEMOS;
    listed.sort();
    tested.sort();
    ensure!(listed == tested, "the kernel lists {listed:?}");
    Ok(())
}

fn passes(machine: &mut Machine, name: &str) -> Result<()> {
    ends(machine, name, "", ReturnCode::Ok, "PASSED")?;
    verify(machine)
}

fn fails(machine: &mut Machine, name: &str) -> Result<()> {
    ends(machine, name, ",OFF", ReturnCode::Failed, "FAILED")
}

fn ends(
    machine: &mut Machine,
    name: &str,
    option: &str,
    code: ReturnCode,
    word: &str,
) -> Result<()> {
    let answer = machine.command(&format!("DEMO {name}{option}"))?;
    if machine.config().cpus == 1 && answer.code == ReturnCode::Refused {
        ensure!(
            answer.contains(&format!("DEMO {name} SKIPPED: ")),
            "it was refused with no reason"
        );
        return Ok(());
    }
    ensure!(answer.code == code, "it ended {:?}, not {code:?}", answer.code);
    ensure!(answer.contains(&format!("DEMO {name} {word}")), "it did not say {word}");
    let checks: Vec<_> = answer.texts(Id::DemoCheck).map(str::trim_start).collect();
    let any_failed = checks.iter().any(|check| check.starts_with("FAILED"));
    ensure!(!checks.is_empty(), "it checked nothing");
    ensure!(any_failed == (code == ReturnCode::Failed), "its checks and its result disagree");
    Ok(())
}
