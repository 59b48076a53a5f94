//! What a sweep has found so far. Kept in a file, it lets a sweep be stopped and resumed.
//!
//! The file is text, and only grows. Its first two lines give its version and what is swept. Then:
//!
//! ```text
//! traced WORKLOAD ADDRESS:STEP ADDRESS:STEP ...
//! trial WORKLOAD ADDRESS FATE VERDICT
//! ```

use super::Verdict;
use super::report::Results;
use crate::features::stress::Fate;
use crate::host::in_use;
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::Path;

const FIRST_LINE: &str = "vs2mp-sweep 1";
/// Far more than a whole sweep writes.
const LARGEST_MB: u64 = 256;

/// The instructions that a workload executes, each with the number of the step to repeat for it.
pub type Traced = BTreeMap<u64, usize>;

#[derive(Default)]
pub struct Journal {
    file: Option<File>,
    /// By workload.
    pub traced: BTreeMap<String, Traced>,
    pub results: Results,
    /// Each trial that has been made, with its workload, whether or not a CPU came.
    made: BTreeSet<(String, u64, Fate)>,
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
            for pair in rest.split_whitespace() {
                let (address, step) = pair.split_once(':')?;
                traced.insert(hex(address)?, step.parse().ok()?);
            }
            self.traced.insert(workload.into(), traced);
            return Some(());
        }
        let ("trial", &[address, fate, verdict]) =
            (kind, &*rest.splitn(3, ' ').collect::<Vec<_>>())
        else {
            return None;
        };
        let (address, fate) = (hex(address)?, Fate::from_str(fate, false).ok()?);
        let verdict = Verdict::parse(verdict)?;
        self.made.insert((workload.into(), address, fate));
        // A later workload's success does not undo an earlier one's failure.
        let earlier = self.results.get(&(address, fate));
        if verdict != Verdict::NotReached && earlier.is_none_or(|it| *it == Verdict::Survived) {
            self.results.insert((address, fate), verdict);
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
        let pairs: Vec<_> = traced.iter().map(|(at, step)| format!("{at:X}:{step}")).collect();
        self.add(format!("traced {workload} {}", pairs.join(" ")))
    }

    pub fn add_trial(&mut self, workload: &str, at: u64, fate: Fate, how: &Verdict) -> Result<()> {
        self.add(format!("trial {workload} {at:X} {fate} {how}"))
    }

    /// Whether there is nothing to be learnt by this trial: it has been made, or another workload's has.
    pub fn has_settled(&self, workload: &str, address: u64, fate: Fate) -> bool {
        self.results.contains_key(&(address, fate))
            || self.made.contains(&(workload.into(), address, fate))
    }
}
