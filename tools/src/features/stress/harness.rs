//! A machine under test: it keeps what the kernel says, gives commands, and waits for things to happen.
//!
//! More of its methods are in `cpus` (failing them), `breakpoint`, `system`, `oracle`, `chain` and `audit`.

use super::chain::Chain;
use super::job::Replier;
use super::link::Link;
use super::oracle::{self, Oracle};
use super::printout::Printout;
use super::terminal::Terminal;
use crate::emulators::hercules::Attempt;
use crate::emulators::{Config, Event, hercules};
use crate::features::complex::surroundings::Surroundings;
use crate::features::folders::Folders;
use crate::formats::{Fact, Message, Program};
use crate::host::Deadline;
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use logic::message::Id;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use upper_logic::link::Carries;

/// How long a wait blocks before it looks again.
const GLANCE: Duration = Duration::from_millis(2);
/// How much of the transcript shows why a machine did not survive.
const LAST_LINES: usize = 60;

pub struct Harness {
    pub machine: Machine,
    /// There are none unless a job has a folder.
    pub(super) folders: Option<Folders>,
    /// There is one if a workload's streams cross the link.
    pub(super) link: Option<Link>,
    events: Receiver<Event>,
    /// What the kernel has said since [`Harness::forget`].
    pub messages: Vec<Message>,
    /// Each breakpoint or traced instruction since then.
    pub(super) hits: Vec<Hit>,
    /// How many of those have been dealt with, by starting their CPUs again.
    pub(super) hits_handled: usize,
    /// While this is set, other CPUs that meet the breakpoint are started again.
    pub victim: Option<u16>,
    /// So many more CPUs that meet the breakpoint are started again, as if they had not.
    pub(super) passes: usize,
    /// The address of the last breakpoint to be set.
    pub(super) breakpoint: u64,
    /// The address of a breakpoint that was taken away with no CPU seen at it. Hercules may yet log one.
    pub(super) abandoned: Option<u64>,
    /// The CPUs that have stopped at that abandoned breakpoint, and are to be started again.
    pub(super) latecomers: Vec<u16>,
    /// Hercules has made a CPU that passed a breakpoint execute that instruction twice.
    pub(super) has_executed_twice: bool,
    /// The CPUs that have been made to fail, and not yet brought back.
    pub(super) stopped: BTreeSet<u16>,
    pub(super) gone: BTreeSet<u16>,
    /// How many of the kernel's errors since IPL have been reported, or never will be.
    pub(super) errors_reported: u64,
    /// The wait for one of those reports has been given up, so it might come at any time.
    pub(super) has_overdue_report: bool,
    pub(super) symbols: Symbols,
    pub(super) printout: Printout,
    pub(super) oracles: Vec<Oracle>,
    pub(super) chains: Vec<Chain>,
    pub(super) replier: Option<Replier>,
    /// The ranges of storage that can be varied, as V STOR takes them.
    pub(super) storage_ranges: Vec<String>,
    pub(super) terminal: Option<Terminal>,
    pub(super) complex: Option<Surroundings>,
    /// When the operator last looked at a system that is quiescing.
    pub(super) last_look: Instant,
}

/// A CPU has come to a breakpoint, or to a traced instruction.
#[derive(Clone, Copy)]
pub(super) struct Hit {
    pub cpu: u16,
    pub address: u64,
}

/// Where the kernel has the things that the harness reads and writes.
pub(super) struct Symbols {
    pub ledger: Range<u64>,
    pub automatic_recovery: u64,
    pub physical_cpus: Range<u64>,
    pub errors_entered: Range<u64>,
    /// The code in which a detained CPU loops.
    pub detention: Range<u64>,
}

/// What came of something that a device takes only when it is idle.
#[derive(PartialEq, Eq)]
pub(super) enum Offer {
    Taken,
    Interrupted,
}

impl Symbols {
    fn of(program: &Program) -> Result<Self> {
        Ok(Self {
            detention: program.code_of("zarch_restart_or_detain")?,
            errors_entered: program.data("vs2mp_errors_entered")?,
            physical_cpus: program.data("vs2mp_physical_cpus")?,
            ledger: program.data("vs2mp_ledger")?,
            automatic_recovery: program.data("vs2mp_automatic_recovery")?.start,
        })
    }
}

