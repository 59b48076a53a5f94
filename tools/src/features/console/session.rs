//! What scripts and the terminal share: carrying out a request, and knowing
//! when the machine can take the next.

use crate::emulators::{Event, Failure};
use crate::features::console::jobs::{Jobs, ONLY_SYSTEM};
use crate::features::console::request::{self, Request};
use crate::features::console::screen::Screen;
use crate::features::console::silence;
use crate::features::console::waits::Waits;
use crate::features::dump::Dumper;
use crate::features::folders::Folders;
use crate::formats::folder::Report;
use crate::formats::job::JobOptions;
use crate::formats::{Fact, Message, Program};
use crate::host::Deadline;
use crate::machine::Machine;
use anyhow::{Result, ensure};
use logic::command::{self, Command};
use logic::message::Id;
use logic::wait::WaitCode;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;
use std::time::Duration;

/// How long input may go unnoticed while the machine is silent.
const TICK: Duration = Duration::from_millis(10);

/// Ample time for what gives no sign when it is done: the kernel's reading of
/// a line, and the last CPU's going quiet when some CPUs are offline.
const SETTLING: Duration = Duration::from_millis(500);

/// In megabytes. The link takes storage from the jobs, so a smaller machine does without it.
pub(super) const STORAGE_FOR_FOLDERS: u32 = 8;

/// Why an unanswered command needs the operator.
#[derive(Clone, Copy)]
enum Stall {
    LongSpin,
    Quiesced { cpus: u16, settled: Deadline },
}

/// An operator's session with one machine.
pub struct Session<'a> {
    machine: Machine,
    screen: &'a Screen,
    dumper: Dumper<'a>,
    /// These two start afresh when a command is sent, answered or helped along.
    answer_due: Deadline,
    settled: Deadline,
    stall: Option<Stall>,
    waits: Waits<'a>,
    /// The oldest unanswered command is the launcher's own question about silent jobs.
    is_asking: bool,
    /// The titles of the dumps that the kernel has asked for, and that are yet to be taken.
    dumps_wanted: Vec<String>,
    messages: Receiver<Message>,
    /// There are none on a machine that has no link.
    folders: Option<Folders>,
}

impl<'a> Session<'a> {
    pub fn new(mut machine: Machine, screen: &'a Screen, dumper: Dumper<'a>) -> Self {
        let messages = machine.subscribe();
        Self {
            folders: machine.take_link().map(Folders::serve),
            answer_due: machine.deadline(),
            settled: Deadline::new(SETTLING),
            waits: Waits::new(screen, machine.config()),
            machine,
            screen,
            dumper,
            stall: None,
            is_asking: false,
            dumps_wanted: Vec::new(),
            messages,
        }
    }

    /// Whether `pause`, `expect` or `wait` holds back the next line.
    pub fn is_waiting(&self) -> bool {
        self.waits.is_waiting()
    }

    pub fn is_busy(&self) -> bool {
        self.machine.unanswered().is_some()
    }

    /// Whether the kernel has had time to read the last command.
    pub fn has_settled(&self) -> bool {
        self.settled.has_run_out()
    }

    /// Whether the unanswered command is held up by something that the operator can mend.
    pub fn needs_operator(&self) -> bool {
        match self.stall {
            Some(Stall::Quiesced { cpus, settled }) => {
                cpus >= self.machine.config().cpus || settled.has_run_out()
            }
            Some(Stall::LongSpin) => true,
            None => false,
        }
    }

    pub fn is_quiesced(&self) -> bool {
        matches!(self.stall, Some(Stall::Quiesced { .. }))
    }

    pub fn perform(&mut self, request: Request) -> Result<()> {
        if request.is_command() {
            self.screen.checks().next_command();
        }
        if let Some(what) = hercules_only(&request)
            && let Err(why) = self.machine.config().require_hercules(what)
        {
            match request {
                Request::Submit(..) => self.refuse_job(&why.to_string()),
                _ => self.refuse(&why.to_string()),
            }
            return Ok(());
        }
        match request {
            Request::Kernel(command, text) => {
                if command == Command::Help {
                    self.screen.say(request::HELP);
                }
                match self.machine.check_sendable(&text) {
                    Ok(()) => self.machine.send(&text)?,
                    Err(why) => self.refuse(&why.to_string()),
                }
            }
            Request::Hercules(command) => match self.machine.hercules_once(&command) {
                Ok(lines) => self.show_replies(lines),
                Err(error) if error.is::<Failure>() => return Err(error),
                Err(error) => self.refuse(&error.to_string()),
            },
            Request::Submit(..) if Program::from_elf(self.dumper.elf)?.is_core() => {
                self.refuse_job("submit needs the whole kernel, and this is its core")
            }
            Request::Submit(file, options) => match self.submit(&file, &options) {
                Err(error) if error.is::<Failure>() => return Err(error),
                Err(why) => self.refuse_job(&format!("{why:#}")),
                Ok(()) => (),
            },
            Request::Dump(name) => self.dump_or_refuse(name.as_deref(), "")?,
            Request::Attach(number, like) => match self.machine.attach(number, like) {
                Err(error) if error.is::<Failure>() => return Err(error),
                Err(error) => self.refuse(&error.to_string()),
                Ok(()) => (),
            },
            Request::Wait(wait) => self.waits.begin(wait, self.machine.config()),
            Request::Ipl(cpu) => {
                self.waits.jobs = Jobs::new(self.machine.config());
                self.stop_asking();
                self.abandon_folders();
                let usual = self.machine.config().ipl_cpu;
                self.machine.ipl(cpu.map_or(usual, |cpu| cpu.address()))?;
            }
            Request::Invalid(why) => self.refuse(&why),
            // It is answered, but is no mistake.
            Request::Empty => self.screen.say(format_args!(
                "{} {}",
                Id::BadCommand.as_str(),
                command::Error::Empty
            )),
            Request::Quit => (),
        }
        self.restart_timers();
        self.collect_answers();
        Ok(())
    }

