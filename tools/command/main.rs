//! The `vs2mp` command. It parses and checks its arguments, and calls one of the library's features.

mod help;
#[cfg(feature = "whole")]
mod instruments;
mod weak_order;

use anyhow::{Context, Result, bail, ensure};
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use logic::name::Name;
use nix::sys::signal::{SigHandler, Signal, signal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use vs2mp::features::console::{self, Screen, request};
use vs2mp::features::dump::{self, Dumper};
use vs2mp::features::{Exit, exit_code};
use vs2mp::features::{complex, demo, files, project, submit};
use vs2mp::formats::job::JobOptions;
use vs2mp::host::{memory, print};
use vs2mp::{CORE_ELF, Config, Image, SHIPPED_ELF};

/// OS/VS2 multiprocessing on an emulated mainframe
#[derive(Parser)]
#[command(version, after_help = EXIT_STATUS)]
struct Options {
    #[command(subcommand)]
    action: Action,

    #[command(flatten, next_help_heading = "Machine")]
    config: Config,

    /// Boot this ELF file instead of the built-in kernel
    #[arg(long, global = true, value_name = "FILE")]
    kernel: Option<PathBuf>,

    /// Boot only the supervisor, with the line consoles and six demos
    #[arg(long, global = true)]
    core: bool,

    #[command(flatten)]
    dumps: dump::Place,

    /// Also show the emulator's log and each command's return code
    #[arg(short, long, global = true)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Boot to the operator's console, or run a script piped to standard input
    #[command(after_help = request::HELP)]
    Run(console::Options),
    /// Boot, run demos and report whether they passed
    Demo(demo::Options),
    /// Boot, run programs as jobs, and exit with their return code
    #[command(
        after_help = "Exit status: the return code, up to 124; 125 for an abend; 126 if a job is refused."
    )]
    Submit(submit::Options),
    /// Start a Rust program in a new folder, and build it
    New {
        /// It must not exist yet
        folder: PathBuf,
    },
    /// Write a program as a deck of cards, for plain Hercules
    Deck {
        /// A static s390x ELF file
        program: PathBuf,
        /// It must not exist yet
        deck: PathBuf,
        #[command(flatten)]
        job: JobOptions,
    },
    /// Make a paging volume of the size that --paging gives, for plain Hercules
    Volume {
        /// It must not exist yet
        file: PathBuf,
    },
    /// Make a disk volume, for --disk
    Disk {
        /// It must not exist yet
        file: PathBuf,
        /// Its size, up to 256
        #[arg(long, value_name = "MB", default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=256))]
        size: u32,
        /// Up to 8 letters and digits
        #[arg(long, default_value = "WORK", value_parser = vs2mp::formats::job::name)]
        name: Name,
    },
    /// Start the systems that a file describes: a partitioned machine, or a complex
    #[command(after_help = complex::console::HELP)]
    Complex(complex::command::Options),
    #[cfg(feature = "whole")]
    #[command(flatten)]
    Instrument(instruments::Instrument),
}

#[global_allocator]
static ALLOCATOR: memory::Allocator = memory::Allocator;

/// With all its debugging information.
const LARGEST_KERNEL_MB: u64 = 256;

const EXIT_STATUS: &str = "Exit status: 0 all is well, 1 a demo, VERIFY, a sweep or the self-test did not pass, \
                           2 bad options, 3 the system or the emulator failed.";

fn main() -> ExitCode {
    // A write beyond `ulimit -f` then fails with a reason, here and in the emulator.
    // SAFETY: ignoring a signal runs no code.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) };
    let matches = match help::tailor(Options::command()).try_get_matches() {
        Ok(matches) => matches,
        Err(error) if error.use_stderr() => error.exit(),
        Err(help) => {
            print::was_read(help.print());
            return ExitCode::SUCCESS;
        }
    };
    let mut options = Options::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if let Err(error) = check(&options, &matches) {
        Options::command().error(ErrorKind::ValueValidation, error).exit();
    }
    if starts_a_machine(&options.action) && !options.config.qemu {
        weak_order::choose_emulator(&mut options, &matches);
    }
    exit_code(act(&options))
}

