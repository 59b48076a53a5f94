//! All that depends on Hercules, and on whether it is 3.13 or Hyperion 4.x.
//!
//! [`Hercules`] is the process and its files. [`Controls`] has a method for each command that the
//! launcher gives it. No command's text, and no reading of a reply, is outside this folder.

mod clock;
mod configuration;
mod controls;
mod devices;
mod launch;
mod link;
mod log;
mod refusal;
mod relay;
mod replies;
mod shared;
mod syntax;
mod writes;

pub use controls::{AdapterStep, Attempt, Controls, LoadList, Owner};
pub use controls::{CpuEffect, effect_on_cpus};
pub use controls::{hung_removing_a_cpu, is_unresponsive, most_adapter_ends};
pub use launch::check_host;
pub use link::{FromPunch, LinkPipes, ToReader};
pub use refusal::has_dropped_sclp_line;
pub use replies::{check_stopped_cpu, in_hex, operands, reset_cpu};
pub use replies::{disassembly, is_check_stop, is_error, is_routine, traced_instructions};
pub use replies::{lone_cpus_instruction, lone_cpus_psw};
pub use shared::Server;
pub use syntax::{Meaning, check_kernel_command, meaning_of};
pub use writes::{lost_on_disk, refused_to_printer};

use crate::emulators::{Config, Event};
use crate::formats::Image;
use crate::host::process::Process;
use crate::host::temporary::{NamelessFile, PlainFolder};
use anyhow::{Result, ensure};
use clock::ClockWatch;
use devices::Devices;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;
use upper_logic::link::Carries;

/// Well within the emulator's input buffer.
const MAX_COMMAND: usize = 255;
/// How the comment begins that follows each command.
const MARK: &str = "* vs2mp: command";

pub struct Hercules {
    process: Process,
    /// Disconnects when the emulator ends.
    events: Receiver<Event>,
    /// The two files that the card reader is given: the kernel, and the latest job.
    deck: NamelessFile,
    job: NamelessFile,
    devices: Devices,
    /// The launcher's end of the link, if there is one, until it is taken.
    pub link: Option<LinkPipes>,
    clock: ClockWatch,
    /// Made when it is first needed.
    folder: Option<PlainFolder>,
    /// How many commands have been sent.
    marks: u64,
    /// `None` until Hercules has been asked.
    is_hyperion: Option<bool>,
    /// How many devices have been detached, and how many of their subchannels have been filled again.
    detached: u16,
    plugged: u16,
}

impl Hercules {
    pub fn start(config: &Config, image: &Image) -> Result<Self> {
        let deck = NamelessFile::new(&image.deck())?;
        let job = NamelessFile::new(&[])?;
        let devices = Devices::open(config, image)?;
        let (link, link_devices) =
            (config.link != Carries::Nothing).then(link::open).transpose()?.unzip();
        let mut more = devices.statements();
        more.extend(link_devices.iter().map(|it| it.statements()));
        let statements = configuration::text(config, &deck.path(), &more);
        let statements = NamelessFile::new(statements.as_bytes())?;
        let mut files: Vec<_> = [&deck, &job].into_iter().chain(&devices.files).collect();
        files.extend(link_devices.iter().flat_map(|it| [&it.reader, &it.punch]));
        let clock = ClockWatch::new();
        let (process, events) = launch::start(config, &statements, &files)?;
        Ok(Self {
            process,
            events,
            deck,
            job,
            devices,
            link,
            clock,
            folder: None,
            marks: 0,
            is_hyperion: None,
            detached: 0,
            plugged: 0,
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.exit_status()
    }

    pub fn switch_off(&mut self) {
        self.process.kill();
    }

    /// A folder in which Hercules can be told to make files.
    fn folder(&mut self) -> Result<PathBuf> {
        let folder = self.folder.take().map_or_else(PlainFolder::new, Ok)?;
        Ok(self.folder.insert(folder).path().to_owned())
    }

    pub fn next_event(&mut self, timeout: Duration) -> Result<Event, RecvTimeoutError> {
        if let Some(command) = self.clock.remedy() {
            self.process.send(&command);
        }
        self.events.recv_timeout(timeout)
    }

    /// Types a line on the SCLP console. The 3215 would do, but Hercules
    /// drops its attention interruption if the device is busy writing.
    pub fn send_to_kernel(&mut self, command: &str) -> Result<()> {
        self.process.send(&syntax::sclp_line(command)?);
        Ok(())
    }

    /// Sends a Hercules command, and returns the text that ends the log line
    /// that shows it is done. Hercules has no prompt, but it takes commands in
    /// order and echoes comments.
    fn send(&mut self, command: &str) -> Result<String> {
        ensure!(
            (1..=MAX_COMMAND).contains(&command.trim().len())
                && command.bytes().all(|byte| matches!(byte, b' '..=b'~')),
            "a Hercules command is 1 to {MAX_COMMAND} printable ASCII characters"
        );
        self.clock.note(command);
        self.marks += 1;
        let mark = format!("{MARK} {} is done", self.marks);
        self.process.send(&format!("{}\n{mark}", command.trim()));
        Ok(mark)
    }
}

/// Whether this line of the log shows that Hercules has finished a command.
pub fn ends_a_command(line: &str) -> bool {
    line.contains(MARK)
}
