//! `vs2mp dump`: prints a dump that has been saved.

mod dumper;

pub use dumper::{Dumper, Place};

use crate::debugger::dump::{Dump, build_of};
use crate::features::Exit;
use crate::formats::job::printable;
use crate::formats::{Image, hex_lines, parse_hex};
use crate::host::print;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Options {
    /// A dump to format, or storage from Hercules's savecore. Without one, it runs a script from standard input and dumps the machine at its end
    pub file: Option<PathBuf>,

    /// Show 256 bytes of the dump's storage from this absolute address, in hex
    #[arg(long, value_name = "ADDRESS", requires = "file", value_parser = parse_hex)]
    at: Option<u64>,
}

/// `elf` and `image` are the kernel that this command would run.
pub fn format(path: &Path, elf: &[u8], image: &Image, options: &Options) -> Result<Exit> {
    let dump = if Dump::is_bare_storage(path) {
        Dump::from_bare_storage(path, elf)
    } else {
        File::open(path).map_err(Into::into).and_then(Dump::read)
    };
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