/// Refuses options that do not go together.
fn check(options: &Options, matches: &ArgMatches) -> Result<()> {
    let Options { action, config, .. } = options;
    config.check()?;
    #[cfg(feature = "whole")]
    if let Action::Instrument(instrument) = action {
        ensure!(
            !instrument.is_selftest() || options.kernel.is_none(),
            "the self-test runs no kernel, so it takes no --kernel"
        );
    }

    if options.core {
        check_core(options, matches)?;
    }

    match action {
        Action::Demo(demos) if demos.of_several_machines()?.is_none() => {}
        Action::Complex(_) | Action::Demo(_) => {
            for option in [
                "cpus", "ipl_cpu", "storage", "disks", "printer", "tn3270", "policy", "console",
                "ipl_from",
            ] {
                let is_given = matches.value_source(option) == Some(ValueSource::CommandLine);
                ensure!(
                    !is_given,
                    "a configuration panel describes these machines, so of those options only --paging applies"
                );
            }
        }
        Action::Submit(jobs) => jobs.check(config)?,
        #[cfg(feature = "whole")]
        Action::Instrument(instrument) => instrument.check(config)?,
        _ => {}
    }

    // The defaults of these are for Hercules, so only asking for them is wrong.
    for (option, is_for_hercules) in [
        ("hercules", true),
        ("paging", config.paging > 0),
        ("console", config.console == vs2mp::Console::Printer),
    ] {
        if is_for_hercules && matches.value_source(option) == Some(ValueSource::CommandLine) {
            config.require_hercules(&format!("this --{option}"))?;
        }
    }
    match action {
        Action::Run(_) | Action::Demo(_) => Ok(()),
        #[cfg(feature = "whole")]
        Action::Instrument(instrument) if instrument.is_selftest() => Ok(()),
        _ if !starts_a_machine(action) => Ok(()),
        _ => config.require_hercules(&format!("vs2mp {}", matches.subcommand_name().unwrap_or(""))),
    }
}

/// Refuses what needs a layer that the core does not have.
fn check_core(options: &Options, matches: &ArgMatches) -> Result<()> {
    let refuse = |what: &str| bail!("{what} needs the whole kernel, so it takes no --core");
    ensure!(options.kernel.is_none(), "--core and --kernel each choose a kernel; give only one");
    for (option, flag) in [
        ("paging", "--paging"),
        ("disks", "--disk"),
        ("printer", "--printer"),
        ("tn3270", "--tn3270"),
    ] {
        if matches.value_source(option) == Some(ValueSource::CommandLine) {
            return refuse(flag);
        }
    }
    match &options.action {
        Action::Demo(demos) if let Some(name) = demos.of_several_machines()? => refuse(name),
        Action::Run(_) | Action::Demo(_) => Ok(()),
        #[cfg(feature = "whole")]
        Action::Instrument(instrument) if instrument.traces_a_job() => refuse("a job"),
        #[cfg(feature = "whole")]
        Action::Instrument(instrument) if instrument.suits_the_core() => Ok(()),
        _ => refuse(&format!("vs2mp {}", matches.subcommand_name().unwrap_or(""))),
    }
}

fn starts_a_machine(action: &Action) -> bool {
    match action {
        Action::New { .. } | Action::Deck { .. } | Action::Volume { .. } | Action::Disk { .. } => {
            false
        }
        #[cfg(feature = "whole")]
        Action::Instrument(instrument) => instrument.starts_a_machine(),
        _ => true,
    }
}

fn act(options: &Options) -> Result<Exit> {
    let (elf, image) = match &options.kernel {
        Some(path) => {
            read_kernel(path).with_context(|| format!("cannot use {}", path.display()))?
        }
        None if options.core => (CORE_ELF.to_vec(), Image::core()),
        None => (SHIPPED_ELF.to_vec(), Image::shipped()),
    };
    let screen = Screen::new(options.verbose);
    let dumper = Dumper { elf: &elf, place: &options.dumps };
    let config = &options.config;
    let boot = || console::boot(config, &image, &screen, dumper);
    match &options.action {
        Action::Run(how) => {
            screen.checks().is_strict = how.strict;
            let machine = console::boot(&console::machine_for(config), &image, &screen, dumper)?;
            console::run(machine, &screen, dumper)
        }
        Action::Complex(how) => complex::command::run(config, &image, how, &screen),
        Action::Demo(demos) if let Some(name) = demos.of_several_machines()? => {
            config.require_hercules(name)?;
            complex::demos::run(name, demos.off, config, &image, &screen)
        }
        Action::Demo(demos) => {
            dumper.watch(&mut boot()?, |machine| demo::run(machine, &screen, demos))
        }
        Action::Submit(jobs) => {
            submit::run(config, &image, jobs, options.verbose, dumper).map(Exit::Status)
        }
        Action::New { folder } => project::create(folder).map(|()| Exit::Passed),
        Action::Deck { program, deck, job } => files::deck(program, job, deck),
        Action::Volume { file } => files::paging_volume(file, config.paging),
        Action::Disk { file, size, name } => files::disk(file, *name, *size),
        #[cfg(feature = "whole")]
        Action::Instrument(instrument) => instrument.run(options, &elf, &image, &screen),
    }
}

fn read_kernel(path: &Path) -> Result<(Vec<u8>, Image)> {
    let elf = vs2mp::host::files::read_at_most(path, LARGEST_KERNEL_MB)?;
    let image = Image::from_elf(&elf)?;
    Ok((elf, image))
}
