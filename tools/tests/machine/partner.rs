//! The restart key strikes a CPU as it takes a task as its partner.
//!
//! The sweep's failures remove the CPU, and with it all claim to its partner. Here the CPU stays.

use crate::support::{config, test, with_harness};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use vs2mp::SHIPPED_ELF;
use vs2mp::debuginfo::DebugInfo;
use vs2mp::job::JobOptions;
use vs2mp::stress::Harness;

const RALLY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/rally.elf"));

pub fn tests() -> Vec<Trial> {
    vec![test("partner::is_not_lost_with_the_restart_key", || with_harness(&config(2), restarts))]
}

fn restarts(harness: &mut Harness) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    harness.tell("V CPU(1),OFFLINE")?; // so that one CPU meets every breakpoint
    let options = JobOptions { time: 0, ..JobOptions::default() };
    harness.machine.load_reader(&options.deck(RALLY)?)?;
    await_question(harness)?;

    // After these, the queues show the task as running here, and the PSA does not yet name it.
    let program = &info.program;
    let all = program.functions.iter().flat_map(|function| program.instructions(function));
    let takes: Vec<_> =
        all.filter(|&at| info.is_within(at, &["take_as_partner", "set_state"])).collect();
    ensure!(!takes.is_empty(), "no instruction takes a partner");
    for address in takes {
        restart_after(harness, address)?;
    }
    harness.audit().map(drop)
}

fn restart_after(harness: &mut Harness, address: u64) -> Result<()> {
    harness.forget();
    harness.set_breakpoint(address, 0)?;
    harness.expect("a partner to be taken", Harness::is_at_breakpoint)?;
    let cpu = harness.remove_breakpoint()?.context("a CPU has just been seen there")?;
    harness.hold_in_the_ordinary_way(cpu)?;
    harness.press_restart(cpu)?;
    harness.expect("the abend", |harness| harness.job_abends().next().is_some())?;

    harness.tell("R 0,MORE")?;
    await_question(harness)
}

/// The job asks when each of its pairs of tasks has moved on.
fn await_question(harness: &mut Harness) -> Result<()> {
    harness
        .expect("every task to move on", |harness| harness.said(Id::JobQuestion).next().is_some())
}
