//! What a sweep has found so far. Kept in a file, it lets a sweep be stopped and resumed.
//!
//! The file is text, and only grows. Its first two lines give its version and what is swept. Then:
//!
//! ```text
//! traced WORKLOAD ADDRESS:STEP:TIMES ADDRESS:STEP:TIMES ...
//! trial WORKLOAD ADDRESS FATE ATTEMPT VERDICT
//! ```

use super::Verdict;
use super::report::Results;
use crate::features::stress::Fate;
use crate::host::in_use;
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::Path;

const FIRST_LINE: &str = "vs2mp-sweep 2";
/// Far more than a whole sweep writes.
const LARGEST_MB: u64 = 256;

/// The instructions that a workload executes.
pub type Traced = BTreeMap<u64, Busiest>;

/// The step that executes an instruction most often, and so is repeated for it.
#[derive(Clone, Copy)]
pub struct Busiest {
    pub step: usize,
    pub times: usize,
}

/// What tells one trial of a workload from another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attempt {
    pub address: u64,
    pub fate: Fate,
    /// How many the workload has made before, with that address and fate.
    pub number: usize,
}

#[derive(Default)]
pub struct Journal {
    file: Option<File>,
    /// By workload.
    pub traced: BTreeMap<String, Traced>,
    pub results: Results,
    /// For each workload, the trials that it has made, and whether a CPU came.
    made: BTreeMap<String, BTreeMap<Attempt, bool>>,
}

impl Journal {
    /// Opens or creates the file. One that exists must be of a sweep of the same `subject`.
    pub fn open(path: &Path, subject: &str) -> Result<Self> {
        let open = || {
            let file = File::options().read(true).append(true).create(true).open(path)?;
            let locked = in_use::once_free(|| Ok(file.try_lock()?));
            let is_taken = locked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
            ensure!(!is_taken, "another sweep is using it");
            ensure!(file.metadata()?.is_file(), "it is not a plain file");
            ensure!(file.metadata()?.len() >> 20 < LARGEST_MB, "it is over {LARGEST_MB} MB");
            Self::resume(file, subject)
        };
        open().with_context(|| format!("cannot keep the journal in {}", path.display()))
    }

    fn resume(mut file: File, subject: &str) -> Result<Self> {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        if bytes.is_empty() {
            bytes = format!("{FIRST_LINE}\n{subject}\n").into_bytes();
            file.write_all(&bytes)?;
        }
        // A sweep that was killed may have left half a line.
        bytes.truncate(bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
        let text = String::from_utf8_lossy(&bytes);
        let mut lines = text.lines();
        ensure!(lines.next() == Some(FIRST_LINE), "it does not begin '{FIRST_LINE}'");
        let earlier = lines.next().unwrap_or_default();
        ensure!(earlier == subject, "it is of {earlier}, and this is {subject}; name another file");

        let mut journal = Self::default();
        for (line, number) in lines.zip(3..) {
            journal.take_in(line).with_context(|| format!("line {number} is damaged"))?;
        }
        file.set_len(bytes.len() as u64)?;
        Ok(Self { file: Some(file), ..journal })
    }

    fn take_in(&mut self, line: &str) -> Option<()> {
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let (kind, rest) = line.split_once(' ')?;
        let (workload, rest) = rest.split_once(' ')?;
        if kind == "traced" {
            let mut traced = Traced::new();
            for item in rest.split_whitespace() {
                let &[address, step, times] = &*item.split(':').collect::<Vec<_>>() else {
                    return None;
                };
                let busiest = Busiest { step: step.parse().ok()?, times: times.parse().ok()? };
                traced.insert(hex(address)?, busiest);
            }
            self.traced.insert(workload.into(), traced);
            return Some(());
        }
        let ("trial", &[address, fate, number, verdict]) =
            (kind, &*rest.splitn(4, ' ').collect::<Vec<_>>())
        else {
            return None;
        };
        let (address, fate) = (hex(address)?, Fate::from_str(fate, false).ok()?);
        let attempt = Attempt { address, fate, number: number.parse().ok()? };
        let verdict = Verdict::parse(verdict)?;
        let has_come = verdict != Verdict::NotReached;
        self.made.entry(workload.into()).or_default().insert(attempt, has_come);
        if has_come {
            self.results.entry((address, fate)).or_default().push(verdict);
        }
        Some(())
    }

    fn add(&mut self, line: String) -> Result<()> {
        let line = line.replace(['\n', '\r'], " ");
        self.take_in(&line).expect("the journal can read its own lines");
        let Some(file) = &mut self.file else { return Ok(()) };
        file.write_all((line + "\n").as_bytes()).context("cannot write the journal")
    }

    pub fn add_traced(&mut self, workload: &str, traced: &Traced) -> Result<()> {
        let item = |(at, it): (&u64, &Busiest)| format!("{at:X}:{}:{}", it.step, it.times);
        let items: Vec<_> = traced.iter().map(item).collect();
        self.add(format!("traced {workload} {}", items.join(" ")))
    }

    pub fn add_trial(&mut self, workload: &str, attempt: Attempt, how: &Verdict) -> Result<()> {
        let Attempt { address, fate, number } = attempt;
        self.add(format!("trial {workload} {address:X} {fate} {number} {how}"))
    }

    /// Whether a CPU came in this trial, if it has been made.
    pub fn has_come(&self, workload: &str, attempt: Attempt) -> Option<bool> {
        self.made.get(workload)?.get(&attempt).copied()
    }

    /// How many CPUs have met `fate` at `address`, under all the workloads.
    pub fn arrivals(&self, address: u64, fate: Fate) -> usize {
        self.results.get(&(address, fate)).map_or(0, Vec::len)
    }
}
