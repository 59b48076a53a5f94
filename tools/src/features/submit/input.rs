//! A Linux program's input, which is the launcher's own, as it is.

use crate::host::temporary;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use upper_logic::link::MOST_BYTES;

/// What one job has been given of standard input.
pub struct Input {
    /// How many bytes that is.
    length: u64,
    /// A copy of them, if the job may be run again and ask for them once more.
    copy: Option<File>,
    has_ended: bool,
}

impl Input {
    pub fn new(may_restart: bool) -> Result<Self> {
        let copy = may_restart.then(tempfile::tempfile).transpose();
        Ok(Self { length: 0, copy: copy.with_context(temporary::cannot_write)?, has_ended: false })
    }

    /// A piece of what the job has been given before, from `offset` on. It is empty at the end of the
    /// input, and `None` if more has to be read.
    pub fn again(&self, offset: u64) -> Result<Option<Vec<u8>>> {
        if offset == self.length {
            return Ok(self.has_ended.then(Vec::new));
        }
        let copy = self.copy.as_ref().context("a job has asked for its input twice")?;
        let mut bytes = vec![0; MOST_BYTES.min((self.length - offset) as usize)];
        copy.read_exact_at(&mut bytes, offset)?;
        Ok(Some(bytes))
    }

    /// Notes that the job is given `bytes`, which have just been read.
    pub fn add(&mut self, bytes: &[u8]) -> Result<()> {
        if let Some(copy) = &mut self.copy {
            copy.write_all(bytes).with_context(temporary::cannot_write)?;
        }
        self.length += bytes.len() as u64;
        self.has_ended = bytes.is_empty();
        Ok(())
    }
}

/// Waits for standard input, and gives as much as is at hand and fits in a piece. That is nothing only at its end.
pub fn read() -> Result<Vec<u8>> {
    let mut bytes = vec![0; MOST_BYTES];
    let count = io::stdin().read(&mut bytes).context("cannot read standard input")?;
    bytes.truncate(count);
    Ok(bytes)
}
