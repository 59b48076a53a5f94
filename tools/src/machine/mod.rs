//! A running machine, as its operator sees it.
//!
//! This file has its power, its IPL and the events that it gives. `console` has the operator's
//! commands, `devices` the card reader and the disks, and `inspect` the view from outside.

mod console;
mod devices;
mod inspect;
mod kernel_state;

use crate::emulators::hercules::{self, Attempt, Controls, Hercules, Owner};
use crate::emulators::{Config, Emulator, Event, Failure, LinkPipes};
use crate::formats::{Image, Message};
use crate::host::Deadline;
use anyhow::{Context, Result, bail, ensure};
use kernel_state::KernelState;
use std::collections::{HashMap, VecDeque};
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use upper_logic::link::HostNote;

/// How many lines are remembered, so that a machine can run for days.
const MEMORY: usize = 10_000;
/// How many times in a row the transcript keeps the same line.
const MOST_REPEATS: usize = 20;

/// An emulator with a kernel ready to IPL. Dropping it ends the emulator.
///
/// The machine's output is read only during calls, and no call waits longer
/// than the configuration's timeout, as a [`Deadline`] counts it.
pub struct Machine {
    config: Config,
    emulator: Emulator,
    kernel: KernelState,
    transcript: VecDeque<String>,
    observer: Box<dyn FnMut(&Event) + Send>,
    subscriber: Option<Sender<Message>>,
    /// Once Hercules has lost a write, every wait fails.
    lost_write: Option<Failure>,
    /// The files that jobs' decks were made from, by job, for a dump to take their symbols from.
    pub programs: HashMap<String, PathBuf>,
}

impl Machine {
    /// Starts the emulator and IPLs.
    pub fn boot(config: &Config, image: &Image) -> Result<Self> {
        let mut machine = Self::power_on(config, image, |_| ())?;
        machine.ipl(config.ipl_cpu)?;
        Ok(machine)
    }

    /// Starts the emulator, with its CPUs stopped, except that QEMU starts them
    /// by itself. `observer` sees every event.
    pub fn power_on(
        config: &Config,
        image: &Image,
        observer: impl FnMut(&Event) + Send + 'static,
    ) -> Result<Self> {
        config.check()?;
        let needed = image.flat().len().div_ceil(1 << 20);
        let storage = config.storage;
        ensure!(
            needed <= storage as usize,
            "the kernel takes {needed} MB, and storage is {storage} MB"
        );
        let mut machine = Self {
            config: config.clone(),
            emulator: Emulator::start(config, &image.with_note(host_note(config)?))?,
            kernel: KernelState::default(),
            transcript: VecDeque::new(),
            observer: Box::new(observer),
            subscriber: None,
            lost_write: None,
            programs: HashMap::new(),
        };
        if !config.qemu {
            machine.controls().await_start()?;
        }
        Ok(machine)
    }

    /// Stops the CPUs, IPLs from `cpu` and waits for SYSTEM READY.
    pub fn ipl(&mut self, cpu: u16) -> Result<()> {
        self.begin_ipl(cpu)?;
        self.wait_until("SYSTEM READY", |kernel| kernel.ready.then_some(()))
    }

    /// As [`Self::ipl`], but returns as soon as the kernel is loaded.
    pub fn begin_ipl(&mut self, cpu: u16) -> Result<()> {
        if let Emulator::Qemu(qemu) = &mut self.emulator {
            qemu.ipl(cpu)?;
            self.kernel = KernelState::default();
            return Ok(());
        }
        self.controls().select(cpu)?;

        // A CPU stops some time after it is told to, and may first restart another.
        // Until all have stopped, the kernel would take the IPL deck for a job.
        let deadline = self.deadline();
        self.repeat_until_stopped(deadline, Self::prepare_for_ipl)?;
        let device = self.config.ipl_from;
        self.repeat_until_stopped(deadline, |machine| {
            machine.kernel = KernelState::default();
            machine.controls().ipl(device)
        })
    }

    /// Resets the machine, and readies its devices. If one still has a status pending, only
    /// another reset clears that, so all of this is to be done again.
    fn prepare_for_ipl(&mut self) -> Result<Attempt> {
        self.controls().stop_all()?;
        if self.controls().reset()? == Attempt::TooSoon {
            return Ok(Attempt::TooSoon);
        }
        if self.kernel.ready && self.controls().empty_disk_caches()? == Attempt::TooSoon {
            return Ok(Attempt::TooSoon);
        }
        let device = self.config.ipl_from;
        self.controls().prepare_reader_for_ipl(device)
    }

    /// Repeats an `attempt` that Hercules refuses until every CPU and device has stopped.
    fn repeat_until_stopped(
        &mut self,
        deadline: Deadline,
        attempt: impl Fn(&mut Self) -> Result<Attempt>,
    ) -> Result<()> {
        while attempt(self)? == Attempt::TooSoon {
            ensure!(!deadline.has_run_out(), self.timeout("the CPUs and devices to stop"));
            self.poll(Duration::from_millis(2))?;
        }
        Ok(())
    }

    /// Runs a Hercules command to its end and returns what Hercules logged
    /// meanwhile. This works whatever state the kernel is in.
    ///
    /// The command is given again while its device is busy. Any other refusal is an error.
    pub fn hercules(&mut self, command: &str) -> Result<Vec<String>> {
        self.controls().carry_out(command)
    }

    /// As [`Self::hercules`], but gives the command just once, as an operator does.
    /// A refusal is only a part of what is returned.
    pub fn hercules_once(&mut self, command: &str) -> Result<Vec<String>> {
        self.controls().pass_through(command)
    }

