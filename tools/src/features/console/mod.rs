//! `vs2mp run`: the operator's console for one machine, at a terminal or from a script.
//!
//! The console of a complex is made of the same parts: `request` reads a line, `waits` holds the
//! next one back, `checks` judges a script, and `screen` shows it all. `vs2mp submit` shares `jobs`
//! and `silence`.

mod checks;
pub(crate) mod jobs;
pub mod request;
pub(crate) mod screen;
pub mod script;
mod session;
pub(crate) mod silence;
mod style;
mod terminal;
pub mod waits;

pub use screen::Screen;
pub use session::Session;

use crate::emulators::Config;
use crate::features::Exit;
use crate::features::dump::Dumper;
use crate::formats::Image;
use crate::machine::Machine;
use anyhow::Result;
use std::io::{self, IsTerminal};
use upper_logic::link::Carries;

/// How a script is judged.
#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Exit with 1 if any line of the script is refused
    #[arg(long)]
    pub strict: bool,
}

/// `config`, with the link by which a job that is submitted at the console can have a folder.
pub fn machine_for(config: &Config) -> Config {
    let has_link = config.storage >= session::STORAGE_FOR_FOLDERS && !config.qemu;
    Config { link: if has_link { Carries::Folders } else { Carries::Nothing }, ..config.clone() }
}

/// Boots a machine that shows its messages on `screen`. An IPL that fails is dumped.
pub fn boot(config: &Config, image: &Image, screen: &Screen, dumper: Dumper) -> Result<Machine> {
    let screen = screen.clone();
    let mut machine = Machine::power_on(config, image, move |event| screen.show(event))?;
    dumper.watch(&mut machine, |machine| machine.ipl(config.ipl_cpu))?;
    Ok(machine)
}

/// Takes the operator's commands from standard input, until they end.
pub fn run(machine: Machine, screen: &Screen, dumper: Dumper) -> Result<Exit> {
    if io::stdin().is_terminal() {
        terminal::run(machine, screen, dumper)
    } else {
        script::run(Session::new(machine, screen, dumper), screen)
    }
}
