//! What the journal job prints: rising numbers, of which none may come twice.

use crate::formats::{Fact, Message};
use crate::host::TemporaryFolder;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::mem;
use std::path::PathBuf;
use upper_logic::job::JobCard;

pub struct Printout {
    folder: TemporaryFolder,
    /// How much has been checked, and the last number in it.
    checked: u64,
    last: u64,
    /// How often the job has abended since then. Each time may have cost one line.
    abends: u64,
    /// The same for before then, if that has cost no line so far. A gap shows only with the line after
    /// it, so these may still account for one that lies just before the next line.
    earlier_abends: u64,
}

impl Printout {
    pub fn new() -> Result<Self> {
        let folder = TemporaryFolder::new()?;
        Ok(Self { folder, checked: 0, last: 0, abends: 0, earlier_abends: 0 })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("printer")
    }

    /// How many bytes have been printed.
    pub fn length(&self) -> u64 {
        self.path().metadata().map_or(0, |file| file.len())
    }

    /// Takes note of a message, if it tells of an abend of the job.
    pub fn hear(&mut self, message: &Message) {
        if matches!(message.fact(), Some(Fact::JobAbend { name, .. }) if is_journal(name)) {
            self.abends += 1;
        }
    }

    /// Checks the lines since the last call.
    pub fn check(&mut self) -> Result<()> {
        let mut abends = mem::take(&mut self.abends);
        let mut file = BufReader::new(File::open(self.path())?);
        let mut line = String::new();
        file.seek(SeekFrom::Start(self.checked))?;
        while file.read_line(&mut line)? > 0 && line.ends_with('\n') {
            let number: u64 =
                line.trim().parse().with_context(|| format!("the printer has printed {line:?}"))?;
            let earlier = mem::take(&mut self.earlier_abends);
            let missing = number.checked_sub(self.last + 1).filter(|&it| it <= earlier + abends);
            ensure!(missing.is_some(), "the printer has printed {number} after {}", self.last);
            abends -= missing.unwrap_or(0).saturating_sub(earlier);
            self.checked += line.len() as u64;
            self.last = number;
            line.clear();
        }
        self.earlier_abends += abends;
        Ok(())
    }
}

/// The journal is given no name, and no job that runs beside it lacks one.
pub fn is_journal(name: &str) -> bool {
    name == JobCard::DEFAULT.name.as_str()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    #[test]
    fn an_abend_excuses_a_gap_only_before_the_next_line() -> Result<()> {
        for (later, is_right) in [("3\n4\n", true), ("2\n4\n", false), ("4\n", false)] {
            let mut printout = Printout::new()?;
            fs::write(printout.path(), "1\n")?;
            printout.abends = 1;
            printout.check()?;
            fs::write(printout.path(), format!("1\n{later}"))?;
            assert_eq!(printout.check().is_ok(), is_right, "{later:?}");
        }
        Ok(())
    }
}
