//! `vs2mp gdb`: starts gdb, on a machine that is stopped at the kernel's first instruction.
//!
//! With `--job` it is a user's job that is stopped. `in_job` starts that, `job` runs it, and `target` offers it to gdb.

mod in_job;
mod job;
mod target;

use super::Exit;
use super::submit::faults;
use crate::debugger::debuginfo;
use crate::debugger::gdb::{self, Debuggee};
use crate::emulators::Config;
use crate::formats::Program;
use crate::formats::job::JobOptions;
use crate::host::print::TROUBLE;
use crate::host::temporary::{self, PlainFolder};
use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use nix::sys::signal::{SigHandler, Signal, signal};
use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

const HOW_TO_INSTALL: &str = "install one (on Debian: sudo apt-get install gdb-multiarch; \
                              on Fedora, Arch and Homebrew it is gdb) or name it with --gdb PATH";

// The files in the session's folder.
const KERNEL: &str = "vs2mp.elf";
const SOURCE: &str = "kernel";
const SOCKET: &str = "socket";

#[derive(Args)]
#[command(
    after_help = "What follows -- is for gdb, such as -tui. With --job it is for the program, up to a second --."
)]
pub struct Options {
    /// A gdb that knows s390x [default: gdb-multiarch, or else gdb]
    #[arg(long, value_name = "PATH", env = "VS2MP_GDB")]
    gdb: Option<PathBuf>,

    /// A command for gdb to begin with; it can be given several times
    #[arg(long = "ex", value_name = "COMMAND")]
    commands: Vec<String>,

    /// Debug this program, as a job, and not the kernel
    #[arg(long, value_name = "FILE")]
    job: Option<PathBuf>,

    /// A file for that job's standard input [default: the terminal, while the job runs]
    #[arg(long, value_name = "FILE", requires = "job")]
    input: Option<PathBuf>,

    #[command(flatten)]
    faults: faults::Options,

    #[command(flatten)]
    job_options: JobOptions,
}

impl Options {
    pub fn has_job(&self) -> bool {
        self.job.is_some()
    }
}

/// `is_built_in` tells whether `elf` was built from the source that the command carries.
pub fn run(config: &Config, elf: &[u8], is_built_in: bool, options: &Options) -> Result<Exit> {
    let program = Program::from_elf(elf)?;
    if let Some(path) = &options.job {
        return in_job::run(config, &program.image, path, options);
    }
    let arguments = options.job_options.arguments.clone();
    let is_plain = options.job_options == JobOptions { arguments, ..JobOptions::default() };
    ensure!(is_plain && options.faults.fail.is_none(), "a job's options need --job");
    let gdb = Gdb::find(options, &options.job_options.arguments)?;

    let source = gdb.folder.path().join(SOURCE);
    let symbols = gdb.folder.path().join(KERNEL);
    debuginfo::write_source(&source).with_context(temporary::cannot_write)?;
    // This comes second, as gdb warns of source that is newer than its program.
    fs::write(&symbols, gdb::symbol_file(elf)?).with_context(temporary::cannot_write)?;
    let mut debuggee = Debuggee::boot(config, &program)?;

    // `$cdir` is where the kernel was built. Another kernel's source may differ from the copy.
    let directories = format!("{}{}", if is_built_in { "" } else { "$cdir:" }, source.display());
    let settings = [format!("set directories {directories}"), "set language rust".to_owned()];
    let first = (config.ipl_cpu != 0).then(|| format!("thread {}", config.ipl_cpu + 1));
    gdb.run(config, &symbols, &settings, first.as_slice(), move |socket| {
        gdb::serve(&mut debuggee, socket)
    })
}

/// A gdb that is yet to be started.
struct Gdb {
    program: PathBuf,
    /// The user's own.
    arguments: Vec<String>,
    /// Whoever connects to the socket in this controls the emulator, so it is for this user alone.
    folder: PlainFolder,
}

