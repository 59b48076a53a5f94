//! A launcher whose timeout is short, but only once its machines have booted.
//!
//! `--timeout` bounds the IPL too, so a timeout that is short enough for a test to wait out would
//! fail on a busy host. Instead the test program runs itself as the launcher, from the same library.

use super::config;
use anyhow::Result;
use clap::{Parser, Subcommand};
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use vs2mp::features::complex::console::SharedConsole;
use vs2mp::features::complex::{Complex, Panel};
use vs2mp::features::console::{self, Screen};
use vs2mp::features::dump::{Dumper, Place};
use vs2mp::features::{Exit, exit_code, submit};
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Image, Machine, SHIPPED_ELF};

const SECONDS: u32 = 2;
/// In the environment, this tells the test program that it is to be the launcher.
const MARK: &str = "VS2MP_TEST_SHORT_TIMEOUT";

#[derive(Parser)]
struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    config: Config,
    #[command(flatten)]
    dumps: Place,
    #[arg(short, global = true)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Action {
    Run,
    Submit {
        file: PathBuf,
        #[command(flatten)]
        job: JobOptions,
    },
    /// For systems that are not coupled.
    Complex {
        panel: PathBuf,
    },
}

/// As `support::launcher`, for `run`, `submit` and `complex`.
pub fn launcher(arguments: &[&str]) -> Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.args(arguments).env(MARK, "1");
    command.env("VS2MP_HERCULES", config(1).hercules).env("VS2MP_DUMPS", "/dev/null");
    Ok(command)
}

/// Does the launcher's work, if [`launcher`] has started this process.
pub fn launch_if_asked() -> Option<ExitCode> {
    env::var_os(MARK)?;
    Some(exit_code(launch(&Options::parse())))
}

fn launch(options: &Options) -> Result<Exit> {
    let Options { action, config, dumps, verbose } = options;
    let verbose = *verbose;
    let image = Image::shipped();
    let screen = Screen::new(verbose);
    let dumper = Dumper { elf: SHIPPED_ELF, place: dumps };
    match action {
        Action::Run => {
            let mut machine = console::boot(config, &image, &screen, dumper)?;
            machine.set_timeout(SECONDS);
            console::run(machine, &screen, dumper)
        }
        Action::Submit { file, job } => {
            let decks = [job.deck_from(file)?];
            let config = &submit::machine_for(config, &decks);
            let mut machine =
                Machine::power_on(config, &image, move |it| submit::show(it, verbose))?;
            machine.ipl(config.ipl_cpu)?;
            machine.set_timeout(SECONDS);
            let run =
                |machine: &mut Machine| submit::run_decks(machine, &decks, None, None, |_| Ok(()));
            dumper.watch(&mut machine, run).map(Exit::Status)
        }
        Action::Complex { panel } => {
            let complex = Complex::new(Panel::read(panel)?, config, &image, Path::new("unused"))?;
            let mut console = SharedConsole::start(complex, &screen)?;
            console.complex.set_timeout(SECONDS);
            console.run()
        }
    }
}