    /// The commands that the library itself gives Hercules. On QEMU each is an error.
    pub(crate) fn controls(&mut self) -> Controls<'_> {
        Controls::new(self)
    }

    /// Takes the launcher's end of the link, if the machine has one.
    pub fn take_link(&mut self) -> Option<LinkPipes> {
        self.emulator.hercules().ok()?.link.take()
    }

    /// Gives every kernel message from now on, whichever call takes it in.
    pub fn subscribe(&mut self) -> Receiver<Message> {
        let (sender, receiver) = mpsc::channel();
        self.subscriber = Some(sender);
        receiver
    }

    /// Takes in the next event, if one comes within `timeout`.
    pub fn poll(&mut self, timeout: Duration) -> Result<Option<Event>> {
        if let Some(failure) = &self.lost_write {
            bail!(failure.clone());
        }
        let event = match self.emulator.next_event(timeout) {
            Ok(event) => event,
            Err(RecvTimeoutError::Timeout) => return Ok(None),
            Err(RecvTimeoutError::Disconnected) => bail!(self.end_of_emulator()),
        };
        // A flood of one line must not push out what came before it, which is its cause.
        let line = event.to_string();
        if self.transcript.iter().rev().take_while(|&it| *it == line).count() < MOST_REPEATS {
            remember(&mut self.transcript, line);
        }
        (self.observer)(&event);
        if let (Some(subscriber), Event::Message(message)) = (&self.subscriber, &event) {
            let _ = subscriber.send(message.clone());
        }
        self.kernel.note(&event);
        if let Event::Emulator(line) = &event
            && let Some(cause) = hercules::lost_on_disk(line)
        {
            self.emulator.hercules()?.switch_off();
            bail!(self.lost_write.insert(Failure::LostWrite { cause }).clone());
        }
        Ok(Some(event))
    }

    /// Gives [`Failure::Wait`] if the kernel has stopped for good.
    pub fn check_running(&self) -> Result<(), Failure> {
        self.kernel.ended.map_or(Ok(()), |code| Err(Failure::Wait(code)))
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Changes the configuration's timeout, for the waits that start from now on.
    pub fn set_timeout(&mut self, seconds: u32) {
        self.config.timeout = seconds;
    }

    /// The emulator's process id.
    pub fn pid(&self) -> u32 {
        self.emulator.pid()
    }

    /// The latest commands and output, the emulator's included, oldest first.
    pub fn transcript(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator {
        self.transcript.iter().map(String::as_str)
    }

    /// The end of a wait that starts now, and may last the configuration's timeout.
    pub fn deadline(&self) -> Deadline {
        self.config.deadline()
    }

    /// The error for a wait that has lasted the configuration's timeout.
    pub fn timeout(&self, awaited: &str) -> Failure {
        self.config.timeout_of(awaited)
    }

    /// Takes in events until `found` gives something.
    fn wait_until<T>(
        &mut self,
        awaited: &str,
        mut found: impl FnMut(&mut KernelState) -> Option<T>,
    ) -> Result<T> {
        let deadline = self.deadline();
        loop {
            if let Some(value) = found(&mut self.kernel) {
                return Ok(value);
            }
            self.check_running()?;
            ensure!(!deadline.has_run_out(), self.timeout(awaited));
            self.poll(deadline.next_wait())?;
        }
    }

    /// The error for an emulator whose output has ended.
    fn end_of_emulator(&mut self) -> Failure {
        let status = self.emulator.exit_status();
        let was_killed = status.is_some_and(|status| status.signal().is_some());
        let last_words = if was_killed { Vec::new() } else { self.last_words() };
        Failure::EmulatorEnded { name: self.config.emulator_name(), status, last_words }
    }

    /// The emulator's latest errors, or failing those its latest lines.
    /// What it said before it last finished a command did not end it.
    fn last_words(&self) -> Vec<String> {
        let latest_first = self.transcript().rev();
        let mut lines: Vec<_> =
            latest_first.take_while(|line| !hercules::ends_a_command(line)).collect();
        if lines.iter().any(|line| hercules::is_error(line)) {
            lines.retain(|line| hercules::is_error(line));
        }
        lines.into_iter().take(3).rev().map(str::to_owned).collect()
    }
}

impl Owner for Machine {
    fn emulator(&mut self) -> Result<&mut Hercules> {
        self.emulator.hercules()
    }

    fn config(&self) -> &Config {
        &self.config
    }

    fn poll(&mut self, timeout: Duration) -> Result<Option<Event>> {
        Machine::poll(self, timeout)
    }
}

/// What the kernel is to be told about this host.
fn host_note(config: &Config) -> Result<HostNote> {
    let mut seed = [0; _];
    getrandom::fill(&mut seed).context("the host gives no random bytes")?;
    let is_terminal =
        [io::stdin().is_terminal(), io::stdout().is_terminal(), io::stderr().is_terminal()];
    // Pipes, sockets and terminals cannot seek.
    let input = io::stdin().as_fd().try_clone_to_owned().map(std::fs::File::from);
    let is_input_ready = !is_terminal[0] && input.and_then(|mut it| it.stream_position()).is_ok();
    Ok(HostNote { seed, link: config.link, stops: config.stops, is_input_ready, is_terminal })
}

/// Adds `item`, and forgets the oldest one if there are too many.
fn remember<T>(memory: &mut VecDeque<T>, item: T) {
    if memory.len() == MEMORY {
        memory.pop_front();
    }
    memory.push_back(item);
}
