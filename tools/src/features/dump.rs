//! `vs2mp dump`, and the dumps that the launcher saves by itself.

use crate::debugger::dump::{Dump, build_of};
use crate::emulators::Failure;
use crate::features::Exit;
use crate::formats::job::printable;
use crate::formats::{Image, hex_lines, parse_hex};
use crate::host::print;
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use logic::wait::WaitCode;
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Options {
    /// A dump to format. Without one, it runs a script from standard input and dumps the machine at its end
    pub file: Option<PathBuf>,

    /// Show 256 bytes of the dump's storage from this absolute address, in hex
    #[arg(long, value_name = "ADDRESS", requires = "file", value_parser = parse_hex)]
    at: Option<u64>,
}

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
        let numbered = |n: u32| self.place.dumps.join(format!("vs2mp-{n}.dump"));
        let mut names: Box<dyn Iterator<Item = PathBuf>> = match name {
            Some(name) => Box::new([name.to_owned()].into_iter()),
            None => Box::new((1..).map(numbered)),
        };
        let is_taken = |made: &io::Result<_>| {
            made.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AlreadyExists)
        };
        let (made, path) = names
            .by_ref()
            .map(|path| (File::create_new(&path), path))
            .find(|(made, _)| name.is_some() || !is_taken(made))
            .context("there is no name left for a dump")?;
        let file = made.with_context(|| format!("cannot make {}", path.display()))?;
        let saved = Dump::take(machine, self.elf, reason).and_then(|dump| {
            let written = dump.write(BufWriter::new(file));
            written.with_context(|| format!("cannot write {}", path.display()))
        });
        if saved.is_err() {
            let _ = fs::remove_file(&path);
        }
        saved.map(|()| path)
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
            Failure::Timeout { awaited, .. } if awaited.starts_with("Hercules") => return None,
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
            self.after(machine, error).into_iter().for_each(|news| eprintln!("{news}"))
        })
    }
}

/// `image` is the kernel that this command would run.
pub fn format(path: &Path, image: &Image, options: &Options) -> Result<Exit> {
    let dump = File::open(path).map_err(Into::into).and_then(Dump::read);
    let Dump { head, storage } = dump.with_context(|| format!("cannot read {}", path.display()))?;
    let mut text = format!("Dump of kernel build {}: {}\n{}", head.build, head.reason, head.report);
    if let Some(address) = options.at {
        ensure!(address < storage.len() as u64, "the dump's storage ends at {:X}", storage.len());
        text = hex_lines(address, &storage[address as usize..])
            .take(16)
            .map(|line| line + "\n")
            .collect();
    }
    if head.build != build_of(image) {
        eprintln!(
            "vs2mp: this dump is from another build of the kernel ({}, not {}). It is shown as it was \
             formatted when it was saved, and its addresses and line numbers are that build's.",
            printable(head.build.as_bytes()),
            build_of(image)
        );
    }
    // A reader that stops early has seen enough.
    print::if_read(&printable(text.as_bytes()));
    Ok(Exit::Passed)
}
