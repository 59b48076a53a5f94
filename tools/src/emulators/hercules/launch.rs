//! Starts Hercules, and turns its output into events.

use super::log::{self, Decoder};
use crate::emulators::{Config, Event};
use crate::host::memory_order::{self, Order};
use crate::host::process::{Process, lines};
use crate::host::temporary::NamelessFile;
use anyhow::{Result, anyhow, ensure};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{self, Receiver};
use std::thread;

pub fn start(
    config: &Config,
    statements: &NamelessFile,
    others: &[&NamelessFile],
) -> Result<(Process, Receiver<Event>)> {
    let program = &config.hercules;
    let mut command = Command::new(program);
    if !config.allow_weak_order && memory_order::of_this_host() == Order::KeptOnOneCore {
        memory_order::keep_on_one_core(&mut command)?;
    }
    // EXTERNALGUI is the one mode in which both versions read commands from a pipe.
    command.args(["-f", &statements.path(), "EXTERNALGUI"]).env("HERCULES_RC", "/dev/null");
    let files = [&[statements], others].concat();
    let (process, stdout, stderr) =
        Process::start(command, &files, |error| cannot_run(program, &error))?;

    let (sender, events) = mpsc::channel();
    let log_sender = sender.clone();
    let mut decoder = Decoder::default();
    thread::spawn(move || {
        for line in lines(stdout) {
            for event in decoder.decode(&line) {
                if log_sender.send(event).is_err() {
                    return;
                }
            }
        }
    });
    thread::spawn(move || {
        for complaint in lines(stderr).filter(|line| !log::is_status(line)) {
            if sender.send(Event::Emulator(complaint)).is_err() {
                return;
            }
        }
    });
    Ok((process, events))
}

/// Refuses a host on which a lock could fail, unless the user has allowed that.
pub fn check_host(config: &Config) -> Result<()> {
    ensure!(
        config.allow_weak_order || memory_order::of_this_host() != Order::NotKept,
        "this needs Hercules, which on this {} host lets one CPU see another's stores out of \
         order, so that a lock can fail; to take that risk, give --allow-weak-order",
        memory_order::architecture()
    );
    Ok(())
}

fn cannot_run(program: &Path, error: &io::Error) -> anyhow::Error {
    let program = program.display();
    match error.kind() {
        ErrorKind::NotFound => anyhow!(
            "cannot find the Hercules emulator '{program}'; install it \
             (on Debian: sudo apt-get install hercules) or name it with --hercules PATH"
        ),
        _ => anyhow!("cannot run the Hercules emulator '{program}': {error}"),
    }
}
