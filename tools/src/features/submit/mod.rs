//! `vs2mp submit`: runs jobs, and gives back their output and their codes.

mod replies;

use crate::emulators::{Config, Event};
use crate::features::console::silence::{self, Finding, Silence};
use crate::features::dump::Dumper;
use crate::formats::job::{JobOptions, News, ProgramFile, printable};
use crate::formats::{Fact, Image, Message};
use crate::machine::Machine;
use anyhow::Result;
use logic::job::{Abi, Deck, Ending, MAX_JOBS};
use logic::message::Id;
use replies::Replies;
use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::mpsc::Receiver;
use std::time::Duration;

// The exit status is a job's return code, up to the first of these.
const HIGHEST_CODE: u8 = 124;
const ABENDED: u8 = 125;
const REFUSED: u8 = 126;

#[derive(clap::Args)]
pub struct Options {
    /// Static s390x ELF files, or decks from vs2mp deck, which run at the same time
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    #[command(flatten)]
    job: JobOptions,
}

#[derive(Default)]
struct Job {
    id: String,
    file: ProgramFile,
    is_linux: bool,
    /// It may be run again, so its output is kept until it has ended.
    may_restart: bool,
    /// Not yet shown.
    output: Vec<u8>,
    /// The replies that it has been given. A new run gets the same ones first.
    replies: Vec<String>,
    /// How many of them this run has had.
    replied: usize,
    /// This run has been sent a reply, which the kernel has yet to accept.
    awaits_receipt: bool,
    has_wrong_input: bool,
    status: Option<u8>,
}

struct Batch<'a> {
    machine: &'a mut Machine,
    messages: Receiver<Message>,
    jobs: Vec<Job>,
    /// With several jobs, each one's output is kept until it ends or asks.
    is_single: bool,
    /// Those that have yet to be answered: each with its job and its number.
    questions: VecDeque<(String, u8)>,
    /// Those that are yet to be given, each with the job that it is for.
    commands: VecDeque<(String, String)>,
    replies: Replies,
}

/// Returns the exit status: that of the first job that did not return 0.
pub fn run(
    config: &Config,
    image: &Image,
    options: &Options,
    verbose: bool,
    dumper: Dumper,
) -> Result<u8> {
    let decks = match options
        .files
        .iter()
        .map(|file| options.job.deck_from(file))
        .collect::<Result<Vec<_>>>()
    {
        Ok(decks) => decks,
        Err(why) => {
            eprintln!("vs2mp: {why:#}");
            return Ok(REFUSED);
        }
    };
    let mut machine = Machine::power_on(config, image, move |event| show(event, verbose))?;
    dumper.watch(&mut machine, |machine| {
        machine.ipl(config.ipl_cpu)?;
        let files = options.files.iter().map(|path| ProgramFile::read(path));
        run_programs(machine, decks.iter().zip(files).collect(), |_| Ok(()))
    })
}

/// Shows the system's messages on standard error, and only those that tell of trouble.
/// Standard output is kept for the jobs.
pub fn show(event: &Event, verbose: bool) {
    let alarming = [
        Id::Fatal,
        Id::CpuFailed,
        Id::PagingFailed,
        Id::DeckRefused,
        Id::CommandFailed,
        Id::Deadlock,
        Id::CallNotServed,
        Id::Mended,
        Id::InstructionMissing,
    ];
    if verbose || matches!(event, Event::Message(message) if alarming.contains(&message.id)) {
        eprintln!("{event}");
    }
    if let Some(warning) = event.warning() {
        eprintln!("vs2mp: {warning}");
    }
}

/// `meanwhile` is called when the last job has started.
pub fn run_decks(
    machine: &mut Machine,
    decks: &[Vec<u8>],
    meanwhile: impl FnOnce(&mut Machine) -> Result<()>,
) -> Result<u8> {
    let programs = decks.iter().map(|deck| (deck, ProgramFile::default()));
    run_programs(machine, programs.collect(), meanwhile)
}

/// As [`run_decks`], with the file that each deck was made from.
fn run_programs(
    machine: &mut Machine,
    programs: Vec<(&Vec<u8>, ProgramFile)>,
    meanwhile: impl FnOnce(&mut Machine) -> Result<()>,
) -> Result<u8> {
    let messages = machine.subscribe();
    let mut batch = Batch {
        machine,
        messages,
        jobs: Vec::new(),
        is_single: programs.len() == 1,
        questions: VecDeque::new(),
        commands: VecDeque::new(),
        replies: Replies::default(),
    };
    for (deck, file) in programs {
        batch.attend_while(|running| running >= MAX_JOBS)?;
        let mut job = Job { file, ..Job::default() };
        if let Ok(parsed) = Deck::parse(deck) {
            job.is_linux = parsed.abi() == Abi::Linux;
            job.may_restart = parsed.extras.restart;
        }
        match batch.machine.submit(deck)? {
            Ok(id) => job.id = id,
            Err(_) => job.status = Some(REFUSED),
        }
        batch.jobs.push(job);
    }
    meanwhile(batch.machine)?;
    batch.attend_while(|running| running > 0)?;
    Ok(batch.jobs.iter().filter_map(|job| job.status).find(|&status| status != 0).unwrap_or(0))
}

