//! `vs2mp submit`: runs jobs, and gives back their output and their codes.

mod batch;
mod explain;
pub mod faults;
mod link;
mod output;
mod replies;

pub use batch::Batch;

use crate::emulators::{Config, Event};
use crate::features::dump::Dumper;
use crate::formats::Image;
use crate::formats::folder::Folder;
use crate::formats::job::{JobOptions, is_for_linux};
use crate::machine::Machine;
use anyhow::Result;
use faults::Faults;
use logic::message::Id;
use output::say;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use upper_logic::debug::Stops;
use upper_logic::job::MAX_JOBS;
use upper_logic::link::Carries;

/// With this many megabytes, jobs of VS2's too have the link, so that their failures can be explained.
const STORAGE_FOR_LINK: u32 = 8;

// The exit status is a job's return code, up to the first of these.
const HIGHEST_CODE: u8 = 124;
const ABENDED: u8 = 125;
const REFUSED: u8 = 126;

#[derive(clap::Args)]
pub struct Options {
    /// Static s390x ELF files, or decks from vs2mp deck, which run at the same time
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    #[command(flatten)]
    faults: faults::Options,

    #[command(flatten)]
    job: JobOptions,
}

impl Options {
    pub fn check(&self, config: &Config) -> Result<()> {
        self.faults.check(config)
    }
}

/// Returns the exit status: that of the first job that did not return 0.
pub fn run(
    config: &Config,
    image: &Image,
    options: &Options,
    verbose: bool,
    dumper: Dumper,
) -> Result<u8> {
    let Prepared { decks, folder } = match prepare(&options.job, &options.files) {
        Ok(prepared) => prepared,
        Err(why) => {
            eprintln!("vs2mp: {why:#}");
            return Ok(REFUSED);
        }
    };
    let mut config = machine_for(config, &decks);
    if config.link == Carries::Everything || config.storage >= STORAGE_FOR_LINK {
        config = Config { link: Carries::Everything, stops: Stops::AtFailures, ..config };
    }
    let config = &config;
    let mut machine = Machine::power_on(config, image, move |event| show(event, verbose))?;
    dumper.watch(&mut machine, |machine| {
        machine.ipl(config.ipl_cpu)?;
        let files = options.files.iter().map(|path| Some(path.as_path()));
        run_programs(
            machine,
            decks.iter().zip(files).collect(),
            folder,
            options.faults.faults(),
            |_| Ok(()),
        )
    })
}

/// The decks for some jobs, and the folder that they are to have.
pub struct Prepared {
    pub decks: Vec<Vec<u8>>,
    pub folder: Option<Arc<Folder>>,
}

pub fn prepare(options: &JobOptions, files: &[PathBuf]) -> Result<Prepared> {
    let (options, folder) = options.with_folder()?;
    let decks = files.iter().map(|file| options.deck_from(file)).collect::<Result<_>>()?;
    if let Some(note) = folder.as_ref().and_then(|folder| folder.note()) {
        say(format_args!("vs2mp: {note}"));
    }
    Ok(Prepared { decks, folder })
}

/// `config`, with the link if any of these decks needs that for its streams.
pub fn machine_for(config: &Config, decks: &[Vec<u8>]) -> Config {
    let needs_link = decks.iter().any(|deck| is_for_linux(deck));
    Config {
        link: if needs_link { Carries::Everything } else { Carries::Nothing },
        ..config.clone()
    }
}

/// Shows the system's messages on standard error, and only those that tell of trouble.
/// Standard output is kept for the jobs.
pub fn show(event: &Event, verbose: bool) {
    let alarming = [
        Id::Fatal,
        Id::CpuFailed,
        Id::JobRolledBack,
        Id::PagingFailed,
        Id::DeckRefused,
        Id::CommandFailed,
        Id::Deadlock,
        Id::CallNotServed,
        Id::NoFolder,
        Id::Mended,
        Id::InstructionMissing,
    ];
    if verbose || matches!(event, Event::Message(message) if alarming.contains(&message.id)) {
        say(event);
    }
    if let Some(warning) = event.warning() {
        say(format_args!("vs2mp: {warning}"));
    }
}

/// The machine must have been configured by [`machine_for`]. `meanwhile` is called when the last job has started.
pub fn run_decks(
    machine: &mut Machine,
    decks: &[Vec<u8>],
    folder: Option<Arc<Folder>>,
    faults: Option<Faults>,
    meanwhile: impl FnOnce(&mut Machine) -> Result<()>,
) -> Result<u8> {
    let programs = decks.iter().map(|deck| (deck, None));
    run_programs(machine, programs.collect(), folder, faults, meanwhile)
}

/// As [`run_decks`], with the file that each deck was made from.
fn run_programs(
    machine: &mut Machine,
    programs: Vec<(&Vec<u8>, Option<&Path>)>,
    folder: Option<Arc<Folder>>,
    faults: Option<Faults>,
    meanwhile: impl FnOnce(&mut Machine) -> Result<()>,
) -> Result<u8> {
    let mut batch = Batch::new(machine, Box::new(io::stdin()), folder, faults, programs.len() == 1);
    for (deck, file) in programs {
        batch.attend_while(|running| running >= MAX_JOBS)?;
        batch.start(deck, file)?;
    }
    meanwhile(batch.machine)?;
    batch.attend_while(|running| running > 0)?;
    Ok(batch.finish())
}
