//! Finds QEMU and starts it.

use super::output;
use crate::emulators::{Config, Event};
use crate::host::process::Process;
use crate::host::temporary::NamelessFile;
use anyhow::{Result, anyhow};
use logic::policy::Policy;
use std::env;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::Receiver;

const NAME: &str = "qemu-system-s390x";

pub fn start(config: &Config, image: &NamelessFile) -> Result<(Process, Receiver<Event>)> {
    let program = program();
    let mut command = Command::new(&program);
    // With no defaults there is no network card and no monitor.
    command.args(["-nodefaults", "-no-user-config", "-display", "none"]);
    command.args(["-machine", "s390-ccw-virtio", "-accel", "tcg", "-no-reboot"]);
    if config.policy != Policy::Vs2 {
        command.args(["-machine", &format!("loadparm={}", config.policy.name())]);
    }
    command.args(["-smp", &config.cpus.to_string(), "-m", &format!("{}M", config.storage)]);
    command.args(["-chardev", "stdio,id=console,signal=off"]);
    command.args(["-device", "sclplmconsole,chardev=console,echo=off"]);
    // This logs the PSW of the last CPU to enter a disabled wait.
    command.args(["-d", "guest_errors", "-kernel", &image.path()]);
    let (process, console, log) =
        Process::start(command, &[image], |error| cannot_run(&program, &error))?;
    Ok((process, output::events(console, log)))
}

/// The one that the user names, or that is on PATH, or that tools/setup has unpacked.
fn program() -> PathBuf {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("VS2MP_QEMU").unwrap_or_else(|| {
        let cache = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
        let path = env::var_os("PATH").unwrap_or_default();
        let folders = env::split_paths(&path).chain(cache.map(|cache| cache.join("vs2mp/usr/bin")));
        folders.map(|folder| folder.join(NAME)).find(|file| file.is_file()).unwrap_or(NAME.into())
    })
}

fn cannot_run(program: &Path, error: &io::Error) -> anyhow::Error {
    let program = program.display();
    match error.kind() {
        ErrorKind::NotFound => anyhow!(
            "cannot find the QEMU emulator '{program}'; install it \
             (in a checkout of vs2mp: tools/setup qemu) or name it with VS2MP_QEMU"
        ),
        _ => anyhow!("cannot run the QEMU emulator '{program}': {error}"),
    }
}
