//! `vs2mp gdb`: starts gdb, on a machine that is stopped at the kernel's first instruction.

use super::Exit;
use crate::debugger::debuginfo;
use crate::debugger::gdb::{self, Debuggee};
use crate::emulators::Config;
use crate::formats::Program;
use crate::host::print::TROUBLE;
use crate::host::temporary::{self, PlainFolder};
use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use nix::sys::signal::{SigHandler, Signal, signal};
use std::ffi::OsString;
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
pub struct Options {
    /// A gdb that knows s390x [default: gdb-multiarch, or else gdb]
    #[arg(long, value_name = "PATH", env = "VS2MP_GDB")]
    gdb: Option<PathBuf>,

    /// Arguments for gdb, such as -ex 'break ipl.rs:48' or -tui
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

/// `is_built_in` tells whether `elf` was built from the source that the command carries.
pub fn run(config: &Config, elf: &[u8], is_built_in: bool, options: &Options) -> Result<Exit> {
    let program = find_gdb(options.gdb.as_deref())?;

    // Whoever connects to the socket controls the emulator, so the folder is for this user alone.
    let folder = PlainFolder::new()?;
    let folder = folder.path();
    fs::set_permissions(folder, Permissions::from_mode(0o700))?;
    debuginfo::write_source(&folder.join(SOURCE)).with_context(temporary::cannot_write)?;
    // This comes second, as gdb warns of source that is newer than its program.
    fs::write(folder.join(KERNEL), gdb::symbol_file(elf)?).with_context(temporary::cannot_write)?;
    let listener = UnixListener::bind(folder.join(SOCKET))
        .with_context(|| format!("cannot make a socket in {}", folder.display()))?;

    let debuggee = Debuggee::boot(config, &Program::from_elf(elf)?)?;

    let mut command = Command::new(&program);
    command.arg("-q").arg(folder.join(KERNEL));
    for line in first_commands(config, folder, is_built_in) {
        command.args(["-ex", &line]);
    }
    command.args(&options.arguments);
    let mut gdb = command.spawn().with_context(|| format!("cannot run {}", program.display()))?;
    // The terminal sends Ctrl-C to both programs, and it is meant for gdb.
    // SAFETY: ignoring a signal runs no code.
    let _ = unsafe { signal(Signal::SIGINT, SigHandler::SigIgn) };

    let served = match await_connection(listener, &mut gdb) {
        Ok(Some(socket)) => gdb::serve(debuggee, socket),
        Ok(None) => Ok(()),
        Err(error) => Err(error),
    };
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

/// What gdb does before the user's own commands.
fn first_commands(config: &Config, folder: &Path, is_built_in: bool) -> Vec<String> {
    // `$cdir` is where the kernel was built. Another kernel's source may differ from the copy.
    let source = folder.join(SOURCE).display().to_string();
    let directories = if is_built_in { source } else { format!("$cdir:{source}") };
    let mut commands = vec![
        format!("set directories {directories}"),
        "set language rust".to_owned(),
        // The kernel has Linux's calling convention, which gdb needs for backtraces.
        "set osabi GNU/Linux".to_owned(),
        // Hercules has no watchpoints.
        "set can-use-hw-watchpoints 0".to_owned(),
        // A timeout of the launcher's own, which says more, should come first.
        format!("set remotetimeout {}", config.timeout.saturating_mul(2).min(86_400)),
        format!("target remote {}", folder.join(SOCKET).display()),
    ];
    if config.ipl_cpu != 0 {
        commands.push(format!("thread {}", config.ipl_cpu + 1));
    }
    commands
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
