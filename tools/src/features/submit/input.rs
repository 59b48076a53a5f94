//! A Linux program's input, which is the launcher's own, as it is.

use crate::host::temporary;
use anyhow::{Context, Result};
use logic::link::MOST_BYTES;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;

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

    /// The job's input from `offset` on, as much as is at hand and fits in a piece. That is nothing
    /// only at its end. It waits for standard input if it must.
    pub fn from(&mut self, offset: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; MOST_BYTES];
        if offset < self.length {
            let copy = self.copy.as_ref().context("a job has asked for its input twice")?;
            bytes.truncate((self.length - offset) as usize);
            copy.read_exact_at(&mut bytes, offset)?;
            return Ok(bytes);
        }
        let count = if self.has_ended { Ok(0) } else { io::stdin().read(&mut bytes) };
        bytes.truncate(count.context("cannot read standard input")?);
        if let Some(copy) = &mut self.copy {
            copy.write_all(&bytes).with_context(temporary::cannot_write)?;
        }
        self.length += bytes.len() as u64;
        self.has_ended = bytes.is_empty();
        Ok(bytes)
    }
}
