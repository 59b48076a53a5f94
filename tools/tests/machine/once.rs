//! A CPU loses its registers just before and just after each effect that must happen once.
//!
//! Each such effect is a CSST instruction, so the tests find them by that.

use crate::jobs;
use crate::support::{built, config, test, with_harness};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::cpus::CpuSet;
use logic::message::Id;
use std::time::Duration;
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::features::stress::clocks::Clock;
use vs2mp::features::stress::job::SweptJob;
use vs2mp::features::stress::sweep::{Sweep, Verdict};
use vs2mp::features::stress::workload::Action::{
    self, Command, Fail, Hang, Plug, Reply, Run, Tape, Type,
};
use vs2mp::features::stress::workload::{Load, Step, WORKLOADS, Workload};
use vs2mp::features::stress::{Fate, Harness};
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Program, SHIPPED_ELF};

/// Where an effect is made: the functions that its CSST is within.
type Effect = &'static [&'static str];

const MESSAGE: Effect = &["queue_message"];
const INPUT: Effect = &["console::accept"];

pub fn tests() -> Vec<Trial> {
    let on = |name: &str, load, step: Step, effects: &'static [(Effect, usize)]| {
        test(format!("once::{name}"), move || {
            let workload =
                Workload { name: "once", cpus: 2, load, reconfigures: false, steps: &[] };
            let program = Program::from_elf(SHIPPED_ELF)?;
            let sweep = Sweep::new(&config(2), &program, Box::leak(Box::new(workload)));
            fail_around(sweep, step, effects)
        })
    };
    let job = |name: &str, line: &'static str, effects: &'static [(Effect, usize)]| {
        test(format!("once::{name}"), move || {
            let program = Program::from_elf(SHIPPED_ELF)?;
            let arguments = line.split(' ').map(str::to_owned).collect();
            let options = JobOptions { time: 1, arguments, ..JobOptions::default() };
            let mut job = SweptJob::new(options.deck_from(&built("contend")?)?);
            job.replies = vec!["YES".into()];
            fail_around(Sweep::of_job(&config(2), &program, job)?.0, &[Action::Job], effects)
        })
    };
    vec![
        on(
            "a_reply",
            Load::Oracle(&["replies"]),
            &[Reply],
            &[(INPUT, 1), (&["question::reply", "mark_done_with"], 1), (MESSAGE, 4)],
        ),
        on("a_line_on_the_3215", Load::Nothing, &[Type("SET MIH=ON")], &[(INPUT, 1)]),
        on(
            "stop_and_start",
            Load::Ledger,
            &[Command("P LEDGER"), Command("S LEDGER")],
            &[(MESSAGE, 4)],
        ),
        on(
            "a_list_of_devices",
            Load::Nothing,
            &[Command("V (000C,0132),OFFLINE"), Command("V (000C,0132),ONLINE")],
            &[(MESSAGE, 6)],
        ),
        on("a_demo", Load::Nothing, &[Command("DEMO DISPATCH")], &[(MESSAGE, 2)]),
        on("a_subtasks_post", Load::Oracle(&["subtasks"]), &[Run], &[(&["update_word_as"], 6)]),
        on("a_text_of_three_lines", Load::Oracle(&["lines"]), &[Run], &[(MESSAGE, 6)]),
        test("once::swap", || {
            let step = &[Command("SWAP 0130,0131"), Command("SWAP 0131,0130")];
            in_workload("devices", step, &[(&["order_move"], 2)])
        }),
        test("once::a_path_is_lost_and_found", || {
            let step = &[Plug(false), Plug(true)];
            in_workload("devices", step, &[(MESSAGE, 2)])?;
            fail_after_messages("devices", step, "mounting::lose")?;
            fail_on_return_from_messages("devices", step)
        }),
        test("once::news_of_a_device", || {
            fail_before_messages("tape", &[Tape(true), Tape(false)], 3)?;
            fail_before_messages("devices", &[Plug(false), Plug(true)], 6)
        }),
        test("once::channel_reports_in_order", || with_harness(&config(2), reports_in_order)),
        test("once::news_of_a_clear", || fail_before_messages("hang", &[Hang], 1)),
        test("once::news_of_a_clock", || {
            fail_before_messages("clocks", &[Action::Clock(Clock::Slips)], 2)
        }),
        test("once::news_of_a_clock_that_outlives_its_setter", clock_setting),
        test("once::another_cpus_failure", || {
            let step = &[Fail(Fate::Stopped), Command("V CPU(2),ONLINE")];
            fail_after_messages("recovery", step, "fence::fence")?;
            fail_after_messages("recovery", step, "fence::announce_recovery")
        }),
        test("once::freemain", freemain),
        test("once::the_check_of_a_range_of_storage", || {
            with_harness(&Config { storage: 16, paging: 0, ..config(2) }, vary_storage)
        }),
        test("once::quiesce", || with_harness(&config(2), quiesce)),
        // The second question has no reply, so the job is cancelled.
        job("questions_and_a_cancel", "ask ask", &[(MESSAGE, 12), (&["jobs::cancel"], 1)]),
        job("the_time_limit", "attach wait", &[(&["end_as", "!Task::end", "!cancel"], 1)]),
    ]
}

