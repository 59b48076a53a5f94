//! The kernel keeps only the storage that it is using, and jobs have the rest.

use crate::jobs::{ends, has_ended, nothing_is_left, start, start_with};
use crate::support::{config, eventually, expect, machine_test, verify};
use anyhow::{Context, Result, anyhow, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use logic::message::ReturnCode::Ok as Done;
use vs2mp::formats::carried::BENCH_JOB;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Machine};

pub fn tests() -> Vec<Trial> {
    let of = |storage| Config { storage, ..config(2) };
    vec![
        machine_test("storage::an_idle_kernel_keeps_under_4_mb_of_64", of(64), |machine| {
            let kept = figure(machine, "kernel ")?;
            ensure!(kept <= 4096, "it keeps {kept}K");
            Ok(())
        }),
        machine_test("storage::jobs_have_384_frames_in_4_mb", of(4), |machine| {
            let frames = figure(machine, "frames in use: 0 of ")?;
            ensure!(frames >= 384, "they have {frames}");
            Ok(())
        }),
        machine_test("storage::stacks_are_taken_from_a_job_and_returned", of(8), stacks),
        machine_test("storage::the_trace_table_and_real_area_are_taken_from_a_job", of(40), areas),
        machine_test(
            "storage::a_greedy_job_leaves_room_for_others",
            Config { paging: 0, ..of(8) },
            greedy_job,
        ),
        machine_test("storage::ten_large_jobs_do_not_thrash", of(4), ten_large_jobs),
        machine_test("storage::nor_do_ten_that_grow_together", of(4), ten_growing_jobs),
    ]
}

/// The number that follows `label` in the display of storage.
fn figure(machine: &mut Machine, label: &str) -> Result<usize> {
    let answer = machine.command("D M=STOR")?;
    let (_, rest) = answer
        .texts(Id::Machine)
        .find_map(|line| line.split_once(label))
        .with_context(|| format!("D M does not say '{label}'"))?;
    Ok(rest.split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default().parse()?)
}

/// Starts a job that has something in every frame.
fn fill_storage(machine: &mut Machine) -> Result<String> {
    let frames = figure(machine, "frames in use: 0 of ")?;
    let job = start(machine, &format!("trial fill {:X}", frames + 100))?;
    machine.wait_for("filled; check?")?;
    Ok(job)
}

fn has_kept_its_pages(machine: &mut Machine, job: &str) -> Result<()> {
    verify(machine)?;
    machine.send("R 0,yes")?;
    has_ended(machine, job, "RC=0")?;
    machine.answer()?;
    nothing_is_left(machine)
}

fn stacks(machine: &mut Machine) -> Result<()> {
    let idle = figure(machine, "kernel ")?;
    let filler = fill_storage(machine)?;

    // A machine of 8 MB has 137 tasks, and a job may have half.
    let job = start(machine, "trial attach-all")?;
    machine.wait_for("TRIAL: 67 subtasks")?;
    let busy = figure(machine, "kernel ")?;
    ensure!(busy > idle + 60 * 20, "the kernel has grown only from {idle}K to {busy}K");

    expect(machine, &format!("C {job}"), Done, "ABEND=222")?;
    // Each has 24K. The kernel keeps four as spares, and all the control blocks.
    eventually("the stacks to be returned", machine.config().patience(), || {
        figure(machine, "kernel ").is_ok_and(|now| now <= busy - (67 - 4) * 24)
    })?;
    has_kept_its_pages(machine, &filler)
}

/// With no paging volume, GETMAIN and the stacks draw on the same frames.
fn greedy_job(machine: &mut Machine) -> Result<()> {
    let job = start(machine, "trial attach-all 1")?;
    machine.wait_for(" subtasks")?;
    expect(machine, "S LEDGER", Done, "LEDGER is started")?;
    // It ends only when each teller has made a transfer, so by then they all have their stacks.
    expect(machine, "VERIFY", Done, "VERIFY OK")?;
    ends(machine, "trial exit", "RC=0")?;
    expect(machine, &format!("C {job}"), Done, "ABEND=222").map(drop)
}

fn areas(machine: &mut Machine) -> Result<()> {
    let idle = figure(machine, "kernel ")?;
    let filler = fill_storage(machine)?;

    expect(machine, "SET TRACE=ON", Done, "is on")?;
    let tracing = figure(machine, "kernel ")?;
    ensure!(tracing > idle + 2000, "the kernel has grown only from {idle}K to {tracing}K");
    ends(machine, "pipeline", "RC=0")?;
    expect(machine, "SET TRACE=OFF", Done, "is off")?;

    let real = JobOptions { real: true, ..JobOptions::default() };
    let job = start_with(machine, "philosophers", real)?;
    has_ended(machine, &job, "RC=0")?;
    has_kept_its_pages(machine, &filler)
}

/// Each is still small at its first page fault, so that several are swapped in together.
fn ten_growing_jobs(machine: &mut Machine) -> Result<()> {
    const JOBS: usize = 10;
    const PAGES: usize = 256;
    let arguments = vec!["pages".to_owned(), "20000".to_owned()];
    let deck = JobOptions { arguments, time: 0, ..JobOptions::default() }.deck(BENCH_JOB)?;
    for _ in 0..JOBS {
        machine.submit(&deck)?.map_err(|why| anyhow!("{why}"))?;
    }
    for _ in 0..JOBS {
        let message = machine.wait_for("VMP085I")?;
        ensure!(message.text.ends_with("RC=0"), "{message}");
    }
    let read = figure(machine, "pages in: ")?;
    ensure!(read < 20 * JOBS * PAGES, "{read} pages were read");
    nothing_is_left(machine)
}

/// Storage holds one of them at a time. If they thrash, nearly every touch reads a page.
fn ten_large_jobs(machine: &mut Machine) -> Result<()> {
    const JOBS: usize = 10;
    const PAGES: usize = 256;
    const ROUNDS: usize = 4000;
    let gate = start(machine, "trial hold 1")?;
    machine.wait_for("TRIAL: held")?;
    for _ in 0..JOBS {
        let job = start(machine, &format!("trial circle {PAGES:X} {ROUNDS:X}"))?;
        machine.wait_for(&format!("{job} TRIAL: ready"))?;
    }
    machine.send(&format!("C {gate}"))?;
    for _ in 0..=JOBS {
        let message = machine.wait_for("VMP085I")?;
        ensure!(message.text.ends_with("RC=0") || message.text.starts_with(&gate), "{message}");
    }
    machine.answer()?;
    let read = figure(machine, "pages in: ")?;
    ensure!(read < JOBS * PAGES * ROUNDS / 100, "{read} pages were read");
    nothing_is_left(machine)
}
