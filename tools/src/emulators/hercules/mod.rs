//! All that depends on Hercules, and on whether it is 3.13 or Hyperion 4.x.

mod clock;
mod configuration;
pub mod debug;
mod devices;
mod launch;
mod log;
pub mod shared;
pub mod writes;

use crate::emulators::{Config, Event, IplDevice};
use crate::formats::Image;
use crate::host::process::Process;
use crate::host::temporary::{NamelessFile, PlainFolder};
use anyhow::{Context, Result, ensure};
use clock::ClockWatch;
use devices::Devices;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

/// Well within the emulator's input buffer.
const MAX_COMMAND: usize = 255;
/// Hercules silently cuts a longer line, which is a little short of the kernel's limit.
const MAX_SCLP_LINE: usize = 123;

pub const STOP_ALL: &str = "stopall";
pub const LIST_DEVICES: &str = "devlist";
pub const RESET: &str = "sysreset";
pub const TYPEWRITER_TRACE_ON: &str = "t+0009";
pub const TYPEWRITER_TRACE_OFF: &str = "t-0009";
pub const IPL: &str = "ipl 000c";
const IPL_FROM_DISK: &str = "ipl 0110";

pub struct Hercules {
    process: Process,
    /// Disconnects when the emulator ends.
    events: Receiver<Event>,
    deck: NamelessFile,
    job: NamelessFile,
    devices: Devices,
    clock: ClockWatch,
    /// Made when it is first needed.
    folder: Option<PlainFolder>,
    marks: u64,
    /// How many devices have been detached, and how many of their subchannels have been filled again.
    detached: u16,
    plugged: u16,
}

impl Hercules {
    pub fn start(config: &Config, image: &Image) -> Result<Self> {
        let deck = NamelessFile::new(&image.deck())?;
        let (job, devices) = (NamelessFile::new(&[])?, Devices::open(config, image)?);
        let statements = configuration::text(config, &deck.path(), &devices.statements());
        let statements = NamelessFile::new(statements.as_bytes())?;
        let files: Vec<_> = [&deck, &job].into_iter().chain(&devices.files).collect();
        let clock = ClockWatch::new();
        let (process, events) = launch::start(&config.hercules, &statements, &files)?;
        Ok(Self {
            process,
            events,
            deck,
            job,
            devices,
            clock,
            folder: None,
            marks: 0,
            detached: 0,
            plugged: 0,
        })
    }

    /// The commands that attach, as device `number`, what was configured as device `like`.
    ///
    /// A subchannel whose device was detached in mid-operation can never be enabled
    /// again, so each one that has been vacated is first given an unused card reader.
    pub fn attach(&mut self, number: u16, like: u16) -> Result<Vec<String>> {
        let what = self.devices.description(like);
        let what =
            what.with_context(|| format!("the launcher gave the machine no device {like:04X}"))?;
        let plugs = std::mem::replace(&mut self.plugged, self.detached)..self.detached;
        let plugs = plugs.map(|n| format!("attach {:04X} 3505", 0x1000 + n));
        Ok(plugs.chain([format!("attach {number:04X} {what}")]).collect())
    }

    /// The commands that empty the disks' caches, of which a new kernel could not know which are stale.
    pub fn forget_caches(&self) -> Vec<String> {
        self.devices.disks().map(|number| format!("devinit {number:04X}")).collect()
    }

    /// Readies the disks' files to be opened again. No I/O may be going on.
    pub fn rewind_disks(&self) -> Result<()> {
        self.devices.disks().try_for_each(|number| self.devices.rewind(number))
    }