/// A CPU executes the instruction at its breakpoint as it is removed. So these are each CSST within `effect`, and the instruction before.
fn around(info: &DebugInfo, effect: Effect) -> Vec<[u64; 2]> {
    let program = &info.program;
    let mut found = Vec::new();
    for function in &program.functions {
        let instructions: Vec<_> = program.instructions(function).collect();
        for &[before, at] in instructions.array_windows() {
            let code = &program.image.flat()[at as usize..];
            let is_csst = code[0] == 0xC8 && code[1] & 0x0F == 2;
            if is_csst && info.is_within(at, effect) {
                found.push([before, at]);
            }
        }
    }
    found
}

/// Each effect comes with how many times it is made in `step`. A CPU fails around each of them.
fn fail_around(mut sweep: Sweep, step: Step, effects: &[(Effect, usize)]) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    for &(effect, times) in effects {
        let mut survived = 0;
        for address in around(&info, effect).concat() {
            for passes in 0..times {
                sweep.passes = passes;
                if !strike(&mut sweep, address, step)? {
                    break;
                }
                survived += 1;
            }
        }
        ensure!(survived >= 2 * times, "only {survived} trials have come to {effect:?}");
    }
    Ok(())
}

/// Tells whether a CPU came to `address`.
fn strike(sweep: &mut Sweep, address: u64, step: Step) -> Result<bool> {
    let verdict = sweep.strike(address, step, Fate::Gone, Duration::from_millis(500))?;
    ensure!(
        matches!(verdict, Verdict::Survived | Verdict::NotReached),
        "at {address:X}, after {} passes: {verdict}\n{}",
        sweep.passes,
        sweep.last_words.join("\n")
    );
    Ok(verdict == Verdict::Survived)
}

/// As [`fail_around`], in one of the sweep's own workloads.
fn in_workload(name: &str, step: Step, effects: &[(Effect, usize)]) -> Result<()> {
    let program = Program::from_elf(SHIPPED_ELF)?;
    fail_around(Sweep::new(&config(2), &program, workload(name)?), step, effects)
}

fn workload(name: &str) -> Result<&'static Workload> {
    WORKLOADS.iter().find(|workload| workload.name == name).context("there is no such workload")
}

/// A CPU fails as it begins to queue each of the first `count` messages of `step`.
fn fail_before_messages(workload_name: &str, step: Step, count: usize) -> Result<()> {
    let program = Program::from_elf(SHIPPED_ELF)?;
    let mut sweep = Sweep::new(&config(2), &program, workload(workload_name)?);
    let address = program.code_of("supervisor::message::queue_message")?.start;
    for passes in 0..count {
        sweep.passes = passes;
        ensure!(strike(&mut sweep, address, step)?, "no CPU has come to message {passes}");
    }
    Ok(())
}

