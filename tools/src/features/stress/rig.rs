//! A machine whose CPUs are made to fail.

use super::job::Attendant;
use super::oracle::{self, Oracle};
use super::paper::Paper;
use crate::emulators::hercules::{self, debug};
use crate::emulators::{Config, Event};
use crate::formats::{Message, Program};
use crate::machine::Machine;
use anyhow::{Context, Result, bail, ensure};
use logic::cpus::{CpuSet, MAX_CPUS};
use logic::ledger::{Books, EYE_CATCHER, TOTAL, WORDS};
use logic::message::Id;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{fmt, mem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Fate {
    /// Its registers are kept
    Stopped,
    /// Taken out of the configuration, registers and all
    Gone,
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Stopped { "stopped" } else { "gone" })
    }
}

pub struct Rig {
    pub machine: Machine,
    events: Receiver<Event>,
    /// What the kernel has said since [`Rig::forget`].
    pub messages: Vec<Message>,
    /// The CPU and address of each breakpoint or traced instruction since then.
    pub(super) instructions: Vec<(u16, u64)>,
    /// While this is set, other CPUs that meet the breakpoint are started again.
    pub(super) victim: Option<u16>,
    /// So many more CPUs that meet the breakpoint are started again, as if they had not.
    pub(super) passes: usize,
    /// How many of those breakpoints have been dealt with.
    started: usize,
    /// The CPUs that have been made to fail, and not yet brought back.
    stopped: BTreeSet<u16>,
    gone: BTreeSet<u16>,
    ledger: Range<u64>,
    automatic_recovery: u64,
    physical_cpus: Range<u64>,
    errors_entered: Range<u64>,
    /// The code in which a detained CPU loops.
    pub(super) detention: Range<u64>,
    pub(super) paper: Paper,
    pub(super) oracles: Vec<Oracle>,
    pub(super) attendant: Option<Attendant>,
    /// The stretches of storage that can be varied, as V STOR takes them.
    pub(super) stretches: Vec<String>,
}

impl Rig {
    pub fn boot(config: &Config, program: &Program) -> Result<Self> {
        let ((sender, events), paper) = (mpsc::channel(), Paper::new()?);
        let config = &Config { printer: Some(paper.path()), disks: Vec::new(), ..config.clone() };
        let mut machine =
            Machine::power_on(config, &program.image, move |event| _ = sender.send(event.clone()))?;
        machine.hercules(debug::NO_REGISTERS)?;
        machine.ipl(config.ipl_cpu)?;
        let display = machine.command("D M")?;
        let online = |text: &str| {
            Some(text.strip_prefix("storage ")?.strip_suffix(" is online")?.to_owned())
        };
        Ok(Self {
            stretches: display.texts(Id::Storage).filter_map(online).collect(),
            paper,
            machine,
            events,
            messages: Vec::new(),
            instructions: Vec::new(),
            victim: None,
            passes: 0,
            detention: program.code_of("zarch_restart_or_detain")?,
            started: 0,
            oracles: Vec::new(),
            attendant: None,
            errors_entered: program.data("vs2mp_errors_entered")?,
            stopped: BTreeSet::new(),
            gone: BTreeSet::new(),
            physical_cpus: program.data("vs2mp_physical_cpus")?,
            ledger: program.data("vs2mp_ledger")?,
            automatic_recovery: program.data("vs2mp_automatic_recovery")?.start,
        })
    }

    pub fn forget(&mut self) {
        self.take_in();
        self.messages.clear();
        self.instructions.clear();
        self.started = 0;
    }

    pub(super) fn take_in(&mut self) {
        for event in self.events.try_iter() {
            match event {
                Event::Message(message) => {
                    for oracle in &mut self.oracles {
                        oracle.hear(&message);
                    }
                    if let Some(attendant) = &mut self.attendant {
                        attendant.hear(&message);
                    }
                    self.messages.push(message);
                }
                Event::Emulator(line) => self.instructions.extend(debug::instructions(&line)),
                Event::Wait { .. } => {}
            }
        }
        while self.machine.take_answer().is_some() {}
    }

