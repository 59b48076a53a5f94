//! The fence: whatever the operator or a job does meanwhile, a stopped CPU's work is resumed rightly.

use crate::support::{config, eventually, first_within, test, with_harness};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::cpus::CpuSet;
use logic::message::Id;
use std::time::Duration;
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::features::stress::{Fate, Harness};
use vs2mp::formats::job::JobOptions;
use vs2mp::{Program, SHIPPED_ELF};

const SIGP: u8 = 0xAE;
const FENCER: u16 = 0;
const VICTIM: u16 = 1;

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        test("fence::a_displaced_fencer_is_fenced_first", || {
            with_harness(&config(3), displaced_fencer)
        }),
        test("fence::a_slow_fencer_detains_its_victim_again", || {
            with_harness(&config(2), slow_fencer)
        }),
        test("fence::the_last_working_cpu_stays", || with_harness(&config(3), last_working_cpu)),
        test("fence::a_channel_report_during_an_adoption", || {
            with_harness(&config(2), report_during_adoption)
        }),
    ];
    for fate in [Fate::Stopped, Fate::Gone] {
        tests.push(test(format!("fence::a_detained_cpu_outlives_its_fencer::{fate}"), move || {
            with_harness(&config(2), |harness| fencer_fails(harness, fate))
        }));
    }
    // Each has a fresh machine, as what an earlier recovery leaves behind could hide the fault.
    for routine in ["zarch_restart_or_detain", "zarch_adopt"] {
        tests.push(test(format!("fence::a_job_at_the_address_of::{routine}"), move || {
            with_harness(&config(3), |harness| at_the_address_of(harness, routine))
        }));
    }
    for key in ["start", "restart", "startall"] {
        for load in ["idle", "ledger"] {
            tests.push(test(format!("fence::{key}_after_each_order::{load}"), move || {
                with_harness(&config(2), |harness| {
                    if load == "ledger" {
                        harness.ask("S LEDGER", &[Id::Started])?;
                    }
                    after_each_order(harness, key)
                })
            }));
        }
    }
    tests
}

/// Every order of a fence is given by a SIGP in `signal::direct`.
fn after_each_order(harness: &mut Harness, key: &str) -> Result<()> {
    let program = Program::from_elf(SHIPPED_ELF)?;
    let direct =
        program.functions.iter().filter(|function| function.name.ends_with("signal::direct"));
    let instructions = direct.flat_map(|function| program.instructions(function));
    let mut interrupted = 0;
    for sigp in instructions.filter(|&at| program.image.flat()[at as usize] == SIGP) {
        for passes in 0..40 {
            if !interrupt_a_fence(harness, key, sigp, passes)? {
                break;
            }
            interrupted += 1;
        }
    }
    ensure!(interrupted >= 10, "a fence has been interrupted at only {interrupted} orders");
    Ok(())
}

/// Returns false if the recovery was over before the fencer had come to `sigp` that often.
fn interrupt_a_fence(harness: &mut Harness, key: &str, sigp: u64, passes: usize) -> Result<bool> {
    let is_held = harness.recover_as_far_as(VICTIM, sigp, passes)?.is_some();
    let is_in_time = is_held && !harness.has_recovered(VICTIM);
    if is_held {
        // This lets the fencer give the order that it was at.
        harness.hold_in_the_ordinary_way(FENCER)?;
        harness.order(VICTIM, key)?;
        // Whatever harm the victim can do, it has time to.
        harness.watch(Duration::from_millis(12), |_| false)?;
        harness.order(FENCER, "start")?;
    }

    harness.recover_only(CpuSet::ALL)?;
    harness.bring_online(VICTIM)?;
    ensure!(harness.ask("VERIFY", &[Id::VerifyResult])?.text == "VERIFY OK", "VERIFY has failed");
    ensure!(!harness.has_failed(FENCER), "the fencer has been taken for dead");
    // The restart key may cost the victim its one unit. Starting it costs nothing.
    let abends: Vec<_> = harness.said(Id::Abend).collect();
    let is_excused = abends.len() <= usize::from(key == "restart")
        && abends.iter().all(|text| text.ends_with("retries"));
    ensure!(is_excused, "'{key}' after order {passes}: {abends:?}");
    Ok(is_in_time)
}

