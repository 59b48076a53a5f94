//! A running machine, as its operator sees it.

mod inspect;

use crate::emulators::{Config, Emulator, Event, Failure, hercules};
use crate::formats::job::News;
use crate::formats::{Answer, Image, Message};
use crate::host::Deadline;
use anyhow::{Context, Result, anyhow, bail, ensure};
use logic::command::{self, Command};
use logic::message::Id;
use logic::wait::WaitCode;
use std::collections::VecDeque;
use std::mem;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

/// How many lines are remembered, so that a machine can run for days.
const MEMORY: usize = 10_000;

/// What is known of the kernel since its last IPL.
#[derive(Default)]
struct Kernel {
    ready: bool,
    ended: Option<WaitCode>,
    /// Commands sent and not yet answered, oldest first.
    unanswered: VecDeque<String>,
    answer_so_far: Vec<Message>,
    answers: VecDeque<Answer>,
    is_reader_offline: bool,
    /// What became of the last deck.
    admission: Option<Result<String, Message>>,
    /// Messages that [`Machine::wait_for`] has not yet passed.
    unread: VecDeque<Message>,
}

/// An emulator with a kernel ready to IPL. Dropping it ends the emulator.
///
/// The machine's output is read only during calls, and no call waits longer
/// than the configuration's timeout, as a [`Deadline`] counts it.
pub struct Machine {
    config: Config,
    emulator: Emulator,
    kernel: Kernel,
    transcript: VecDeque<String>,
    observer: Box<dyn FnMut(&Event) + Send>,
    subscriber: Option<Sender<Message>>,
    /// Once Hercules has lost a write, every wait fails.
    lost_write: Option<Failure>,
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
        let (needed, storage) = (image.flat().len().div_ceil(1 << 20), config.storage);
        ensure!(
            needed <= storage as usize,
            "the kernel takes {needed} MB, and storage is {storage} MB"
        );
        let mut machine = Self {
            config: config.clone(),
            emulator: Emulator::start(config, image)?,
            kernel: Kernel::default(),
            transcript: VecDeque::new(),
            observer: Box::new(observer),
            subscriber: None,
            lost_write: None,
        };
        if !config.qemu {
            machine.emulator_lines_until("Hercules to start", hercules::has_started)?;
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
            self.kernel = Kernel::default();
            return Ok(());
        }
        self.hercules(&hercules::select(cpu))?;