impl Harness {
    pub fn boot(config: &Config, program: &Program) -> Result<Self> {
        let printout = Printout::new()?;
        // A complex prints its listings, to a file of its own.
        let printer = config.printer.clone().filter(|_| config.membership.is_some());
        let config = Config {
            printer: printer.or(Some(printout.path())),
            disks: Vec::new(),
            ..config.clone()
        };
        let (sender, events) = mpsc::channel();
        let observer = move |event: &Event| _ = sender.send(event.clone());
        let mut machine = Machine::power_on(&config, &program.image, observer)?;
        machine.controls().log_no_registers()?;
        machine.ipl(config.ipl_cpu)?;
        let has_folders = config.link == Carries::Folders;
        Ok(Self {
            folders: has_folders.then(|| machine.take_link()).flatten().map(Folders::serve),
            link: None,
            storage_ranges: machine.online_storage()?,
            machine,
            events,
            messages: Vec::new(),
            hits: Vec::new(),
            hits_handled: 0,
            victim: None,
            passes: 0,
            breakpoint: 0,
            abandoned: None,
            latecomers: Vec::new(),
            has_executed_twice: false,
            stopped: BTreeSet::new(),
            gone: BTreeSet::new(),
            errors_reported: 0,
            has_overdue_report: false,
            symbols: Symbols::of(program)?,
            printout,
            oracles: Vec::new(),
            chains: Vec::new(),
            replier: None,
            terminal: None,
            complex: None,
            last_look: Instant::now(),
        })
    }

    /// Drops the messages and the hits so far.
    pub fn forget(&mut self) {
        self.take_in();
        self.messages.clear();
        self.hits.clear();
        self.hits_handled = 0;
    }

    /// Notes the events that the machine has given since the last call.
    pub(super) fn take_in(&mut self) {
        for event in self.events.try_iter() {
            match event {
                Event::Message(message) => {
                    for oracle in &mut self.oracles {
                        oracle.hear(&message);
                    }
                    for chain in &mut self.chains {
                        chain.hear(&message);
                    }
                    if let Some(replier) = &mut self.replier {
                        replier.hear(&message);
                    }
                    self.printout.hear(&message);
                    self.errors_reported += u64::from(message.id == Id::Abend);
                    self.messages.push(message);
                }
                Event::Emulator(line) => {
                    for (cpu, address) in hercules::traced_instructions(&line) {
                        if self.abandoned == Some(address) {
                            self.latecomers.push(cpu);
                        } else {
                            self.hits.push(Hit { cpu, address });
                        }
                    }
                }
                Event::Wait { .. } => {}
            }
        }
        while self.machine.take_answer().is_some() {}
    }

