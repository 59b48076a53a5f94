//! What the user is told of a job that has failed, or is stuck.

use crate::debugger::job::{Report, StoppedJob};
use crate::formats::job::ProgramFile;
use anyhow::Result;
use logic::abend::Abend;
use upper_logic::debug::Doing;

/// For each thread of `job` that has failed: the address where it has, and lines about it.
pub fn failures(mut job: StoppedJob, file: &ProgramFile) -> Result<Vec<(u64, Vec<String>)>> {
    let threads = job.threads()?;
    let cpus = usize::from(job.machine.config().cpus);
    let busy: Vec<_> =
        threads.iter().filter(|thread| thread.doing != Doing::Call).take(cpus).collect();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);

    let symbols = file.symbols();
    let has_symbols = symbols.is_some();
    let mut fetch = |address, length| job.fetch(address, length).unwrap_or_default();
    let mut report = Report::new(&threads, symbols, &mut fetch);
    let mut failures = Vec::new();
    for thread in threads.iter().filter(|thread| thread.doing == Doing::Failure) {
        let is_out_of_time = Abend(thread.abend) == Abend::OUT_OF_TIME;
        // Any thread that is running may be why the time has run out.
        let others = busy.iter().copied().filter(|&other| is_out_of_time && other != thread);
        let shown = [thread].into_iter().chain(others).filter(|_| has_symbols);
        let mut lines: Vec<_> = shown.flat_map(|thread| report.of(thread)).collect();
        if is_out_of_time && busy.len() > cores {
            lines.push(format!(
                "{} CPUs were busy, and the host has cores for {cores}. A spin lock then crawls, as its holder may have none; try --cpus {cores}",
                busy.len()
            ));
        }
        failures.push((thread.address(), lines));
    }
    Ok(failures)
}

/// Lines about every thread of `job`.
pub fn waits(mut job: StoppedJob, file: &ProgramFile) -> Result<Vec<String>> {
    let threads = job.threads()?;
    let mut fetch = |address, length| job.fetch(address, length).unwrap_or_default();
    Ok(Report::new(&threads, file.symbols(), &mut fetch).of_all())
}
