//! All that depends on QEMU.
//!
//! It has no monitor here, so it takes no commands: it boots when it starts, and ends
//! when every CPU is stopped or in a disabled wait. Another IPL is another process.

mod launch;
mod output;

use crate::emulators::{Config, Event, IplDevice};
use crate::formats::Image;
use crate::host::process::Process;
use crate::host::temporary::NamelessFile;
use anyhow::{Result, ensure};
use logic::wait::WaitCode;
use std::process::ExitStatus;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{mem, thread};

/// QEMU 10 loads its firmware this many megabytes below the end of storage, and QEMU 7.2 two.
/// That must be above the kernel's image.
const FIRMWARE: u32 = 3;
/// QEMU stores an empty string here, in any flat image.
const COMMAND_LINE: usize = 0x1_0480;

pub struct Qemu {
    config: Config,
    image: NamelessFile,
    process: Process,
    events: Receiver<Event>,
    /// The boot that it did by itself has yet to be counted as an IPL.
    is_fresh: bool,
    /// The kernel has stopped for good, which is why the process has ended.
    is_in_wait: bool,
}

impl Qemu {
    pub fn start(config: &Config, image: &Image) -> Result<Self> {
        ensure!(
            image.flat().get(COMMAND_LINE).is_none_or(|&byte| byte == 0),
            "QEMU would clear the kernel's byte at {COMMAND_LINE:#x}, where Linux has its command line"
        );
        let needed = image.flat().len().div_ceil(1 << 20) + FIRMWARE as usize;
        ensure!(
            needed <= config.storage as usize,
            "the kernel and QEMU's firmware take {needed} MB, and storage is {} MB",
            config.storage
        );
        let image = NamelessFile::new(image.flat())?;
        let (process, events) = launch::start(config, &image)?;
        let config = config.clone();
        Ok(Self { config, image, process, events, is_fresh: true, is_in_wait: false })
    }

    pub fn ipl(&mut self, cpu: u16) -> Result<()> {
        check(&Config { ipl_cpu: cpu, ..self.config.clone() })?;
        if !mem::take(&mut self.is_fresh) {
            self.image.rewind()?;
            (self.process, self.events) = launch::start(&self.config, &self.image)?;
            self.is_in_wait = false;
        }
        Ok(())
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.exit_status()
    }

    /// After a wait code the machine is only silent, as it is on Hercules.
    pub fn next_event(&mut self, timeout: Duration) -> Result<Event, RecvTimeoutError> {
        if self.is_in_wait {
            thread::sleep(timeout);
            return Err(RecvTimeoutError::Timeout);
        }
        let event = self.events.recv_timeout(timeout)?;
        if let Event::Wait { address, .. } = event {
            self.is_in_wait = WaitCode::from_address(address).is_some_and(WaitCode::ends_system);
        }
        Ok(event)
    }

    /// Types a line on the SCLP console.
    pub fn send_to_kernel(&mut self, command: &str) {
        self.process.send(&command.trim().replace('\t', " "));
    }
}

/// Refuses a machine that only Hercules can make.
pub fn check(config: &Config) -> Result<()> {
    for (what, is_wanted) in [
        ("--disk", !config.disks.is_empty()),
        ("--printer", config.printer.is_some()),
        ("--tn3270", config.tn3270.is_some()),
        ("--ipl-from disk", config.ipl_from == IplDevice::Disk),
        ("an IPL from any CPU but 0", config.ipl_cpu != 0),
    ] {
        if is_wanted {
            config.require_hercules(what)?;
        }
    }
    ensure!(
        config.storage > FIRMWARE,
        "{} MB is too little storage: QEMU's firmware takes up to {FIRMWARE} MB, and the kernel needs at least 4",
        config.storage
    );
    Ok(())
}
