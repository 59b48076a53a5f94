//! Saving dumps: when the operator asks, and when a machine stops or hangs.

use crate::debugger::dump::Dump;
use crate::emulators::{Failure, hercules};
use crate::machine::Machine;
use anyhow::{Context, Result, bail};
use logic::wait::WaitCode;
use std::fs::{self, File};
use std::io::{BufWriter, ErrorKind};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Place {
    /// Where dumps go unless they are given a name
    #[arg(long, global = true, value_name = "FOLDER", env = "VS2MP_DUMPS", default_value = ".")]
    dumps: PathBuf,

    /// Save no dump on a fatal wait code or a timeout
    #[arg(long, global = true)]
    no_dump: bool,
}

/// Saves dumps of machines that run one kernel.
#[derive(Clone, Copy)]
pub struct Dumper<'a> {
    pub elf: &'a [u8],
    pub place: &'a Place,
}

impl Dumper<'_> {
    /// Never overwrites a file.
    pub fn save(self, machine: &mut Machine, name: Option<&Path>, reason: &str) -> Result<PathBuf> {
        let (file, path) = self.create_file(name)?;
        let saved = Dump::take(machine, self.elf, reason).and_then(|dump| {
            let written = dump.write(BufWriter::new(file));
            written.with_context(|| format!("cannot write {}", path.display()))
        });
        if saved.is_err() {
            let _ = fs::remove_file(&path);
        }
        saved.map(|()| path)
    }

    /// Makes the file that is named, or else one with the first number that is free.
    fn create_file(self, name: Option<&Path>) -> Result<(File, PathBuf)> {
        for number in 1..=u32::MAX {
            let path = match name {
                Some(name) => name.to_owned(),
                None => self.place.dumps.join(format!("vs2mp-{number}.dump")),
            };
            match File::create_new(&path) {
                Ok(file) => return Ok((file, path)),
                Err(error) if name.is_none() && error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error).context(format!("cannot make {}", path.display())),
            }
        }
        bail!("there is no name left for a dump")
    }

    /// Saves a dump if `error` is a fatal wait code or a timeout, and returns what to tell the user.
    pub fn after(self, machine: &mut Machine, error: &anyhow::Error) -> Option<String> {
        let is_wanted = !self.place.no_dump && !machine.config().qemu;
        let failure = error.downcast_ref::<Failure>().filter(|_| is_wanted)?;
        match failure {
            Failure::Wait(WaitCode::EndOfDay)
            | Failure::EmulatorEnded { .. }
            | Failure::LostWrite { .. } => return None,
            // An emulator that does not answer cannot be dumped either.
            _ if hercules::is_unresponsive(failure) => return None,
            _ => {}
        }
        Some(match self.save(machine, None, &failure.to_string()) {
            Ok(path) => {
                format!("vs2mp: a dump is saved; to read it: vs2mp dump {}", path.display())
            }
            Err(why) => format!("vs2mp: no dump could be saved: {why:#}"),
        })
    }

    /// Runs `work`, with a dump if it ends in such an error.
    pub fn watch<T>(
        self,
        machine: &mut Machine,
        work: impl FnOnce(&mut Machine) -> Result<T>,
    ) -> Result<T> {
        work(machine).inspect_err(|error| {
            if let Some(news) = self.after(machine, error) {
                eprintln!("{news}");
            }
        })
    }
}