/// The fencer has restarted its only peer, and fails before it has looked at that again.
fn fencer_fails(harness: &mut Harness, fate: Fate) -> Result<()> {
    harness.ask("S LEDGER", &[Id::Started])?;
    let store_status =
        Program::from_elf(SHIPPED_ELF)?.code_of("supervisor::cpu::capture::store_status")?.start;
    ensure!(harness.recover_as_far_as(VICTIM, store_status, 1)? == Some(FENCER));
    harness.fail_at_breakpoint(FENCER, fate)?;
    harness.recover_only(CpuSet::ALL)?;

    harness.expect("the fencer's recovery", |harness| harness.has_recovered(FENCER))?;
    ensure!(!harness.has_failed(VICTIM), "the last CPU has been declared dead");
    harness.audit()?;
    harness.check_abends(0)?;

    // Nothing is left of the fence that was begun, so the next is like any other.
    harness.bring_online(FENCER)?;
    harness.fail(VICTIM, Fate::Stopped)?;
    harness.expect("the victim's recovery", |harness| harness.has_recovered(VICTIM))?;
    harness.audit()?;
    harness.check_abends(0)
}

/// The fencer has the victim's registers, and is held before it takes the victim. That one is
/// started, and goes back to its work, so the registers are out of date.
fn slow_fencer(harness: &mut Harness) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let detention = info.program.code_of("zarch_restart_or_detain")?;
    harness.ask("S LEDGER", &[Id::Started])?;
    let held = harness.recover_as_far_as(VICTIM, first_within(&info, &["status_before"])?, 0)?;
    ensure!(held == Some(FENCER), "the fence has held {held:?}");
    harness.hold_in_the_ordinary_way(FENCER)?;
    harness.order(VICTIM, "start")?;
    eventually("the victim to go back to work", harness.machine.config().patience(), || {
        let psw = harness.machine.psw(VICTIM).ok().flatten();
        psw.is_some_and(|psw| !detention.contains(&psw.address()))
    })?;

    // It must be detained again. The breakpoint holds it there, as the fencer's own stop would.
    harness.forget();
    harness.set_breakpoint(detention.start, 0)?;
    harness.order(FENCER, "start")?;
    harness.expect("a second restart", |it| it.is_at_breakpoint() || it.has_failed(VICTIM))?;
    ensure!(harness.remove_breakpoint()? == Some(VICTIM), "stale registers have been adopted");
    harness.expect("the victim's recovery", |harness| harness.has_recovered(VICTIM))?;
    harness.audit()?;
    harness.check_abends(0)
}

/// A fencer stops in the middle of a fence. If the third CPU finished that fence first, the
/// operator could meanwhile start the fencer, and two CPUs would be at the same one.
fn displaced_fencer(harness: &mut Harness) -> Result<()> {
    let store_status =
        Program::from_elf(SHIPPED_ELF)?.code_of("supervisor::cpu::capture::store_status")?.start;
    let fencer = harness.recover_as_far_as(0, store_status, 0)?.context("no CPU has fenced")?;
    harness.fail_at_breakpoint(fencer, Fate::Stopped)?;
    harness.expect("both to be fenced", |harness| {
        harness.has_failed(0) && harness.has_failed(fencer)
    })?;

    let first = harness.said(Id::CpuFailed).next().unwrap_or_default();
    ensure!(first.starts_with(&format!("CPU {fencer} ")), "the first to be fenced: {first}");
    harness.recover_only(CpuSet::ALL)?;
    harness.expect("their recovery", |harness| {
        harness.has_recovered(0) && harness.has_recovered(fencer)
    })?;
    harness.audit()?;
    harness.check_abends(0)
}

