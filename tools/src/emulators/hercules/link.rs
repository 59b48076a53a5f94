//! The two devices of the [link](upper_logic::link), and the pipes behind them.

use crate::host::temporary::NamelessFile;
use anyhow::{Context, Result};
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::OwnedFd;
use upper_logic::link::{PUNCH, READER};

/// The launcher's ends of the pipes.
pub struct LinkPipes {
    pub to_reader: PipeWriter,
    pub from_punch: PipeReader,
}

/// The emulator's ends. The launcher closes its copies once the emulator has started.
pub struct LinkDevices {
    pub reader: NamelessFile,
    pub punch: NamelessFile,
}

pub fn open() -> Result<(LinkPipes, LinkDevices)> {
    let (reader, to_reader) = io::pipe().context("cannot make a pipe")?;
    let (from_punch, punch) = io::pipe().context("cannot make a pipe")?;
    let file = |end: OwnedFd| NamelessFile(end.into());
    let devices = LinkDevices { reader: file(reader.into()), punch: file(punch.into()) };
    Ok((LinkPipes { to_reader, from_punch }, devices))
}

impl LinkDevices {
    /// As lines of a configuration file. "ebcdic" has Hercules leave the bytes as they are.
    pub fn statements(&self) -> String {
        let (reader, punch) = (self.reader.path(), self.punch.path());
        format!("{READER:04X} 3505 {reader} ebcdic\n{PUNCH:04X} 3525 {punch} ebcdic\n")
    }
}