impl Batch<'_> {
    fn running(&self) -> impl Iterator<Item = &Job> {
        self.jobs.iter().filter(|job| job.status.is_none())
    }

    fn attend_while(&mut self, must_wait: fn(usize) -> bool) -> Result<()> {
        let mut silence = Silence::begin(self.machine.config());
        loop {
            // All the news comes before any reply. A job may have been restarted while its reply was awaited.
            while !self.commands.is_empty() && self.machine.poll(Duration::ZERO)?.is_some() {}
            while let Ok(message) = self.messages.try_recv() {
                self.hear(&message);
                if News::of(&message).is_some() {
                    silence = Silence::begin(self.machine.config());
                }
            }
            if !must_wait(self.running().count()) {
                return Ok(());
            }
            if let Some(question) = self.questions.pop_front() {
                self.prepare_reply(question);
                continue;
            } else if let Some((id, command)) = self.commands.pop_front() {
                if let Some(job) = self.jobs.iter_mut().find(|job| job.id == id) {
                    job.awaits_receipt = true;
                }
                self.machine.command(&command)?;
            } else if silence.is_time_to_ask() {
                self.ask_after_jobs(&mut silence)?;
            }
            self.machine.check_running()?;
            self.machine.poll(Duration::from_millis(100))?;
        }
    }

    /// Finds the answer to a job's question, which may mean waiting for standard input.
    fn prepare_reply(&mut self, (id, number): (String, u8)) {
        if let Some(job) = self.jobs.iter_mut().find(|job| job.id == id) {
            let command = job.answer(number, &mut self.replies);
            self.commands.push_back((id, command));
        }
    }

    /// If the kernel has given a reply to a run that it was not meant for, gives the job up.
    fn check_receipt(&mut self, id: &str) {
        let Some(job) = self.jobs.iter_mut().find(|job| job.id == id) else { return };
        if job.may_restart && !job.awaits_receipt {
            eprintln!("vs2mp: {id} was restarted just as it was given a reply, so it is cancelled");
            job.has_wrong_input = true;
            self.commands.push_back((String::new(), format!("C {id}")));
        }
        job.awaits_receipt = false;
    }

    /// Cancels the jobs if they are stuck.
    fn ask_after_jobs(&mut self, silence: &mut Silence) -> Result<()> {
        match silence.judge(&[self.machine.command(silence::QUESTION)?]) {
            Finding::NothingNew => {}
            Finding::AtWork(news) => eprintln!("vs2mp: {news}"),
            Finding::Stuck(why) => {
                eprintln!("vs2mp: {why}, so they are cancelled");
                self.commands =
                    self.running().map(|job| (String::new(), format!("C {}", job.id))).collect();
            }
        }
        Ok(())
    }

    fn hear(&mut self, message: &Message) {
        if let Some(Fact::Replied { job }) = message.fact() {
            self.check_receipt(job);
        }
        let Some((id, news)) = News::of(message) else { return };
        let Some(job) = self.jobs.iter_mut().find(|job| job.id == id) else { return };
        if let News::Output(text) = &news {
            job.output.extend(text);
        }
        let is_due = match news {
            News::Ended(_) => true,
            // Someone who is to type the reply must see the question.
            News::Question(_) => !job.may_restart || io::stdin().is_terminal(),
            _ => self.is_single && !job.may_restart && job.output.ends_with(b"\n"),
        };
        if is_due && !job.output.is_empty() {
            // A job's lines carry its number wherever they could be taken for another job's, or the system's.
            let is_alone = self.is_single && !io::stdout().is_terminal();
            let mark = if is_alone { String::new() } else { format!("{id}| ") };
            for line in printable(&std::mem::take(&mut job.output)).lines() {
                println!("{mark}{line}");
            }
        }
        if matches!(message.id, Id::JobAbend | Id::JobRestarted | Id::JobEnded) {
            eprintln!("{message}");
        }
        match message.fact() {
            Some(Fact::JobAbend { at: Some(at), .. }) if let Some(place) = job.file.place(at) => {
                eprintln!("vs2mp: {at:X} is in {}", printable(place.as_bytes()));
            }
            Some(Fact::JobRestarted { .. }) => {
                job.output.clear();
                job.replied = 0;
                job.awaits_receipt = false;
                self.questions.retain(|(for_job, _)| for_job != id);
                // A reply that has yet to be given was for the run that has gone.
                self.commands.retain(|(for_job, _)| for_job != id);
            }
            _ => {}
        }
        match news {
            News::Ended(_) if job.has_wrong_input => job.status = Some(ABENDED),
            News::Ended(Ending::Returned(code)) => {
                job.status = Some(code.min(HIGHEST_CODE.into()) as u8)
            }
            News::Ended(Ending::Abended(_)) => job.status = Some(ABENDED),
            News::Question(number) => self.questions.push_back((id.to_owned(), number)),
            _ => {}
        }
    }
}

impl Job {
    /// The command that answers its question, or else cancels it.
    fn answer(&mut self, number: u8, input: &mut Replies) -> String {
        if self.replied == self.replies.len() {
            let at_the_end = || self.is_linux.then(|| replies::END_OF_INPUT.to_owned());
            let line = input.next(number);
            if self.is_linux && line.as_deref() == Some(replies::END_OF_INPUT) {
                eprintln!(
                    "vs2mp: the line {} ends the input of {}",
                    replies::END_OF_INPUT,
                    self.id
                );
            }
            let Some(reply) = line.or_else(at_the_end) else {
                eprintln!("vs2mp: standard input has no reply for {}, which is cancelled", self.id);
                return format!("C {}", self.id);
            };
            self.replies.push(reply);
        }
        self.replied += 1;
        replies::command(number, &self.replies[self.replied - 1])
    }
}
