//! The few things that both emulators can do.

use crate::emulators::hercules::{self, Hercules};
use crate::emulators::qemu::Qemu;
use crate::emulators::{Config, Event};
use crate::formats::Image;
use anyhow::{Result, bail};
use std::process::ExitStatus;
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

pub enum Emulator {
    Hercules(Hercules),
    Qemu(Qemu),
}

impl Emulator {
    pub fn start(config: &Config, image: &Image) -> Result<Self> {
        match config.qemu {
            true => Qemu::start(config, image).map(Self::Qemu),
            false => {
                hercules::check_host(config)?;
                Hercules::start(config, image).map(Self::Hercules)
            }
        }
    }

    /// Everything but the methods below needs Hercules.
    pub fn hercules(&mut self) -> Result<&mut Hercules> {
        match self {
            Self::Hercules(hercules) => Ok(hercules),
            Self::Qemu(_) => bail!("that needs Hercules, and this machine is on QEMU"),
        }
    }

    pub fn pid(&self) -> u32 {
        match self {
            Self::Hercules(hercules) => hercules.pid(),
            Self::Qemu(qemu) => qemu.pid(),
        }
    }

    /// How it has ended, once [`Self::next_event`] has disconnected.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        match self {
            Self::Hercules(hercules) => hercules.exit_status(),
            Self::Qemu(qemu) => qemu.exit_status(),
        }
    }

    /// Disconnects if the emulator has ended unexpectedly.
    pub fn next_event(&mut self, timeout: Duration) -> Result<Event, RecvTimeoutError> {
        match self {
            Self::Hercules(hercules) => hercules.next_event(timeout),
            Self::Qemu(qemu) => qemu.next_event(timeout),
        }
    }

    pub fn send_to_kernel(&mut self, command: &str) -> Result<()> {
        match self {
            Self::Hercules(hercules) => hercules.send_to_kernel(command)?,
            Self::Qemu(qemu) => qemu.send_to_kernel(command),
        }
        Ok(())
    }
}
