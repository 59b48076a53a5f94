//! Runs the self-test, a bare program that compares the emulator with z/Architecture.

pub mod command;

use crate::emulators::{Config, Console, Event};
use crate::formats::Image;
use crate::formats::carried::SELFTEST;
use crate::machine::Machine;
use anyhow::{Result, ensure};
use std::sync::mpsc;

/// What the program puts before each of its lines.
const MARK: &str = "TAP: ";

pub fn image() -> Image {
    Image::from_elf(SELFTEST).expect("the linker script lays the self-test out as an image")
}

pub enum Line<'a> {
    Tap(&'a str),
    /// The emulator's own.
    Log(&'a str),
}

/// Shows each line as it comes, and tells whether no test failed. It is an
/// error if the program does not report on every test, or does not find every CPU.
pub fn run(config: &Config, image: &Image, mut show: impl FnMut(Line)) -> Result<bool> {
    let config = Config { paging: 0, console: Console::Sclp, ..config.clone() };
    // The first lines can come while the IPL command is still being waited for.
    let (sender, events) = mpsc::channel();
    let observer = move |event: &Event| _ = sender.send(event.to_string());
    let mut machine = Machine::power_on(&config, image, observer)?;
    machine.begin_ipl(config.ipl_cpu)?;

    let mut score = Score::default();
    let mut deadline = machine.deadline();
    loop {
        for line in events.try_iter() {
            let Some((_, line)) = line.split_once(MARK) else {
                show(Line::Log(&line));
                continue;
            };
            show(Line::Tap(line));
            deadline = machine.deadline();
            if line.starts_with("# in all: ") {
                return score.verdict(&config);
            }
            score.note(line);
        }
        machine.check_running()?;
        ensure!(!deadline.has_run_out(), machine.timeout("the self-test's next line"));
        machine.poll(deadline.next_wait())?;
    }
}

#[derive(Default)]
struct Score {
    planned: usize,
    reported: usize,
    has_failure: bool,
    cpus: u16,
}

impl Score {
    fn note(&mut self, line: &str) {
        if let Some(count) = line.strip_prefix("1..") {
            self.planned = count.parse().unwrap_or(0);
        } else if let Some(count) = line.strip_prefix("# CPUs found: ") {
            self.cpus = count.parse().unwrap_or(0);
        }
        let is_failure = line.starts_with("not ok ");
        self.reported += usize::from(is_failure || line.starts_with("ok "));
        self.has_failure |= is_failure;
    }

    fn verdict(&self, config: &Config) -> Result<bool> {
        let Self { planned, reported, has_failure, cpus } = *self;
        ensure!(planned > 0 && reported == planned, "{reported} of {planned} tests were reported");
        // Or else an emulator whose sense finds nothing would pass, with most tests skipped.
        ensure!(cpus == config.cpus, "SIGP sense found {cpus} of the {} CPUs", config.cpus);
        Ok(!has_failure)
    }
}
