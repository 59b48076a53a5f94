//! What the journal job prints: rising numbers, of which none may come twice.

use crate::host::TemporaryFolder;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::path::PathBuf;

pub struct Printout {
    folder: TemporaryFolder,
    /// How much has been checked, and the last number in it.
    checked: u64,
    last: u64,
}

impl Printout {
    pub fn new() -> Result<Self> {
        let folder = TemporaryFolder::new()?;
        Ok(Self { folder, checked: 0, last: 0 })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("printer")
    }

    /// Checks the lines since the last call. Each of the job's `abends` may have cost one line.
    pub fn check(&mut self, mut abends: u64) -> Result<()> {
        let mut file = BufReader::new(File::open(self.path())?);
        let mut line = String::new();
        file.seek(SeekFrom::Start(self.checked))?;
        while file.read_line(&mut line)? > 0 && line.ends_with('\n') {
            let number: u64 =
                line.trim().parse().with_context(|| format!("the printer has printed {line:?}"))?;
            let missing = number.checked_sub(self.last + 1).filter(|&missing| missing <= abends);
            ensure!(missing.is_some(), "the printer has printed {number} after {}", self.last);
            abends -= missing.unwrap_or(0);
            self.checked += line.len() as u64;
            self.last = number;
            line.clear();
        }
        Ok(())
    }
}
