//! `vs2mp gdb --job`: starts gdb, on a user's job that is stopped at its first instruction.

use super::job::Job;
use super::target::JobTarget;
use super::{Gdb, Options};
use crate::debugger::gdb;
use crate::emulators::Config;
use crate::features::Exit;
use crate::features::submit::{self, Batch, Prepared};
use crate::formats::Image;
use crate::formats::job::{JobOptions, ProgramFile};
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;
use upper_logic::debug::Stops;
use upper_logic::link::Carries;

/// The launcher's standard input, which gdb has too. It is read only while the job runs.
struct SharedInput {
    input: File,
    is_running: Arc<AtomicBool>,
}

impl Read for SharedInput {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        const GLANCE_MS: u8 = 10;
        loop {
            let is_ready =
                poll(&mut [PollFd::new(self.input.as_fd(), PollFlags::POLLIN)], GLANCE_MS) == Ok(1);
            if is_ready && self.is_running.load(SeqCst) {
                return self.input.read(bytes);
            } else if is_ready {
                thread::sleep(Duration::from_millis(GLANCE_MS.into()));
            }
        }
    }
}

pub(super) fn run(config: &Config, image: &Image, path: &Path, options: &Options) -> Result<Exit> {
    options.faults.check(config)?;
    // What follows a second `--` is for gdb.
    let mut parts = options.job_options.arguments.splitn(2, |word| word == "--");
    let job_options = JobOptions {
        arguments: parts.next().unwrap_or_default().to_vec(),
        ..options.job_options.clone()
    };
    let gdb = Gdb::find(options, parts.next().unwrap_or_default())?;
    let Prepared { decks, folder } = submit::prepare(&job_options, &[path.to_owned()])?;
    let file = ProgramFile::read(path);
    ensure!(file.is_elf(), "gdb needs the program's ELF file, and {} is a deck", path.display());

    let is_running = Arc::new(AtomicBool::new(false));
    let input: Box<dyn Read + Send> = match &options.input {
        Some(input) => {
            Box::new(File::open(input).with_context(|| format!("cannot read {}", input.display()))?)
        }
        None => {
            let input = io::stdin().as_fd().try_clone_to_owned()?.into();
            Box::new(SharedInput { input, is_running: is_running.clone() })
        }
    };
    let config = &Config { link: Carries::Everything, stops: Stops::ForGdb, ..config.clone() };
    let mut machine = Machine::power_on(config, image, |event| submit::show(event, false))?;
    machine.ipl(config.ipl_cpu)?;
    let mut batch = Batch::new(&mut machine, input, folder, options.faults.faults(), true);
    batch.start(&decks[0], Some(path))?;
    ensure!(!batch.is_over(), "{} is refused", path.display());
    let mut target = JobTarget::new(Job::new(batch, is_running)?, file.symbols());

    // On Hercules 3.13 the code in storage has the kernel's traps in it, and the file's has not.
    let settings = ["set trust-readonly-sections on".to_owned()];
    let served = gdb.run(config, &fs::canonicalize(path)?, &settings, &[], |socket| {
        gdb::serve(&mut target, socket)
    });
    // The job ends with gdb, and its files are saved.
    let cancelled = target.job.batch.cancel_all();
    served.and_then(|exit| cancelled.and(Ok(exit)))
}
