//! The server of the disk that the systems of a complex share.
//! It is for a private network, so the ports are fixed.

use super::{launch, relay, replies};
use crate::emulators::{Config, Event};
use crate::host::Deadline;
use crate::host::process::{Process, describe_end};
use crate::host::temporary::NamelessFile;
use anyhow::{Context, Result, bail};
use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};

pub const SERVER_PORT: u16 = 3990;
const RELAY_PORT: u16 = 3991;

/// The shared disk, as a system is configured with it.
pub fn client() -> (u16, String) {
    (0x140, format!("3390 127.0.0.1:{RELAY_PORT}:0140"))
}

/// An emulator that has the disk and runs no program.
pub struct Server {
    process: Process,
    events: Receiver<Event>,
}

impl Server {
    pub fn start(config: &Config, disk: File) -> Result<Self> {
        let disk = NamelessFile(disk);
        let statements = format!(
            "ARCHMODE z/Arch\nMAINSIZE 2\nNUMCPU 1\nDIAG8CMD disable\nSHCMDOPT disable nodiag8\nSHRDPORT {SERVER_PORT}\n0140 3390 {}\n",
            disk.path()
        );
        let (mut process, events) =
            launch::start(config, &NamelessFile::new(statements.as_bytes())?, &[&disk])?;
        let deadline = Deadline::new(config.patience());
        loop {
            match events.recv_timeout(deadline.next_wait()) {
                Ok(Event::Emulator(line)) if replies::has_started(&line) => break,
                Ok(_) => {}
                Err(RecvTimeoutError::Timeout) if !deadline.has_run_out() => {}
                Err(RecvTimeoutError::Timeout) => {
                    bail!(config.timeout_of("the disk server to start"))
                }
                Err(RecvTimeoutError::Disconnected) => {
                    bail!("the disk server did not start: {}", describe_end(process.exit_status()))
                }
            }
        }
        // The relay outlasts its server, and serves the next one in this process.
        static RELAY: std::sync::Once = std::sync::Once::new();
        let mut listening = Ok(());
        RELAY.call_once(|| {
            listening = TcpListener::bind((Ipv4Addr::LOCALHOST, RELAY_PORT)).map(relay::serve)
        });
        listening.context("cannot start the disk's relay")?;
        Ok(Self { process, events })
    }

    /// Lets a system keep the disk for as long as it likes. One that is being traced is too slow
    /// to finish any round within the usual limit.
    pub(crate) fn lift_the_limit(&self) {
        relay::HAS_LIMIT.store(false, Relaxed);
    }

    /// It is an error if the server has ended.
    pub fn check(&mut self) -> Result<()> {
        loop {
            match self.events.try_recv() {
                Ok(_) => {}
                Err(TryRecvError::Empty) => return Ok(()),
                Err(TryRecvError::Disconnected) => {
                    let how = describe_end(self.process.exit_status());
                    bail!("the disk server has ended: {how}; the spool is kept, for a warm start")
                }
            }
        }
    }
}
