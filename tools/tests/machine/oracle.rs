//! The services, as jobs see them: several `oracle` jobs at once, under paging.

use crate::jobs::{ends, has_ended, has_paged, start, start_with};
use crate::support::{CPU_COUNTS, config, machine_test, test, verify, with_harness, with_machine};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use std::time::Duration;
use vs2mp::features::stress::{Fate, Harness};
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Machine};

const FAULTS: usize = 60;

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        machine_test("oracle::affinity", config(4), |m| ends(m, "oracle 200 affinity", "RC=0")),
        machine_test("oracle::subtasks_beside_a_more_important_job", config(1), beside_another),
        machine_test("oracle::can_fail", config(2), |machine| {
            let job = start(machine, "oracle 0 replies")?;
            machine.wait_for("VMP083A")?;
            machine.command("R 0,2")?;
            machine.wait_for("WRONG: question 1 has had reply 2")?;
            has_ended(machine, &job, "RC=1")
        }),
        test("oracle::no_store_is_lost_with_its_change_bit", || {
            let small = Config { storage: 4, ..config(2) };
            with_machine(&small, &crate::checks::image()?, |machine| {
                machine.command("S FORGET")?;
                ends(machine, "oracle 200 pages", "RC=0")?;
                has_paged(machine)
            })
        }),
        test("oracle::stimer_is_long_enough_if_the_clock_goes_back", || {
            with_machine(&config(2), &crate::checks::image()?, |machine| {
                machine.command("S SETBACK")?;
                ends(machine, "oracle 200 time", "RC=0")
            })
        }),
    ];
    for cpus in CPU_COUNTS {
        tests.push(test(format!("oracle::no_faults::cpus_{cpus}"), move || {
            among_oracles(cpus, |harness| (0..10).try_for_each(|_| harness.consult_oracles()))
        }));
    }
    for fate in [Fate::Stopped, Fate::Gone] {
        tests.push(test(format!("oracle::cpus_are_{fate}"), move || {
            among_oracles(2, |harness| fail_cpus(harness, fate))
        }));
    }
    tests
}

fn among_oracles(cpus: u16, body: impl FnOnce(&mut Harness) -> Result<()>) -> Result<()> {
    with_harness(&Config { storage: 10, ..config(cpus) }, |harness| {
        (0..3).try_for_each(|_| harness.start_oracle(&[]))?;
        body(harness)?;
        harness.stop_oracles()?;
        harness.audit()?;
        let pools = harness.said(Id::VerifyDetail).filter(|text| text.starts_with("jobs: ")).last();
        let pools = pools.unwrap_or_default();
        ensure!(pools.starts_with("jobs: 0; frames in use: 0 "), "storage has leaked: {pools}");
        ensure!(!pools.contains("pages in: 0,"), "the jobs were not paged");
        harness
            .check_abends(harness.said(Id::CpuFailed).filter(|text| text.contains("gone")).count())
    })
}

fn fail_cpus(harness: &mut Harness, fate: Fate) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1974);
    for fault in 1..=FAULTS {
        let victim = random.u16(..2);
        harness.watch(Duration::from_micros(random.u64(..10_000)), |_| false)?;
        harness.send_a_reply()?;
        harness.fail(victim, fate)?;
        harness.expect("recovery", |harness| harness.said(Id::Recovered).count() == fault)?;
        harness.bring_online(victim)?;
        if fault % 10 == 0 {
            harness.consult_oracles()?;
        }
    }
    let abends = harness.job_abends().count();
    ensure!((abends > 0) == (fate == Fate::Gone), "the jobs have had {abends} abends");
    Ok(())
}

/// The neighbour's ATTACH preempts this job's at any instruction.
fn beside_another(machine: &mut Machine) -> Result<()> {
    let important = JobOptions { priority: 5, time: 0, ..JobOptions::default() };
    let neighbour = start_with(machine, "oracle 999999999 subtasks", important)?;
    ends(machine, "oracle 6000 subtasks", "RC=0")?;
    let cancel = machine.command(&format!("C {neighbour}"))?;
    ensure!(cancel.contains("ABEND=222"), "the neighbour had ended by itself");
    verify(machine)
}