        // A CPU stops some time after it is told to, and may first restart another.
        // Until all have stopped, the kernel would take the IPL deck for a job.
        let deadline = self.deadline();
        loop {
            self.hercules(hercules::STOP_ALL)?;
            if !self.hercules(hercules::RESET)?.iter().any(|line| hercules::came_too_soon(line)) {
                break;
            }
            ensure!(!deadline.has_run_out(), self.timeout("the CPUs to stop"));
            self.poll(Duration::from_millis(2))?;
        }
        if self.kernel.ready {
            self.emulator.hercules()?.rewind_disks()?;
            self.emulator
                .hercules()?
                .forget_caches()
                .iter()
                .try_for_each(|line| self.hercules(line).map(drop))?;
        }
        let [reload, ipl] = self.emulator.hercules()?.ipl_commands(self.config.ipl_from)?;
        self.hercules(&reload)?;
        let output = loop {
            self.kernel = Kernel::default();
            let output = self.hercules(&ipl)?;
            if !output.iter().any(|line| hercules::came_too_soon(line)) {
                break output;
            }
            ensure!(!deadline.has_run_out(), self.timeout("the CPUs to stop"));
            self.poll(Duration::from_millis(2))?;
        };
        if let Some(error) = output.iter().find(|line| hercules::is_error(line)) {
            bail!("the IPL failed: {error}");
        }
        Ok(())
    }

    /// Sends an operator command and waits for its answer. `Z EOD` has none:
    /// it gives [`Failure::Wait`].
    pub fn command(&mut self, text: &str) -> Result<Answer> {
        let owed = self.kernel.unanswered.len() + self.kernel.answers.len();
        ensure!(owed == 0, "'{text}' would be given the answer to an earlier command");
        self.send(text)?;
        self.answer()
    }

    /// Sends an operator command and does not wait. The console holds one
    /// line, so send another only when the kernel has surely read this one.
    pub fn send(&mut self, text: &str) -> Result<()> {
        self.check_sendable(text)?;
        self.check_running()?;
        self.emulator.send_to_kernel(text)?;
        remember(&mut self.transcript, format!("> {text}"));
        self.kernel.unanswered.push_back(text.trim().to_owned());
        Ok(())
    }

    /// Refuses what the kernel would not understand, or Hercules would not pass on as it is.
    pub fn check_command(text: &str) -> Result<()> {
        command::parse(text.as_bytes()).map_err(|error| anyhow!("{error}"))?;
        hercules::sclp_line(text).map(drop)
    }

    /// As [`Self::check_command`], for whichever emulator this machine has.
    pub fn check_sendable(&self, text: &str) -> Result<()> {
        if !self.config.qemu {
            return Self::check_command(text);
        }
        match command::parse(text.as_bytes()).map_err(|error| anyhow!("{error}"))? {
            // QEMU ends when every CPU is in a disabled wait.
            Command::Quiesce => self.config.require_hercules("QUIESCE"),
            _ => Ok(()),
        }
    }

    /// Puts a deck in the card reader, and waits until it has been read.
    /// Gives the job's number, or the message that refuses it.
    pub fn submit(&mut self, deck: &[u8]) -> Result<Result<String, Message>> {
        self.load_reader(deck)?;
        self.wait_until("the deck to be read", |kernel| kernel.admission.take())
    }

    /// As [`Self::submit`], without the wait.
    pub fn load_reader(&mut self, deck: &[u8]) -> Result<()> {
        ensure!(!deck.is_empty(), "the deck is empty");
        let (load, deadline) = (self.emulator.hercules()?.load_job(deck)?, self.deadline());
        self.kernel.admission = None;
        ensure!(
            !self.kernel.is_reader_offline,
            "the card reader is offline; V 000C,ONLINE brings it back"
        );
        loop {
            let log = self.hercules(&load)?;
            if log.iter().any(|line| hercules::has_no_such_device(line)) {
                bail!("the card reader has been detached; attach 000C brings it back");
            } else if !log.iter().any(|line| hercules::device_was_busy(line)) {
                return Ok(());
            }
            ensure!(!deadline.has_run_out(), self.timeout("the card reader"));
            self.poll(Duration::from_millis(1))?;
        }
    }

    /// Waits for the answer to the oldest command whose answer has not been taken.
    pub fn answer(&mut self) -> Result<Answer> {
        if let Some(answer) = self.take_answer() {
            return Ok(answer);
        }
        let command = self.unanswered().context("no command awaits an answer")?;
        self.wait_until(&format!("the answer to '{command}'"), |kernel| kernel.answers.pop_front())
    }

    /// As [`Self::answer`], if that answer has come already.
    pub fn take_answer(&mut self) -> Option<Answer> {
        self.kernel.answers.pop_front()
    }

    /// The oldest command that the kernel has yet to answer.
    pub fn unanswered(&self) -> Option<&str> {
        self.kernel.unanswered.front().map(String::as_str)
    }

    /// Stops expecting answers to the commands sent so far.
    pub fn forget_unanswered(&mut self) {
        self.kernel.unanswered.clear();
        self.kernel.answer_so_far.clear();
    }

    /// The names of the demos that this kernel has.
    pub fn demos(&mut self) -> Result<Vec<String>> {
        let list = self.command("DEMO")?;
        let names = list.texts(Id::Help).filter_map(|line| line.split_whitespace().next());
        Ok(names.map(str::to_owned).collect())
    }

    /// Waits for a kernel line that contains `text`, id included. The search
    /// starts after the line that the last search found, or else at IPL.
    pub fn wait_for(&mut self, text: &str) -> Result<Message> {
        self.wait_until(&format!("'{text}'"), |kernel| {
            let mut unread = std::iter::from_fn(|| kernel.unread.pop_front());
            unread.find(|message| message.to_string().contains(text))
        })
    }

    /// Runs a Hercules command to its end and returns what Hercules logged
    /// meanwhile. This works whatever state the kernel is in.
    pub fn hercules(&mut self, command: &str) -> Result<Vec<String>> {
        if hercules::is_store_status(command) {
            ensure!(
                self.selected_has_stopped()?,
                "store would lock Hercules up, as the CPU is running; give it herc stop first"
            );
        }
        let mark = self.emulator.hercules()?.send(command)?;
        let awaited = format!("Hercules to finish '{command}'");
        let mut lines = self.emulator_lines_until(&awaited, |line| line.ends_with(&mark))?;
        ensure!(
            !lines.iter().any(|line| hercules::has_refused_store_status(line)),
            "store has met a running CPU, which locks Hercules up; quit, and start again"
        );
        lines.retain(|line| !hercules::is_noise(line, command));
        Ok(lines)
    }

    /// Attaches, as device `number`, what the machine was given as device `like`.
    pub fn attach(&mut self, number: u16, like: u16) -> Result<()> {
        let attached = self.hercules(hercules::LIST_DEVICES)?;
        self.emulator.hercules()?.rewind_if_detached(like, &attached)?;
        for command in self.emulator.hercules()?.attach(number, like)? {
            let is_refusal = |line: &&String| hercules::is_error(line);
            if let Some(error) = self.hercules(&command)?.iter().find(is_refusal) {
                bail!("cannot attach {number:04X}: {error}");
            }
        }
        Ok(())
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
            Err(RecvTimeoutError::Disconnected) => {
                let name = self.config.emulator_name();
                bail!(Failure::EmulatorEnded { name, last_words: self.last_words() })
            }
        };
        remember(&mut self.transcript, event.to_string());
        (self.observer)(&event);
        if let (Some(subscriber), Event::Message(message)) = (&self.subscriber, &event) {
            let _ = subscriber.send(message.clone());
        }
        self.kernel.note(&event);
        if let Event::Emulator(line) = &event
            && let Some(cause) = hercules::writes::lost_on_disk(line)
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

    /// A folder in which Hercules can be told to make files.
    pub(crate) fn shared_folder(&mut self) -> Result<PathBuf> {
        self.emulator.hercules()?.folder()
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
        Deadline::new(self.config.patience())
    }

    /// The error for a wait that has lasted the configuration's timeout.
    pub fn timeout(&self, awaited: &str) -> Failure {
        Failure::Timeout { awaited: awaited.to_owned(), seconds: self.config.timeout }
    }

    fn wait_until<T>(
        &mut self,
        awaited: &str,
        mut found: impl FnMut(&mut Kernel) -> Option<T>,
    ) -> Result<T> {
        let deadline = self.deadline();
        loop {
            if let Some(value) = found(&mut self.kernel) {
                return Ok(value);
            }
            self.check_running()?;
            self.event_before(deadline, awaited)?;
        }
    }

    fn emulator_lines_until(
        &mut self,
        awaited: &str,
        is_end: impl Fn(&str) -> bool,
    ) -> Result<Vec<String>> {
        let (deadline, mut lines) = (self.deadline(), Vec::new());
        loop {
            match self.event_before(deadline, awaited)? {
                Event::Emulator(line) if is_end(&line) => return Ok(lines),
                Event::Emulator(line) => lines.push(line),
                _ => (),
            }
        }
    }

    fn event_before(&mut self, deadline: Deadline, awaited: &str) -> Result<Event> {
        while !deadline.has_run_out() {
            if let Some(event) = self.poll(deadline.next_wait())? {
                return Ok(event);
            }
        }
        bail!(self.timeout(awaited))
    }

    /// The emulator's latest errors, or failing those its latest lines.
    fn last_words(&self) -> Vec<String> {
        let any_error = self.transcript().any(hercules::is_error);
        let telling = self.transcript().filter(|line| !any_error || hercules::is_error(line));
        let mut lines: Vec<_> = telling.rev().take(3).map(str::to_owned).collect();
        lines.reverse();
        lines
    }
}