/// CPU 2 is about to go offline. Its peers are a fencer that has stopped, and that one's victim,
/// which runs, but only in the loop that detains it.
fn last_working_cpu(harness: &mut Harness) -> Result<()> {
    const LEAVER: u16 = 2;
    let info = DebugInfo::new(SHIPPED_ELF)?;
    harness.recover_only(CpuSet::NONE)?;
    harness.set_breakpoint(first_within(&info, &["monitor::leave"])?, 0)?;
    harness.machine.send("V CPU(2),OFFLINE")?;
    harness.expect("CPU 2 to be about to leave", Harness::is_at_breakpoint)?;
    ensure!(harness.remove_breakpoint()? == Some(LEAVER));
    harness.await_held(LEAVER)?;

    let held = harness.recover_as_far_as(VICTIM, first_within(&info, &["capture::reset"])?, 0)?;
    ensure!(held == Some(FENCER), "the fence has held {held:?}");
    harness.await_held(FENCER)?;
    harness.order(VICTIM, "start")?;
    harness.recover_only(CpuSet::ALL)?;
    harness.hold_in_the_ordinary_way(LEAVER)?;
    harness.order(LEAVER, "start")?;

    harness.expect("CPU 2 to recover both", |harness| {
        harness.has_recovered(FENCER) && harness.has_recovered(VICTIM)
    })?;
    harness.audit().map(drop)
}

/// The victim is stopped as it notes one report, with its way back in its prefix area. The survivor
/// has that prefix when a second report comes.
fn report_during_adoption(harness: &mut Harness) -> Result<()> {
    let program = Program::from_elf(SHIPPED_ELF)?;
    harness.recover_only(CpuSet::NONE)?;
    harness.set_breakpoint(program.code_of("zarch_damage_or_report")?.start, 0)?;
    harness.machine.hercules("attach 0F00 3420 *")?;
    harness.expect("the first report", Harness::is_at_breakpoint)?;
    let victim = harness.remove_breakpoint()?.context("a CPU has just been seen there")?;
    harness.hold_in_the_ordinary_way(victim)?;

    let held = harness.recover_as_far_as(victim, program.code_of("zarch_adopt")?.start, 0)?;
    let survivor = held.context("no CPU has adopted")?;
    harness.hold_in_the_ordinary_way(survivor)?;
    harness.machine.hercules("attach 0F01 3420 *")?;
    harness.order(survivor, "start")?;

    harness.expect("the recovery, and both reports", |harness| {
        harness.has_recovered(victim) && harness.said(Id::ChannelReport).count() == 2
    })?;
    harness.audit()?;
    harness.check_abends(0)
}

/// Recovery gives a meaning to a PSW in this routine. A job's PSW has none, whatever its address.
fn at_the_address_of(harness: &mut Harness, routine: &str) -> Result<()> {
    const BRANCH_TO_ITSELF: [u8; 4] = [0xA7, 0xF4, 0, 0];
    let program = Program::from_elf(SHIPPED_ELF)?;
    // A fence that saved no registers would leave CPU 0's in their place. So that is never the victim.
    harness.tell("V CPU(0),OFFLINE")?;
    let last_instruction = program.code_of(routine)?.end as usize - 4;
    let elf = [&upper_logic::elf::headers(last_instruction, 4)[..], &BRANCH_TO_ITSELF].concat();
    harness.forget();
    harness.machine.load_reader(&JobOptions::default().deck(&elf)?)?;
    harness.expect("the job", |harness| harness.said(Id::JobStarted).next().is_some())?;
    for _ in 0..4 {
        let victim = cpu_at(harness, last_instruction as u64)?;
        harness.forget();
        harness.fail(victim, Fate::Stopped)?;
        harness.expect("recovery", |harness| harness.has_recovered(victim))?;
        harness.bring_online(victim)?;
        harness.check_abends(0)?;
    }
    let ending = harness.ask("C JOB", &[Id::JobEnded])?;
    ensure!(ending.text.contains("ABEND=222"), "{ending}");
    Ok(())
}

/// Waits until some CPU is seen at `address`.
fn cpu_at(harness: &mut Harness, address: u64) -> Result<u16> {
    let mut found = None;
    eventually("the job to run", harness.machine.config().patience(), || {
        let is_there = |&cpu: &u16| {
            harness.machine.psw(cpu).ok().flatten().is_some_and(|psw| psw.address() == address)
        };
        found = (1..3).find(is_there);
        found.is_some()
    })?;
    found.context("it has just been seen")
}