impl Gdb {
    fn find(options: &Options, arguments: &[String]) -> Result<Self> {
        let program = find_gdb(options.gdb.as_deref())?;
        let folder = PlainFolder::new()?;
        fs::set_permissions(folder.path(), Permissions::from_mode(0o700))?;
        let commands = options.commands.iter().flat_map(|line| ["-ex".to_owned(), line.clone()]);
        Ok(Self { program, arguments: commands.chain(arguments.to_vec()).collect(), folder })
    }

    /// Runs it with the `symbols` in that file, until the user quits. It is given the `settings` before it
    /// connects to whatever `serve` serves, and then the `commands`.
    fn run(
        &self,
        config: &Config,
        symbols: &Path,
        settings: &[String],
        commands: &[String],
        serve: impl FnOnce(UnixStream) -> Result<()>,
    ) -> Result<Exit> {
        let socket = self.folder.path().join(SOCKET);
        let listener = UnixListener::bind(&socket)
            .with_context(|| format!("cannot make a socket in {}", self.folder.path().display()))?;
        let connection = [
            // The kernel too has Linux's calling convention, which gdb needs for backtraces.
            "set osabi GNU/Linux".to_owned(),
            // Hercules has no watchpoints.
            "set can-use-hw-watchpoints 0".to_owned(),
            // A timeout of the launcher's own, which says more, should come first.
            format!("set remotetimeout {}", config.timeout.saturating_mul(2).min(86_400)),
            format!("target remote {}", socket.display()),
        ];
        let mut command = Command::new(&self.program);
        command.arg("-q").arg(symbols);
        for line in settings.iter().chain(&connection).chain(commands) {
            command.args(["-ex", line]);
        }
        command.args(&self.arguments);
        let mut gdb =
            command.spawn().with_context(|| format!("cannot run {}", self.program.display()))?;
        // The terminal sends Ctrl-C to both programs, and it is meant for gdb.
        // SAFETY: ignoring a signal runs no code.
        let _ = unsafe { signal(Signal::SIGINT, SigHandler::SigIgn) };

        let served =
            await_connection(listener, &mut gdb).and_then(|socket| socket.map_or(Ok(()), serve));
        // gdb has the terminal until the user quits, so an error cannot wait to be shown.
        if let Err(error) = &served {
            eprintln!("vs2mp: {error:#}");
        }
        let status = gdb.wait()?;
        if served.is_err() {
            return Ok(Exit::Status(TROUBLE));
        }
        let code = status.code().with_context(|| format!("gdb has died ({status})"))?;
        Ok(Exit::Status(code as u8))
    }
}

/// Gives `None` if gdb ends without connecting, as it does for a bad argument.
fn await_connection(listener: UnixListener, gdb: &mut Child) -> Result<Option<UnixStream>> {
    listener.set_nonblocking(true)?;
    while gdb.try_wait()?.is_none() {
        match listener.accept() {
            Ok((socket, _)) => {
                socket.set_nonblocking(false)?;
                return Ok(Some(socket));
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                thread::sleep(Duration::from_millis(10));
            }
            Err(error) => return Err(error).context("gdb could not connect"),
        }
    }
    Ok(None)
}

fn find_gdb(named: Option<&Path>) -> Result<PathBuf> {
    if let Some(program) = named {
        let name = program.display();
        let knows_it = knows_s390x(program)
            .with_context(|| format!("cannot run the gdb '{name}'; {HOW_TO_INSTALL}"))?;
        ensure!(knows_it, "'{name}' is not a gdb that knows s390x; {HOW_TO_INSTALL}");
        return Ok(program.to_owned());
    }
    for program in ["gdb-multiarch", "gdb"].map(Path::new) {
        if knows_s390x(program).unwrap_or(false) {
            return Ok(program.to_owned());
        }
    }
    bail!("cannot find a gdb that knows s390x; {HOW_TO_INSTALL}")
}

fn knows_s390x(program: &Path) -> Result<bool> {
    let mut command = Command::new(program);
    command.args(["-nx", "-batch", "-ex", "set architecture s390:64-bit"]);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    Ok(command.status()?.success())
}