/// A CPU fails as it comes back to `caller` from queueing a message.
fn fail_after_messages(workload_name: &str, step: Step, caller: &str) -> Result<()> {
    const BRASL: [u8; 2] = [0xC0, 0xE5];
    let program = Program::from_elf(SHIPPED_ELF)?;
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let queues_a_message = |at: u64| {
        let Some((&BRASL, rest)) = program.image.flat()[at as usize..].split_first_chunk() else {
            return false;
        };
        let halfwords = i32::from_be_bytes([rest[0], rest[1], rest[2], rest[3]]);
        let callee = program.function_at(at.wrapping_add_signed(2 * i64::from(halfwords)));
        callee.is_some_and(|callee| callee.name.ends_with("queue_message"))
    };
    let mut sweep = Sweep::new(&config(2), &program, workload(workload_name)?);
    let mut survived = 0;
    for call in program.functions.iter().flat_map(|function| program.instructions(function)) {
        if queues_a_message(call) && info.is_within(call, &[caller]) {
            survived += usize::from(strike(&mut sweep, call + 6, step)?);
        }
    }
    ensure!(survived > 0, "no trial has come to a message of {caller}");
    Ok(())
}

/// A CPU fails one instruction sooner than in [`fail_after_messages`], for each message of `step`.
/// That matters where the caller's very next instruction notes the message as told.
///
/// It is not for a fence. A fencer that is held, even only to be let pass, is fenced itself.
fn fail_on_return_from_messages(workload_name: &str, step: Step) -> Result<()> {
    const RETURN: [u8; 2] = [0x07, 0xFE];
    const MOST_MESSAGES: usize = 4;
    let program = Program::from_elf(SHIPPED_ELF)?;
    let mut sweep = Sweep::new(&config(2), &program, workload(workload_name)?);
    let mut survived = 0;
    let code = program.code_of("supervisor::message::queue_message")?;
    let function = program.function_at(code.start).context("it is a function")?;
    for address in program.instructions(function) {
        if program.image.flat()[address as usize..].starts_with(&RETURN) {
            for passes in 0..MOST_MESSAGES {
                sweep.passes = passes;
                survived += usize::from(strike(&mut sweep, address, step)?);
            }
        }
    }
    ensure!(survived > 0, "no trial has come to the end of a message");
    Ok(())
}

/// The CPU that has set another's clock fails as it begins to say so. This takes three CPUs, since
/// the last one takes its own clock as right. It is repeated, as any of them may do the setting.
fn clock_setting() -> Result<()> {
    const ROUNDS: usize = 10;
    let program = Program::from_elf(SHIPPED_ELF)?;
    let three_cpus = Workload { cpus: 3, ..*workload("clocks")? };
    let mut sweep = Sweep::new(&config(3), &program, Box::leak(Box::new(three_cpus)));
    let address = program.code_of("supervisor::message::queue_message")?.start;
    // The first message is of the sync check.
    sweep.passes = 1;
    let mut survived = 0;
    for _ in 0..ROUNDS {
        survived += usize::from(strike(&mut sweep, address, &[Action::Clock(Clock::Slips)])?);
    }
    ensure!(survived > 0, "no trial has come to the message");
    Ok(())
}

/// IOS is lost when it has shown one of two channel reports, and a third comes before it goes on.
fn reports_in_order(harness: &mut Harness) -> Result<()> {
    let program = Program::from_elf(SHIPPED_ELF)?;
    let attach = |harness: &mut Harness, number: u16| {
        harness.machine.hercules(&format!("attach {number:04X} 3420 *")).map(drop)
    };
    harness.recover_only(CpuSet::NONE)?;
    harness.forget();
    // With both CPUs stopped, the two reports are taken together.
    harness.machine.stop_all()?;
    attach(harness, 0xF00)?;
    attach(harness, 0xF01)?;
    harness.set_breakpoint(program.code_of("supervisor::message::queue_message")?.start, 1)?;
    harness.order(0, "start")?;
    harness.order(1, "start")?;
    harness.expect("the second message", Harness::is_at_breakpoint)?;
    let victim = harness.remove_breakpoint()?.context("a CPU has just been seen there")?;
    harness.fail_at_breakpoint(victim, Fate::Gone)?;
    attach(harness, 0xF02)?;
    harness.recover_only(CpuSet::ALL)?;

    harness.expect("three reports", |harness| harness.said(Id::ChannelReport).count() == 3)?;
    // Each ends with the number of its subchannel, and those are given in rising order.
    let reports: Vec<_> = harness.said(Id::ChannelReport).collect();
    ensure!(reports.is_sorted_by(|a, b| a < b), "they have come as {reports:?}");
    Ok(())
}

