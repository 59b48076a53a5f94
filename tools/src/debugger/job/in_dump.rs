//! The threads of each job, as a copy of the machine's storage shows them.
//!
//! A task that waits has left its registers in a snapshot. For one that is running, that is out of date.

use super::Report;
use crate::debugger::debuginfo::{Kernel, name, number};
use crate::formats::job::ProgramFile;
use anyhow::Result;
use serde_json::Value;
use std::collections::HashMap;
use std::path::PathBuf;
use upper_logic::debug::{Identity, Thread};

const PAGE: u64 = 4096;
const SEGMENT: u64 = 1 << 20;
/// The dispatcher's number for the state of a unit that waits.
const WAITING: u64 = 2;

/// Lines for every job. `programs` has the files that the launcher has made decks of, by job.
pub fn report_jobs(kernel: Kernel, programs: &HashMap<String, PathBuf>) -> Result<Vec<String>> {
    // The core has no jobs.
    let Ok(jobs) = kernel.any_variable("vs2mp_jobs::table::JOBS") else { return Ok(Vec::new()) };
    let segment_tables = kernel.any_variable("vs2mp_paging::tables::SEGMENT_TABLES")?;
    let mut lines = Vec::new();
    for (index, job) in jobs.as_array().into_iter().flatten().enumerate() {
        if number(&job["id"]) == 0 {
            continue;
        }
        let id = format!("J{:07}", number(&job["id"]));
        let (threads, others) = threads_of(kernel, &id, job["is_linux"] != 0)?;
        let file = programs.get(&id).map(|path| ProgramFile::read(path)).unwrap_or_default();
        let segments = number(&segment_tables[index]);
        let mut fetch = |address, length: usize| {
            let bytes = translate(kernel, segments, address)
                .map_or(&[][..], |real| kernel.storage.at(real));
            bytes[..length.min(bytes.len())].to_vec()
        };
        lines.push(format!(
            "{id} has {} threads, of which {others} do not wait in the kernel",
            threads.len() + others
        ));
        let report = Report::new(&threads, file.symbols(), &mut fetch).of_all();
        lines.extend(report.iter().map(|line| format!("  {line}")));
    }
    Ok(lines)
}

/// The threads of job `id` that wait in a call, and how many others it has.
fn threads_of(kernel: Kernel, id: &str, is_linux: bool) -> Result<(Vec<Thread>, usize)> {
    let queues = &kernel.variable("dispatch::DISP")?["data"];
    let mut threads = Vec::new();
    let mut others = 0;
    for (unit, entry) in (0..).zip(queues["units"].as_array().into_iter().flatten()) {
        let job = name(&queues["spaces"][number(&entry["space"]) as usize]["job"]);
        // The state of a free slot is 0, and that of a task that has ended is 3.
        if job != id || matches!(number(&entry["state"]), 0 | 3) {
            continue;
        }
        let record =
            kernel.entry("vs2mp_jobs::record::RECORDS", "vs2mp_jobs::record::TaskRecord", unit)?;
        let snapshots = record["saved"]["snapshots"].as_array().into_iter().flatten();
        let snapshot = snapshots.max_by_key(|snapshot| number(&snapshot["checkpoint"]));
        // The short form of WAIT leaves no snapshot, and awaits something else.
        let is_at_rest = number(&entry["state"]) == WAITING && entry["awaits"] == "Notification";
        let Some(snapshot) = snapshot.filter(|_| is_at_rest) else {
            others += 1;
            continue;
        };
        let context = &snapshot["place"]["context"];
        let mut thread = Thread {
            unit,
            psw: [0, number(&context["psw"]["address"])],
            general: std::array::from_fn(|n| number(&context["registers"][n])),
            floating: std::array::from_fn(|n| number(&snapshot["float"]["vectors"][n][0])),
            identity: Identity { id: unit + 1, ..Identity::default() },
            ..Thread::default()
        };
        if is_linux {
            thread.identity = identity(&kernel.entry(
                "vs2mp_linux::threads::THREADS",
                "vs2mp_linux::threads::Thread",
                unit,
            )?);
        }
        threads.push(thread);
    }
    threads.sort_by_key(|thread| thread.identity.id);
    Ok((threads, others))
}

fn identity(thread: &Value) -> Identity {
    // Each of these words has its present value, and the one that the checkpoint has.
    let present = |word: &Value| number(&word["now"]);
    let name =
        u128::from(present(&thread["name"][0])) << 64 | u128::from(present(&thread["name"][1]));
    let futex = present(&thread["wait"]["word"]) as u32;
    let waits = present(&thread["wait"]["ticket"]) != 0 && futex.is_multiple_of(4);
    Identity {
        id: present(&thread["tid"]) as u32,
        name: name.to_be_bytes(),
        awaited: if waits { futex.into() } else { 0 },
        end_word: present(&thread["clear_at_end"]),
    }
}

/// The real address of `address`, in the space that has these `segments`, if its page is in storage.
fn translate(kernel: Kernel, segments: u64, address: u64) -> Option<u64> {
    const SEGMENT_INVALID: u64 = 0x20;
    const PAGE_INVALID: u64 = 0x400;
    let segment = Some(address / SEGMENT).filter(|&segment| segment < 512 && segments != 0)?;
    let table =
        kernel.storage.word(segments + 8 * segment).filter(|it| it & SEGMENT_INVALID == 0)?;
    let entry = kernel.storage.word(table + 8 * (address % SEGMENT / PAGE))?;
    (entry & PAGE_INVALID == 0).then_some(entry - entry % PAGE + address % PAGE)
}