    /// Tells whether `done` came true within `limit`.
    pub fn watch(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Result<bool> {
        let deadline = Deadline::new(limit);
        let mut last_start = Instant::now();
        loop {
            self.take_in();
            self.machine.check_running()?;
            self.let_pass()?;
            self.reply_to_swept_job()?;
            self.resume_if_quiesced()?;
            self.complex.as_mut().map(Surroundings::look).transpose()?;
            self.start_all_but_victim(&mut last_start)?;
            if done(self) || deadline.has_run_out() {
                return Ok(done(self));
            }
            self.machine.poll(GLANCE)?;
        }
    }

    /// Answers a swept job's question, if it has one and the console is free.
    fn reply_to_swept_job(&mut self) -> Result<()> {
        if self.machine.unanswered().is_none()
            && let Some(command) = self.replier.as_mut().and_then(Replier::next_command)
        {
            self.machine.send(&command)?;
        }
        Ok(())
    }

    /// As [`Harness::watch`], for something that must happen.
    pub fn expect(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Result<()> {
        ensure!(self.watch(self.machine.config().patience(), done)?, self.machine.timeout(what));
        Ok(())
    }

    /// The texts of the messages with this id.
    pub fn said(&self, id: Id) -> impl Iterator<Item = &str> {
        self.messages.iter().filter(move |message| message.id == id).map(|message| &*message.text)
    }

    /// What the messages say.
    pub fn facts(&self) -> impl Iterator<Item = Fact<'_>> {
        self.messages.iter().filter_map(Message::fact)
    }

    /// The abends of jobs' tasks, except those that an oracle provokes on purpose.
    pub fn job_abends(&self) -> impl Iterator<Item = &str> {
        let counts = |it: &&Message| it.id == Id::JobAbend && !oracle::is_on_purpose(it);
        self.messages.iter().filter(counts).map(|message| &*message.text)
    }

    /// Whether the kernel has declared `cpu` dead.
    pub fn has_failed(&self, cpu: u16) -> bool {
        self.facts().any(|fact| matches!(fact, Fact::CpuFailed { cpu: dead, .. } if dead == cpu))
    }

    /// Whether another CPU has finished the work of `cpu`.
    pub fn has_recovered(&self, cpu: u16) -> bool {
        self.facts().any(|fact| fact == Fact::Recovered { cpu })
    }

    /// Waits until every command that has been sent has ended.
    pub fn await_answers(&mut self) -> Result<()> {
        let what = format!("the answer to '{}'", self.machine.unanswered().unwrap_or_default());
        self.expect(&what, |harness| harness.machine.unanswered().is_none())?;
        self.take_in();
        Ok(())
    }

    /// Gives a command, waits for its end, and returns the first of `answers` that it has said.
    pub fn ask(&mut self, command: &str, answers: &[Id]) -> Result<Message> {
        self.await_answers()?;
        let from = self.messages.len();
        self.tell(command)?;
        let answer = self.messages[from..].iter().find(|message| answers.contains(&message.id));
        answer.cloned().with_context(|| format!("'{command}' has ended with none of its answers"))
    }

    /// Runs a demo that must pass. The error names each check that has failed, and any panic,
    /// since the jobs' messages soon push those out of [`Harness::last_words`].
    pub fn pass_demo(&mut self, command: &str) -> Result<()> {
        let from = self.messages.len();
        let result = self.ask(command, &[Id::DemoResult])?;
        let mut report = result.to_string();
        for message in &self.messages[from..] {
            let text = message.text.trim_start();
            let is_failed_check = message.id == Id::DemoCheck && text.starts_with("FAILED");
            let is_panic = message.id == Id::Abend && text.starts_with("panic");
            if is_failed_check || is_panic {
                report.push_str(&format!("\n  {message}"));
            }
        }
        ensure!(result.fact() == Some(Fact::DemoEnded { has_passed: true }), report);
        Ok(())
    }

    /// Returns once every earlier command has ended, and the console has printed all that came before.
    pub fn settle(&mut self) -> Result<()> {
        self.ask("SET ACR=ON", &[Id::Setting]).map(drop)
    }

    /// Gives a command, and waits for its end, whatever it says.
    pub fn tell(&mut self, command: &str) -> Result<()> {
        self.await_answers()?;
        self.machine.send(command)?;
        self.await_answers()
    }

    /// Makes an attempt again and again, until its device takes it or `interrupted` comes true.
    pub(super) fn offer(
        &mut self,
        attempt: impl Fn(&mut Machine) -> Result<Attempt>,
        interrupted: fn(&Self) -> bool,
    ) -> Result<Offer> {
        let deadline = self.machine.deadline();
        while attempt(&mut self.machine)? == Attempt::TooSoon {
            if self.watch(Duration::from_millis(1), interrupted)? {
                return Ok(Offer::Interrupted);
            }
            ensure!(!deadline.has_run_out(), self.machine.timeout("a device to be idle"));
        }
        Ok(Offer::Taken)
    }

    /// Stores at a real address of the first CPU that is in the configuration.
    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.select_present_cpu()?;
        self.machine.controls().write_real(address, bytes)
    }

    /// Storage, by the real addresses of the first CPU that is in the configuration.
    pub fn read(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        self.select_present_cpu()?;
        self.machine.real_storage(addresses)
    }

    pub(super) fn read_number(&mut self, addresses: Range<u64>) -> Result<u64> {
        Ok(self.read(addresses)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn select_present_cpu(&mut self) -> Result<()> {
        let cpu = (0..).find(|cpu| !self.gone.contains(cpu)).unwrap_or(0);
        self.machine.controls().select(cpu)
    }

    /// As [`Machine::detach_in_use`].
    pub fn detach(&mut self, number: u16, program: &Program) -> Result<()> {
        self.select_present_cpu()?;
        self.machine.detach_in_use(number, program)
    }

    /// The end of the transcript, without the harness's own routine commands.
    pub fn last_words(&self) -> Vec<String> {
        let lines: Vec<_> =
            self.machine.transcript().filter(|line| !hercules::is_routine(line)).collect();
        lines[lines.len().saturating_sub(LAST_LINES)..].iter().map(|&line| line.into()).collect()
    }
}