    fn submit(&mut self, file: &Path, options: &JobOptions) -> Result<()> {
        ensure!(
            options.dir.is_none() || self.folders.is_some(),
            "at the console, --dir needs a machine of {STORAGE_FOR_FOLDERS} MB; vs2mp submit needs less"
        );
        let (options, folder) = options.with_folder()?;
        let deck = options.deck_from(file)?;
        if let Some(note) = folder.as_ref().and_then(|folder| folder.note()) {
            self.screen.say(format_args!("vs2mp: {note}"));
        }
        let folders = self.folders.clone().unwrap_or_default();
        folders.offer(folder);
        let admission = self.machine.submit(&deck);
        if let Ok(Ok(job)) = &admission {
            folders.lend_to(job);
            self.machine.programs.insert(job.clone(), file.to_owned());
        }
        folders.offer(None);
        self.waits.note_admission(ONLY_SYSTEM, admission?);
        Ok(())
    }

    /// Puts what `job` has changed into its folder, if it has one.
    fn save_files(&self, job: &str) {
        let Some(folders) = &self.folders else { return };
        let report = match folders.collect(job, self.machine.config().patience()) {
            Ok(loan) => loan.map(|loan| loan.save(job)).unwrap_or_default(),
            Err(why) => Report { notes: vec![why.to_string()], has_failed: true },
        };
        for note in &report.notes {
            self.screen.say(format_args!("vs2mp: {note}"));
        }
        if let Some(why) = report.notes.last().filter(|_| report.has_failed) {
            self.screen.checks().fail(why);
        }
    }

    /// Says which jobs' files are lost, as the system is about to end.
    fn abandon_folders(&mut self) {
        self.follow_messages();
        for job in self.folders.iter().flat_map(Folders::abandon) {
            self.screen.say(format_args!("vs2mp: {job} has not ended, so its folder is unchanged"));
        }
    }

    /// Lets the machine run for a moment. It is an error if the system has
    /// stopped, or a command has gone unanswered for too long.
    pub fn attend(&mut self) -> Result<()> {
        match self.machine.poll(TICK)? {
            Some(Event::Message(message)) if message.id == Id::LongSpin => {
                self.stall.get_or_insert(Stall::LongSpin);
            }
            Some(Event::Wait { address, .. }) if address == WaitCode::Quiesced as u64 => {
                let cpus =
                    if let Some(Stall::Quiesced { cpus, .. }) = self.stall { cpus } else { 0 };
                self.stall =
                    Some(Stall::Quiesced { cpus: cpus + 1, settled: Deadline::new(SETTLING) });
            }
            _ => (),
        }
        self.collect_answers();
        for title in std::mem::take(&mut self.dumps_wanted) {
            self.dump_or_refuse(None, &title)?;
        }
        self.waits.follow_expectation(self.machine.config());
        let has_another_code = self.screen.checks().has_another_code();
        if has_another_code && !self.is_busy() {
            self.waits.give_up_expecting("and the command has ended");
        }

        if let Err(stopped) = self.machine.check_running() {
            self.machine.forget_unanswered();
            self.waits.stop_waiting_for_jobs();
            self.waits.give_up_expecting("and the system has stopped");
            return Err(stopped.into());
        }
        if self.waits.is_paused() || self.waits.is_expecting() {
            self.answer_due = self.machine.deadline();
        }
        if let Some(command) = self.machine.unanswered()
            && self.answer_due.has_run_out()
        {
            let timeout = self.machine.timeout(&format!("the answer to '{command}'"));
            self.machine.forget_unanswered();
            self.waits.stop_waiting_for_jobs();
            return Err(timeout.into());
        }
        self.ask_after_jobs()
    }

