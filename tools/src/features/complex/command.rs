//! `vs2mp complex`: reads a configuration panel, and operates the systems that it describes.

use super::console::SharedConsole;
use super::{Complex, Panel, bench, enter_private_network};
use crate::emulators::Config;
use crate::features::Exit;
use crate::features::console::{self, Screen};
use crate::formats::Image;
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    /// The configuration panel: a TOML file that describes the systems
    #[arg(required_unless_present = "bench")]
    file: Option<PathBuf>,

    /// Where a complex keeps its spool and its jobs' output
    #[arg(long, value_name = "FOLDER", default_value = "vs2mp-complex")]
    folder: PathBuf,

    /// Only check the file, and show what it sets
    #[arg(long)]
    check: bool,

    #[command(flatten)]
    script: console::Options,

    /// Measure jobs per second with 1, 2 and 3 systems
    #[arg(long, conflicts_with_all = ["file", "check", "folder"])]
    bench: bool,
}

pub fn run(config: &Config, image: &Image, options: &Options, screen: &Screen) -> Result<Exit> {
    let Some(file) = &options.file else { return bench::run(config, image) };
    let panel = Panel::read(file)?;
    screen.say(&panel);
    if options.check {
        return Ok(Exit::Passed);
    }
    if panel.spool_jobs.is_some() {
        enter_private_network()?;
    }
    screen.checks().is_strict = options.script.strict;
    let complex = Complex::new(panel, config, image, &options.folder)?;
    SharedConsole::start(complex, screen)?.run()
}
