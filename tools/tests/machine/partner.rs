//! The restart key strikes a CPU as it takes a task as its partner.
//!
//! The sweep's failures remove the CPU, and with it all claim to its partner. Here the CPU stays.

use crate::support::{code_within, config, test, with_harness};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use vs2mp::SHIPPED_ELF;
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::features::stress::Harness;
use vs2mp::formats::carried::RALLY;
use vs2mp::formats::job::JobOptions;

pub fn tests() -> Vec<Trial> {
    vec![test("partner::is_not_lost_with_the_restart_key", at_each_instruction)]
}

fn at_each_instruction() -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    // After these, the queues show the task as running here, and the PSA does not yet name it.
    let takes: Vec<_> = code_within(&info, &["take_as_partner", "set_state"]).collect();
    ensure!(!takes.is_empty(), "no instruction takes a partner");
    for address in takes {
        with_harness(&config(2), |harness| restart_after(harness, address))?;
    }
    Ok(())
}

/// It strikes the job's first partner. There may be no other after an error, which wakes every
/// task, since only one that is waiting can be taken.
fn restart_after(harness: &mut Harness, address: u64) -> Result<()> {
    harness.tell("V CPU(1),OFFLINE")?; // so that only one CPU can meet the breakpoint
    harness.set_breakpoint(address, 0)?;
    harness.machine.load_reader(&JobOptions::default().deck(RALLY)?)?;
    harness.expect("a partner to be taken", Harness::is_at_breakpoint)?;
    let cpu = harness.remove_breakpoint()?.context("a CPU has just been seen there")?;
    harness.hold_in_the_ordinary_way(cpu)?;
    harness.press_restart(cpu)?;

    // The job asks when each of its pairs of tasks has moved on.
    harness.expect("every task to move on", |it| it.said(Id::JobQuestion).next().is_some())?;
    ensure!(harness.job_abends().count() == 1, "the key has not struck the job");
    harness.audit().map(drop)
}
