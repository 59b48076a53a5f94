//! Dumps: a machine saved whole, whether it is running, hung or stopped.

mod by_hand;
mod file;
mod report;

use crate::debugger::debuginfo::{DebugInfo, Kernel, Storage};
use crate::formats::{CpuStatus, Image};
use crate::machine::Machine;
use anyhow::Result;
use logic::cpus::MAX_CPUS;
use serde::{Deserialize, Serialize};

/// How many of the console's last lines are kept.
const CONSOLE_LINES: usize = 20;
/// In megabytes. The kernel uses no more than this.
const MOST_STORAGE: u32 = 512;

pub struct Dump {
    pub head: Head,
    /// From absolute zero.
    pub storage: Vec<u8>,
}

/// All but the storage. It makes sense without the kernel that was running.
#[derive(Serialize, Deserialize)]
pub struct Head {
    pub reason: String,
    /// From [`build_of`].
    pub build: String,
    pub cpus: Vec<CpuStatus>,
    pub report: String,
}

/// A checksum of the image, which tells one build of the kernel from another.
pub fn build_of(image: &Image) -> String {
    let mut checksum = flate2::Crc::new();
    checksum.update(image.flat());
    format!("{:08X}", checksum.sum())
}

impl Dump {
    /// Stops the machine for a moment. The CPUs that were running carry on afterwards.
    pub fn take(machine: &mut Machine, elf: &[u8], reason: &str) -> Result<Self> {
        let info = DebugInfo::new(elf)?;
        let lines = machine.transcript().rev().filter(|line| is_console_line(line));
        let mut console: Vec<_> = lines.take(CONSOLE_LINES).map(str::to_owned).collect();
        console.reverse();

        let bytes = u64::from(machine.config().storage.min(MOST_STORAGE)) << 20;
        let (cpus, storage) = machine.paused(&info.program, |machine, running| {
            let mut cpus = Vec::new();
            for cpu in 0..MAX_CPUS as u16 {
                let status = machine.status(cpu)?;
                cpus.extend(
                    status.map(|status| CpuStatus { running: running.contains(&cpu), ..status }),
                );
            }
            Ok((cpus, machine.absolute_storage(0..bytes)?))
        })?;

        let mut storage = Storage(vec![(0, storage)]);
        let report = report::write(
            Kernel { info: &info, storage: &storage },
            &cpus,
            &console,
            &machine.programs,
        );
        let head =
            Head { reason: reason.to_owned(), build: build_of(&info.program.image), cpus, report };
        Ok(Self { head, storage: storage.0.remove(0).1 })
    }
}

fn is_console_line(line: &str) -> bool {
    line.starts_with("> ") || logic::message::Id::parse(line).is_some()
}