    /// Likewise for one device's file, unless the answer to [`LIST_DEVICES`] shows it to be in use.
    pub fn rewind_if_detached(&self, number: u16, attached: &[String]) -> Result<()> {
        let Some(path) = self.devices.file(number).map(NamelessFile::path) else { return Ok(()) };
        let is_in_use = attached.iter().flat_map(|line| line.split(' ')).any(|word| word == path);
        if is_in_use { Ok(()) } else { self.devices.rewind(number) }
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    pub fn switch_off(&mut self) {
        self.process.kill();
    }

    pub fn folder(&mut self) -> Result<PathBuf> {
        let folder = self.folder.take().map_or_else(PlainFolder::new, Ok)?;
        Ok(self.folder.insert(folder).path().to_owned())
    }

    pub fn next_event(&mut self, timeout: Duration) -> Result<Event, RecvTimeoutError> {
        if let Some(command) = self.clock.remedy() {
            self.process.send(&command);
        }
        let event = self.events.recv_timeout(timeout)?;
        if matches!(&event, Event::Emulator(line) if is_new_thread(line)) {
            self.process.end_real_time_priority();
        }
        Ok(event)
    }

    /// Types a line on the SCLP console. The 3215 would do, but Hercules
    /// drops its attention interruption if the device is busy writing.
    pub fn send_to_kernel(&mut self, command: &str) -> Result<()> {
        self.process.send(&sclp_line(command)?);
        Ok(())
    }

    /// The command that puts a job's cards in the reader, which must have finished with the last job's.
    pub fn load_job(&mut self, cards: &[u8]) -> Result<String> {
        self.job.replace(cards)?;
        Ok(format!("devinit 000c {} ebcdic eof autopad", self.job.path()))
    }

    /// Sends a Hercules command, and returns the text that ends the log line
    /// that shows it is done. Hercules has no prompt, but it takes commands in
    /// order and echoes comments.
    pub fn send(&mut self, command: &str) -> Result<String> {
        ensure!(
            (1..=MAX_COMMAND).contains(&command.trim().len())
                && command.bytes().all(|byte| matches!(byte, b' '..=b'~')),
            "a Hercules command is 1 to {MAX_COMMAND} printable ASCII characters"
        );
        self.clock.note(command);
        self.marks += 1;
        self.detached += u16::from(command.trim().to_ascii_lowercase().starts_with("detach "));
        let mark = format!("* vs2mp: command {} is done", self.marks);
        self.process.send(&format!("{}\n{mark}", command.trim()));
        Ok(mark)
    }

    /// The command that readies the reader for an IPL, and the command for that IPL.
    pub fn ipl_commands(&mut self, device: IplDevice) -> Result<[String; 2]> {
        Ok(match device {
            IplDevice::Reader => {
                self.deck.rewind()?;
                [format!("devinit 000c {} ebcdic eof", self.deck.path()), IPL.into()]
            }
            // The new kernel must not find the rest of a job that the old one was reading.
            // Nor may the reader keep the jobs' file: the kernel could start on the next job
            // as soon as that is written there, and its devinit would then rewind it in mid-deck.
            IplDevice::Disk => ["devinit 000c /dev/null ebcdic eof".into(), IPL_FROM_DISK.into()],
        })
    }
}

/// The Hercules command that passes `command` to the kernel unchanged.
pub fn sclp_line(command: &str) -> Result<String> {
    let mut command = command.trim().to_owned();
    if command.len() > MAX_SCLP_LINE {
        command = command.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    ensure!(command.len() <= MAX_SCLP_LINE, "Hercules passes on only {MAX_SCLP_LINE} characters");
    ensure!(
        !["$(", "${", "$$"].iter().any(|mark| command.contains(mark)),
        "Hercules would expand $(, ${{ or $$"
    );
    Ok(format!(".{}", command.replace('\t', " ")))
}

/// A command's words, without what may come before its verb.
fn words(command: &str) -> Vec<&str> {
    let words = command.split_whitespace().map(|word| word.trim_start_matches('-'));
    words.skip_while(|word| word.is_empty() || word.eq_ignore_ascii_case("herc")).collect()
}

/// Whether this is `store`. Both versions refuse it for a running CPU, and then never release that CPU's lock.
pub fn is_store_status(command: &str) -> bool {
    words(command).first().is_some_and(|verb| verb.eq_ignore_ascii_case("store"))
}

pub fn has_refused_store_status(line: &str) -> bool {
    line.starts_with("HHCPN035E") || line.starts_with("HHC02224E")
}

/// Whether a device could not be given a file because it is in use.
pub fn device_was_busy(line: &str) -> bool {
    line.contains("HHCPN096E") || line.contains("HHC02231E")
}

pub fn has_no_such_device(line: &str) -> bool {
    line.contains("HHCPN181E") || line.contains("HHC02200E")
}

/// Whether a line of the channel trace shows that the 3215 has raised attention.
pub fn is_attention(line: &str) -> bool {
    line.ends_with(": attention")
}

/// The command that loads the files which `list` names, and starts them. It must be in a [`PlainFolder`].
pub fn ipl_from(list: &Path) -> String {
    format!("ipl {}", list.display())
}

/// Whether Hyperion has started a thread, such as a CPU's. If it may, it has given that real-time priority.
fn is_new_thread(line: &str) -> bool {
    line.starts_with("HHC00100I")
}

pub fn is_check_stop(line: &str) -> bool {
    line.contains("HHCCP018I")
}

/// The command that makes `cpu` the subject of later ones.
pub fn select(cpu: u16) -> String {
    format!("cpu {cpu:x}")
}

/// Whether the start-up script has ended, which it does once the CPUs exist.
pub fn has_started(line: &str) -> bool {
    line.contains("HHCPN013I") || line.contains("HHC02264I")
}

/// Whether a reset or an IPL was refused because some CPU has not stopped yet.
pub fn came_too_soon(line: &str) -> bool {
    line.contains("HHCPN053E") || line.contains("HHC02236E")
}

/// Whether the line has a message id that ends in E (error) or S (severe).
pub fn is_error(line: &str) -> bool {
    line.starts_with("HHC") && matches!(line.as_bytes().get(8..10), Some(b"E " | b"S "))
}

/// Whether the line tells the operator nothing about `command`: its echo,
/// Hyperion's note of its own source line, or the log of some CPU's SIGP.
pub fn is_noise(line: &str, command: &str) -> bool {
    line == command.trim()
        || line.contains(": SIGP ")
        || ["HHC01603I", "HHC00007I", "HHC00814I"].iter().any(|id| line.starts_with(id))
}
