//! Resetting the machine, and loading a program into it.

use super::{Attempt, Controls, replies};
use crate::emulators::IplDevice;
use crate::host::temporary::{self, PlainFolder};
use anyhow::{Context, Result, bail};
use std::fs;
use std::path::PathBuf;

/// Files to be loaded straight into storage, as Linux is.
pub struct LoadList {
    path: PathBuf,
    _folder: PlainFolder,
}

impl LoadList {
    /// Each part has a name, its bytes and their address.
    pub fn new(parts: &[(&str, &[u8], u64)]) -> Result<Self> {
        let folder = PlainFolder::new()?;
        let mut list = String::new();
        for (name, bytes, address) in parts {
            fs::write(folder.path().join(name), bytes).with_context(temporary::cannot_write)?;
            list += &format!("{name} {address:#x}\n");
        }
        let path = folder.path().join("list.ins");
        fs::write(&path, list)?;
        Ok(Self { path, _folder: folder })
    }
}

impl Controls<'_> {
    /// A system reset. It is too soon until every CPU has stopped.
    pub fn reset(&mut self) -> Result<Attempt> {
        self.attempt("sysreset")
    }

    /// Gives the card reader what it must hold for an IPL from `device`. It is too soon while it is busy.
    pub fn prepare_reader_for_ipl(&mut self, device: IplDevice) -> Result<Attempt> {
        let cards = match device {
            IplDevice::Reader => {
                let deck = &self.emulator()?.deck;
                deck.rewind()?;
                deck.path()
            }
            // The new kernel must not find the rest of a job that the old one was reading.
            // Nor may the reader keep the jobs' file: the kernel could start on the next job
            // as soon as that is written there, and its devinit would then rewind it in mid-deck.
            IplDevice::Disk => "/dev/null".to_owned(),
        };
        // If the IPL needs a reader that has been detached, it will say so.
        self.attempt_if_attached(&format!("devinit 000c {cards} ebcdic eof"))
    }

    /// IPLs the selected CPU. It is too soon until every CPU has stopped.
    pub fn ipl(&mut self, device: IplDevice) -> Result<Attempt> {
        let log = self.ask(match device {
            IplDevice::Reader => "ipl 000c",
            IplDevice::Disk => "ipl 0110",
        })?;
        if came_too_soon(&log) {
            return Ok(Attempt::TooSoon);
        }
        check_ipl(&log)?;
        Ok(Attempt::Done)
    }

    /// Loads the files, and starts the selected CPU on them. Every CPU must have stopped.
    pub fn ipl_from_files(&mut self, list: &LoadList) -> Result<()> {
        check_ipl(&self.ask(&format!("ipl {}", list.path.display()))?)
    }
}

fn came_too_soon(log: &[String]) -> bool {
    log.iter().any(|line| replies::came_too_soon(line))
}

fn check_ipl(log: &[String]) -> Result<()> {
    match log.iter().find(|line| replies::is_error(line)) {
        Some(error) => bail!("the IPL failed: {error}"),
        None => Ok(()),
    }
}