    /// Waits for what an `expect` line has asked for, if one has. Tells whether it has come.
    pub fn await_expected(&mut self) -> Result<bool> {
        while self.waits.is_expecting() {
            self.attend()?;
        }
        Ok(!self.screen.checks().has_given_up)
    }

    /// Shows what Hercules has said to a command. With `--verbose`, that has been shown already.
    fn show_replies(&self, lines: Vec<String>) {
        for line in lines {
            if !self.screen.verbose {
                self.screen.say(&line);
            }
            self.screen.checks().hear_hercules(&line);
        }
    }

    /// Saves a dump for the operator. It is an error only if the machine fails meanwhile.
    fn dump_or_refuse(&mut self, name: Option<&Path>, title: &str) -> Result<()> {
        let colon = if title.is_empty() { "" } else { ": " };
        let reason = format!("the operator asked for it{colon}{title}");
        let saved = self.machine.config().require_hercules("a dump");
        match saved.and_then(|()| self.dump(name, &reason)) {
            Err(error) if error.is::<Failure>() => return Err(error),
            Err(error) => self.refuse(&format!("{error:#}")),
            Ok(_) => (),
        }
        Ok(())
    }

    pub fn dump(&mut self, name: Option<&Path>, reason: &str) -> Result<PathBuf> {
        let path = self.dumper.save(&mut self.machine, name, reason)?;
        self.screen.say(format_args!("vs2mp: the dump is in {}", path.display()));
        Ok(path)
    }

    /// Saves a dump, if `error` calls for one.
    pub fn dump_after(&mut self, error: &anyhow::Error) {
        if let Some(news) = self.dumper.after(&mut self.machine, error) {
            self.screen.say(news);
        }
    }

    /// Starts `answer_due` and `settled` afresh.
    pub fn restart_timers(&mut self) {
        self.answer_due = self.machine.deadline();
        self.settled = Deadline::new(SETTLING);
    }

    /// Asks the kernel about jobs that have been quiet, if the console is free.
    fn ask_after_jobs(&mut self) -> Result<()> {
        if !self.is_busy() && self.waits.is_time_to_ask() {
            self.machine.send(silence::QUESTION)?;
            self.is_asking = true;
            self.screen.hide(Some(Id::Active));
            self.restart_timers();
        }
        Ok(())
    }

    fn stop_asking(&mut self) {
        self.is_asking = false;
        self.screen.hide(None);
    }

    fn follow_messages(&mut self) {
        for message in self.messages.try_iter() {
            if message.id == Id::DumpWanted {
                let (_, title) = message.text.split_once(':').unwrap_or_default();
                self.dumps_wanted.push(title.trim().to_owned());
            }
            if let Some(Fact::JobEnded { job, .. }) = message.fact() {
                self.save_files(job);
            }
            self.waits.hear(ONLY_SYSTEM, &message);
        }
        let Jobs { running, questions, .. } = &self.waits.jobs;
        let has_question = questions.iter().any(|question| running.contains_key(&question.job));
        // A command that has yet to be answered may be the reply.
        if running.is_empty() || has_question && !self.is_busy() {
            self.waits.stop_waiting_for_jobs();
        }
    }

    fn collect_answers(&mut self) {
        self.follow_messages();
        while let Some(answer) = self.machine.take_answer() {
            self.screen.checks().note_answer(answer.code);
            if self.is_asking {
                self.stop_asking();
                if let Err(stuck) = self.waits.judge_silence(&[answer]) {
                    self.screen.say(format_args!("vs2mp: {stuck}; D A shows what they wait for"));
                    self.screen.checks().fail(stuck);
                }
            }
            self.restart_timers();
        }
        if !self.is_busy() {
            self.stop_asking();
            self.stall = None;
        }
    }

    /// A job that is refused fails the script, with `--strict` or without.
    fn refuse_job(&self, why: &str) {
        self.refuse(why);
        self.screen.checks().fail(format_args!("{} {why}", Id::BadCommand.as_str()));
    }

    /// Answers in the words that the kernel would use.
    fn refuse(&self, why: &str) {
        let line = format!("{} {why}", Id::BadCommand.as_str());
        self.screen.say(&line);
        self.screen.checks().hear_refusal(line);
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.abandon_folders();
    }
}

/// The name of a request that only Hercules can carry out.
fn hercules_only(request: &Request) -> Option<&'static str> {
    match request {
        Request::Hercules(_) => Some("herc"),
        Request::Submit(..) => Some("submit"),
        Request::Dump(_) => Some("dump"),
        Request::Attach(..) => Some("attach"),
        Request::Ipl(Some(cpu)) if cpu.address() != 0 => Some("an IPL from any CPU but 0"),
        _ => None,
    }
}

/// Whether the "error" is only that the system has obeyed `Z EOD`.
pub fn is_end_of_day(error: &anyhow::Error) -> bool {
    error.downcast_ref() == Some(&Failure::Wait(WaitCode::EndOfDay))
}