/// A CPU fails between any two of the pages that a FREEMAIN frees.
fn freemain() -> Result<()> {
    const WORKLOAD: Workload = Workload {
        name: "freemain",
        cpus: 2,
        load: Load::Oracle(&["storage"]),
        reconfigures: false,
        steps: &[],
    };
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let mut sweep = Sweep::new(&config(2), &info.program, &WORKLOAD);
    let address = info.program.code_of("paging::frames::Pool::give")?.start;
    for passes in 0..10 {
        sweep.passes = passes;
        ensure!(strike(&mut sweep, address, &[Run])?, "no CPU has come to free a page");
    }
    Ok(())
}

/// The master task is lost when part of a range is offline, and meanwhile the jobs have grown to
/// need the rest. The command must then be refused, and leave all of the range online.
fn vary_storage(harness: &mut Harness) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let code = info.program.code_of("paging::vary::empty")?;
    let function = info.program.function_at(code.start).context("it is a function")?;
    let takes_the_lock = |&at: &u64| info.is_within(at, &["retry_with_pager", "obtain"]);
    let before_a_batch =
        info.program.instructions(function).find(takes_the_lock).context("it takes no lock")?;

    let ranges = harness.machine.online_storage()?;
    let range = ranges.last().context("no storage can be varied")?;
    jobs::start(&mut harness.machine, "ballast 2000")?;
    harness.machine.wait_for("2000 pages are in use")?;

    harness.recover_only(CpuSet::NONE)?;
    harness.set_breakpoint(before_a_batch, 1)?;
    harness.machine.send(&format!("V STOR({range}),OFFLINE"))?;
    harness.expect("the second batch", Harness::is_at_breakpoint)?;
    let victim = harness.remove_breakpoint()?.context("a CPU has just been seen there")?;
    harness.fail_at_breakpoint(victim, Fate::Gone)?;
    jobs::start(&mut harness.machine, "ballast 600")?;
    harness.machine.wait_for("600 pages are in use")?;

    harness.recover_only(CpuSet::ALL)?;
    harness.await_answers()?;
    ensure!(harness.said(Id::StorageNeeded).count() == 1, "the command has not been refused");
    let online = harness.machine.online_storage()?;
    ensure!(online == ranges, "{range} was to stay online, but only {online:?} has");
    Ok(())
}

/// The master task is lost after the restart key has ended the pause. One press must be enough.
fn quiesce(harness: &mut Harness) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let [before_the_answer, _] = *around(&info, MESSAGE).first().context("there is no CSST")?;
    let pauses = |harness: &Harness| {
        harness.machine.transcript().filter(|it| it.contains("in wait CCC")).count()
    };
    harness.recover_only(CpuSet::NONE)?;
    harness.machine.send("QUIESCE")?;
    harness.expect("both CPUs to pause", |harness| pauses(harness) == 2)?;
    harness.machine.await_stop(0)?;
    harness.set_breakpoint(before_the_answer, 0)?;
    harness.press_restart(0)?;
    harness.expect("the answer", Harness::is_at_breakpoint)?;
    let victim = harness.remove_breakpoint()?.context("a CPU has just been seen there")?;
    harness.fail_at_breakpoint(victim, Fate::Gone)?;
    harness.recover_only(CpuSet::ALL)?;
    harness.expect("the command's end", |harness| {
        harness.machine.unanswered().is_none() || pauses(harness) > 2
    })?;
    ensure!(pauses(harness) == 2, "the system has paused again");
    let said = [Id::Quiescing, Id::Resumed].map(|id| harness.said(id).count());
    ensure!(said == [1, 1], "its two messages have come {said:?} times");
    Ok(())
}