impl Kernel {
    fn note(&mut self, event: &Event) {
        match event {
            Event::Message(message) => self.note_message(message),
            Event::Wait { address, .. } => {
                let code = WaitCode::from_address(*address).filter(|code| code.ends_system());
                self.ended = self.ended.or(code);
            }
            Event::Emulator(_) => (),
        }
    }

    fn note_message(&mut self, message: &Message) {
        remember(&mut self.unread, message.clone());
        match message.id {
            Id::JobStarted => self.admission = News::of(message).map(|(job, _)| Ok(job.to_owned())),
            Id::PathOnline | Id::PathOffline if message.text.starts_with("000C ") => {
                self.is_reader_offline = message.id == Id::PathOffline
            }
            Id::DeckRefused => self.admission = Some(Err(message.clone())),
            _ => {}
        }
        if message.id == Id::Ready {
            // The operator may have used Hercules's own ipl command.
            *self = Self { ready: true, unread: mem::take(&mut self.unread), ..Self::default() };
        } else if !self.unanswered.is_empty() {
            let Some(code) = message.return_code() else {
                return self.answer_so_far.push(message.clone());
            };
            self.unanswered.pop_front();
            self.answers.push_back(Answer { code, messages: mem::take(&mut self.answer_so_far) });
        }
    }
}

fn remember<T>(memory: &mut VecDeque<T>, item: T) {
    if memory.len() == MEMORY {
        memory.pop_front();
    }
    memory.push_back(item);
}
