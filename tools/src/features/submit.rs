//! `vs2mp submit`: runs jobs, and gives back their output and their codes.

use crate::emulators::{Config, Event};
use crate::features::console::silence::{self, Finding, Silence};
use crate::features::dump::Dumper;
use crate::formats::job::{JobOptions, News, printable};
use crate::formats::text::{self, Lines};
use crate::formats::{Image, Message};
use crate::machine::Machine;
use anyhow::Result;
use logic::job::{Ending, MAX_JOBS};
use logic::message::Id;
use std::collections::VecDeque;
use std::io::{self, IsTerminal, StdinLock};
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

struct Job {
    id: String,
    /// Not yet shown.
    output: Vec<u8>,
    status: Option<u8>,
}

struct Batch<'a> {
    machine: &'a mut Machine,
    messages: Receiver<Message>,
    jobs: Vec<Job>,
    /// With several jobs, each one's output is kept until it ends or asks.
    is_single: bool,
    commands: VecDeque<String>,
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
        run_decks(machine, &decks, |_| Ok(()))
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
    let messages = machine.subscribe();
    let mut batch = Batch {
        machine,
        messages,
        jobs: Vec::new(),
        is_single: decks.len() == 1,
        commands: VecDeque::new(),
        replies: None,
    };
    for deck in decks {
        batch.attend_while(|running| running >= MAX_JOBS)?;
        let job = match batch.machine.submit(deck)? {
            Ok(id) => Job { id, output: Vec::new(), status: None },
            Err(_) => Job { id: String::new(), output: Vec::new(), status: Some(REFUSED) },
        };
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
            while let Ok(message) = self.messages.try_recv() {
                self.hear(&message);
                if News::of(&message).is_some() {
                    silence = Silence::begin(self.machine.config());
                }
            }
            if !must_wait(self.running().count()) {
                return Ok(());
            }
            if let Some(command) = self.commands.pop_front() {
                self.machine.command(&command)?;
            } else if silence.is_time_to_ask() {
                self.ask_after_jobs(&mut silence)?;
            }
            self.machine.check_running()?;
            self.machine.poll(Duration::from_millis(100))?;
        }
    }

    /// Cancels the jobs if they are stuck.
    fn ask_after_jobs(&mut self, silence: &mut Silence) -> Result<()> {
        match silence.judge(&[self.machine.command(silence::QUESTION)?]) {
            Finding::NothingNew => {}
            Finding::AtWork(news) => eprintln!("vs2mp: {news}"),
            Finding::Stuck(why) => {
                eprintln!("vs2mp: {why}, so they are cancelled");
                self.commands = self.running().map(|job| format!("C {}", job.id)).collect();
            }
        }
        Ok(())
    }

    fn hear(&mut self, message: &Message) {
        let Some((id, news)) = News::of(message) else { return };
        let Some(job) = self.jobs.iter_mut().find(|job| job.id == id) else { return };
        if let News::Output(text) = &news {
            job.output.extend(text);
        }
        let is_due = matches!(news, News::Question(_) | News::Ended(_))
            || self.is_single && job.output.ends_with(b"\n");
        if is_due && !job.output.is_empty() {
            // A job's lines carry its number wherever they could be taken for another job's, or the system's.
            let is_alone = self.is_single && !io::stdout().is_terminal();
            let mark = if is_alone { String::new() } else { format!("{id}| ") };
            for line in printable(&std::mem::take(&mut job.output)).lines() {
                println!("{mark}{line}");
            }
        }
        if matches!(message.id, Id::JobAbend | Id::JobEnded) {
            eprintln!("{message}");
        }
        match news {
            News::Ended(Ending::Returned(code)) => {
                job.status = Some(code.min(HIGHEST_CODE.into()) as u8)
            }
            News::Ended(Ending::Abended(_)) => job.status = Some(ABENDED),
            News::Question(number) => self.commands.push_back(reply(&mut self.replies, id, number)),
            _ => {}
        }
    }
}

/// Standard input, from which the jobs' questions are answered. It is read only once one is asked.
type Replies = Option<Lines<StdinLock<'static>>>;

/// The command that answers a job's question with a line of standard input.
fn reply(replies: &mut Replies, job: &str, number: u8) -> String {
    if replies.is_none() {
        *replies = Lines::new(io::stdin().lock()).ok();
    }
    for line in replies.iter_mut().flatten().map_while(Result::ok) {
        let command = format!("R {number},{}", text::trim_start(&line).trim_end());
        if let Some(letter) = command.chars().find(|&letter| !text::is_plain(letter)) {
            let letter = text::describe(letter);
            eprintln!("vs2mp: that cannot be a reply, which is printable ASCII: it has {letter}");
            continue;
        }
        match Machine::check_command(&command) {
            Ok(()) => return command,
            Err(why) => eprintln!("vs2mp: that cannot be a reply: {why}"),
        }
    }
    eprintln!("vs2mp: standard input has no reply for {job}, which is cancelled");
    format!("C {job}")
}