    /// Tells whether `done` came true within `limit`.
    pub fn watch(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Result<bool> {
        const STEP: Duration = Duration::from_millis(2);
        let (deadline, mut last_start) = (crate::host::Deadline::new(limit), Instant::now());
        loop {
            self.take_in();
            self.machine.check_running()?;
            self.let_pass()?;
            self.attend()?;
            // Hercules logs a breakpoint before the CPU stops, so a start can come too soon.
            let is_slow = last_start.elapsed() > 25 * STEP;
            if self.victim.is_some() && (self.started < self.instructions.len() || is_slow) {
                (self.started, last_start) = (self.instructions.len(), Instant::now());
                for cpu in 0..self.machine.config().cpus {
                    let was_held = is_slow && !self.stopped.contains(&cpu)
                        || self.instructions.iter().any(|hit| hit.0 == cpu);
                    if was_held && Some(cpu) != self.victim && !self.has_failed(cpu) {
                        self.start(cpu)?;
                    }
                }
            }
            if done(self) || deadline.has_run_out() {
                return Ok(done(self));
            }
            self.machine.poll(STEP)?;
        }
    }

    /// Answers a swept job's question, if it has one and the console is free.
    fn attend(&mut self) -> Result<()> {
        let attendant = self.attendant.as_mut().filter(|_| self.machine.unanswered().is_none());
        attendant.and_then(Attendant::next_command).map_or(Ok(()), |it| self.machine.send(&it))
    }

    /// As [`Rig::watch`], for something that must happen.
    pub fn expect(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Result<()> {
        ensure!(self.watch(self.machine.config().patience(), done)?, self.machine.timeout(what));
        Ok(())
    }

    /// The texts of the messages with this id.
    pub fn said(&self, id: Id) -> impl Iterator<Item = &str> {
        self.messages.iter().filter(move |message| message.id == id).map(|message| &*message.text)
    }

    /// The abends of jobs' tasks, but for those that an oracle provokes on purpose.
    pub fn job_abends(&self) -> impl Iterator<Item = &str> {
        self.said(Id::JobAbend).filter(|text| !oracle::is_on_purpose(text))
    }

    pub fn has_failed(&self, cpu: u16) -> bool {
        self.said(Id::CpuFailed).any(|text| text.starts_with(&format!("CPU {cpu} ")))
    }

    pub fn has_recovered(&self, cpu: u16) -> bool {
        self.said(Id::Recovered).any(|text| text.contains(&format!("the work of CPU {cpu};")))
    }

    /// Waits until every command that has been sent has ended.
    pub fn await_answers(&mut self) -> Result<()> {
        let what = format!("the answer to '{}'", self.machine.unanswered().unwrap_or_default());
        self.expect(&what, |rig| rig.machine.unanswered().is_none())?;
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

    /// Gives Hercules a command for one CPU.
    pub fn order(&mut self, cpu: u16, command: &str) -> Result<()> {
        self.machine.order(cpu, command).map(drop)
    }

    pub fn fail(&mut self, cpu: u16, fate: Fate) -> Result<()> {
        if fate == Fate::Gone { &mut self.gone } else { &mut self.stopped }.insert(cpu);
        self.order(cpu, if fate == Fate::Gone { debug::REMOVE } else { debug::STOP })
    }

    /// Types a line on the 3215. Hercules drops it until the kernel has taken the status of
    /// the last write, and only the channel trace tells. Returns false if `interrupted` first.
    pub(super) fn type_line(&mut self, text: &str, interrupted: fn(&Self) -> bool) -> Result<bool> {
        let deadline = self.machine.deadline();
        loop {
            self.machine.hercules(hercules::TYPEWRITER_TRACE_ON)?;
            let log = self.machine.hercules(&debug::type_line(text))?;
            self.machine.hercules(hercules::TYPEWRITER_TRACE_OFF)?;
            if log.iter().any(|line| hercules::is_attention(line)) {
                return Ok(true);
            }
            if self.watch(Duration::from_millis(1), interrupted)? {
                return Ok(false);
            }
            ensure!(!deadline.has_run_out(), self.machine.timeout("the 3215 to take a line"));
        }
    }

    pub(super) fn start(&mut self, cpu: u16) -> Result<()> {
        if self.gone.contains(&cpu) { Ok(()) } else { self.order(cpu, debug::START) }
    }

    pub fn press_restart(&mut self, cpu: u16) -> Result<()> {
        self.order(cpu, debug::RESTART)
    }

    /// Puts the CPUs that are gone back into the configuration.
    pub fn replace_cpus(&mut self) -> Result<()> {
        mem::take(&mut self.gone).into_iter().try_for_each(|cpu| self.order(cpu, debug::ADD))
    }

    pub fn bring_online(&mut self, cpu: u16) -> Result<()> {
        self.replace_cpus()?;
        self.stopped.remove(&cpu);
        let answer = self
            .ask(&format!("V CPU({cpu}),ONLINE"), &[Id::Online, Id::NoAnswer, Id::VaryRefused])?;
        ensure!(answer.id == Id::Online, "{answer}");
        Ok(())
    }

    /// Does what SET ACR does, but for each CPU and without the console.
    pub fn recover_only(&mut self, cpus: CpuSet) -> Result<()> {
        self.write(self.automatic_recovery, &[cpus.0])
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.select_present_cpu()?;
        self.machine.hercules(&debug::alter(address, bytes)).map(drop)
    }

    /// Storage, by the real addresses of the first CPU that is in the configuration.
    pub fn read(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        self.select_present_cpu()?;
        self.machine.real_storage(addresses)
    }

    /// The address in the PSW that the kernel stored when `cpu` last failed.
    pub(super) fn stored_address(&mut self, cpu: u16) -> Result<u64> {
        const PSW_ADDRESS: u64 = 0x108;
        let Range { start, end } = self.physical_cpus;
        let field = start + (end - start) / MAX_CPUS as u64 * u64::from(cpu) + PSW_ADDRESS;
        self.read_number(field..field + 8)
    }

    /// How many errors have gone to recovery since IPL. Each is reported when its routine has run.
    pub fn errors_entered(&mut self) -> Result<u64> {
        self.read_number(self.errors_entered.clone())
    }

    fn read_number(&mut self, addresses: Range<u64>) -> Result<u64> {
        Ok(self.read(addresses)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn select_present_cpu(&mut self) -> Result<()> {
        let cpu = (0..).find(|cpu| !self.gone.contains(cpu)).unwrap_or(0);
        self.machine.hercules(&hercules::select(cpu)).map(drop)
    }

    /// Detaches a path between two instructions, often with a write's outcome still unknown.
    /// Hercules frees a disk's buffers at once, so it is not done while the channel may be using them.
    pub fn detach(&mut self, number: u16, program: &Program) -> Result<()> {
        self.select_present_cpu()?;
        self.machine.paused(program, |machine, _| machine.detach_when_idle(number))
    }

    /// Has the kernel check itself and its workloads' progress, then audits the
    /// ledger in the emulator's storage. Returns how many transfers it holds.
    pub fn audit(&mut self) -> Result<i64> {
        let verdict = self.ask("VERIFY", &[Id::VerifyResult])?;
        if verdict.text != "VERIFY OK" {
            bail!(
                "{}: {}",
                verdict.text,
                self.said(Id::VerifyDetail).collect::<Vec<_>>().join("; ")
            );
        }
        // Nothing says when the CPUs have stopped, but then storage stays the same.
        self.recover_only(CpuSet::NONE)?;
        self.machine.hercules(hercules::STOP_ALL)?;
        let (deadline, mut storage) = (self.machine.deadline(), Vec::new());
        while mem::replace(&mut storage, self.read(self.ledger.clone())?) != storage {
            ensure!(!deadline.has_run_out(), self.machine.timeout("the CPUs to stop"));
        }
        // One by one, as startall passes over a CPU that has yet to stop. The dead
        // ones are started too, which must do no harm.
        (0..self.machine.config().cpus).try_for_each(|cpu| self.start(cpu))?;
        self.recover_only(CpuSet::ALL)?;

        let words: Vec<i64> =
            storage.as_chunks().0.iter().map(|&word| i64::from_be_bytes(word)).collect();
        let Some(words) = words.array_windows::<WORDS>().find(|words| words[0] == EYE_CATCHER)
        else {
            return Ok(0);
        };
        let mut books = Books::from_words(*words);
        books.roll_back();
        ensure!(
            books.balances_are_right(),
            "the balances in storage are wrong; the total is {} of {TOTAL}",
            books.total()
        );
        Ok(books.transfers())
    }

    /// The end of the transcript, without the rig's own routine commands.
    pub fn last_words(&self) -> Vec<String> {
        let lines: Vec<_> =
            self.machine.transcript().filter(|line| !debug::is_routine(line)).collect();
        lines[lines.len().saturating_sub(60)..].iter().map(|&line| line.to_owned()).collect()
    }

    /// Checks that no more units have abended than `lost` CPUs were running, and that each retried.
    pub fn check_abends(&self, lost: usize) -> Result<()> {
        let abends: Vec<_> = self.said(Id::Abend).collect();
        let excused = |text: &&str| text.contains("abend 0F3") && text.ends_with("retries");
        ensure!(abends.len() <= lost && abends.iter().all(excused), "{}", abends.join("; "));
        Ok(())
    }
}
