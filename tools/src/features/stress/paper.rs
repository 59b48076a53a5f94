//! What the journal job prints: rising numbers, of which none may come twice.

use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::path::PathBuf;

pub struct Paper {
    folder: crate::host::TemporaryFolder,
    /// How much has been checked, and the last number in it.
    checked: u64,
    last: u64,
}

impl Paper {
    pub fn new() -> Result<Self> {
        let folder = crate::host::TemporaryFolder::new()?;
        Ok(Self { folder, checked: 0, last: 0 })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("printer")
    }

    /// Checks the lines since the last call. A job that abends may lose one, so `abends` may be missing.
    pub fn check(&mut self, mut abends: u64) -> Result<()> {
        let (mut file, mut line) = (BufReader::new(File::open(self.path())?), String::new());
        file.seek(SeekFrom::Start(self.checked))?;
        while file.read_line(&mut line)? > 0 && line.ends_with('\n') {
            let number: u64 =
                line.trim().parse().with_context(|| format!("the printer has printed {line:?}"))?;
            let missing = number.checked_sub(self.last + 1).filter(|&missing| missing <= abends);
            ensure!(missing.is_some(), "the printer has printed {number} after {}", self.last);
            abends -= missing.unwrap_or(0);
            (self.checked, self.last) = (self.checked + line.len() as u64, number);
            line.clear();
        }
        Ok(())
    }
}
