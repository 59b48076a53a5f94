//! `vs2mp submit`: runs jobs, and gives back their output and their codes.

pub mod faults;
mod link;
mod output;
mod replies;

use crate::emulators::{Config, Event};
use crate::features::console::jobs::{JobId, Jobs, ONLY_SYSTEM, Question};
use crate::features::console::silence::{self, Finding};
use crate::features::dump::Dumper;
use crate::formats::folder::Folder;
use crate::formats::job::{JobOptions, News, ProgramFile, is_for_linux, printable};
use crate::formats::{Fact, Image, Message};
use crate::host::print::TROUBLE;
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use faults::Faults;
use link::{Link, Streams};
use logic::message::Id;
use output::{Output, say};
use replies::Replies;
use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;
use upper_logic::job::{Ending, MAX_JOBS};
use upper_logic::link::{Carries, Stream};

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
    faults: faults::Options,

    #[command(flatten)]
    job: JobOptions,
}

impl Options {
    pub fn check(&self, config: &Config) -> Result<()> {
        self.faults.check(config)
    }
}

/// How a job's output comes to the launcher.
enum Route {
    /// A job of VS2's writes messages.
    Console(Output),
    /// A Linux program has streams.
    Link(Arc<Streams>),
}

struct Job {
    id: String,
    file: ProgramFile,
    route: Route,
    /// What is to be said of its abends, once the output that came before them has been shown.
    reports: Vec<String>,
    /// Its place in the statuses.
    place: usize,
}

struct Batch<'a> {
    machine: &'a mut Machine,
    messages: Receiver<Message>,
    link: Option<Link>,
    jobs: Jobs<Job>,
    /// The exit status for each deck so far. It is `None` while the job is running.
    statuses: Vec<Option<u8>>,
    /// With several jobs, each one's output is kept until it ends or asks.
    is_single: bool,
    /// The commands that are yet to be given.
    commands: VecDeque<String>,
    replies: Replies,
    faults: Option<Faults>,
}

/// Returns the exit status: that of the first job that did not return 0.
pub fn run(
    config: &Config,
    image: &Image,
    options: &Options,
    verbose: bool,
    dumper: Dumper,
) -> Result<u8> {
    let Prepared { decks, folder } = match prepare(&options.job, &options.files) {
        Ok(prepared) => prepared,
        Err(why) => {
            eprintln!("vs2mp: {why:#}");
            return Ok(REFUSED);
        }
    };
    let config = &machine_for(config, &decks);
    let mut machine = Machine::power_on(config, image, move |event| show(event, verbose))?;
    dumper.watch(&mut machine, |machine| {
        machine.ipl(config.ipl_cpu)?;
        let files = options.files.iter().map(|path| ProgramFile::read(path));
        run_programs(
            machine,
            decks.iter().zip(files).collect(),
            folder,
            options.faults.faults(),
            |_| Ok(()),
        )
    })
}

/// The decks for some jobs, and the folder that they are to have.
pub struct Prepared {
    pub decks: Vec<Vec<u8>>,
    pub folder: Option<Arc<Folder>>,
}

pub fn prepare(options: &JobOptions, files: &[PathBuf]) -> Result<Prepared> {
    let (options, folder) = options.with_folder()?;
    let decks = files.iter().map(|file| options.deck_from(file)).collect::<Result<_>>()?;
    if let Some(note) = folder.as_ref().and_then(|folder| folder.note()) {
        say(format_args!("vs2mp: {note}"));
    }
    Ok(Prepared { decks, folder })
}

/// `config`, with the link if any of these decks needs that for its streams.
pub fn machine_for(config: &Config, decks: &[Vec<u8>]) -> Config {
    let needs_link = decks.iter().any(|deck| is_for_linux(deck));
    Config {
        link: if needs_link { Carries::Everything } else { Carries::Nothing },
        ..config.clone()
    }
}

/// Shows the system's messages on standard error, and only those that tell of trouble.
/// Standard output is kept for the jobs.
pub fn show(event: &Event, verbose: bool) {
    let alarming = [
        Id::Fatal,
        Id::CpuFailed,
        Id::JobRolledBack,
        Id::PagingFailed,
        Id::DeckRefused,
        Id::CommandFailed,
        Id::Deadlock,
        Id::CallNotServed,
        Id::NoFolder,
        Id::Mended,
        Id::InstructionMissing,
    ];
    if verbose || matches!(event, Event::Message(message) if alarming.contains(&message.id)) {
        say(event);
    }
    if let Some(warning) = event.warning() {
        say(format_args!("vs2mp: {warning}"));
    }
}

/// The machine must have been configured by [`machine_for`]. `meanwhile` is called when the last job has started.
pub fn run_decks(
    machine: &mut Machine,
    decks: &[Vec<u8>],
    folder: Option<Arc<Folder>>,
    faults: Option<Faults>,
    meanwhile: impl FnOnce(&mut Machine) -> Result<()>,
) -> Result<u8> {
    let programs = decks.iter().map(|deck| (deck, ProgramFile::default()));
    run_programs(machine, programs.collect(), folder, faults, meanwhile)
}

/// As [`run_decks`], with the file that each deck was made from.
fn run_programs(
    machine: &mut Machine,
    programs: Vec<(&Vec<u8>, ProgramFile)>,
    folder: Option<Arc<Folder>>,
    faults: Option<Faults>,
    meanwhile: impl FnOnce(&mut Machine) -> Result<()>,
) -> Result<u8> {
    let messages = machine.subscribe();
    let mut batch = Batch {
        link: machine.take_link().map(Link::start),
        jobs: Jobs::new(machine.config()),
        machine,
        messages,
        statuses: Vec::new(),
        is_single: programs.len() == 1,
        commands: VecDeque::new(),
        replies: Replies::default(),
        faults,
    };
    if let Some(link) = &batch.link {
        link.folders().offer(folder);
    }
    for (deck, file) in programs {
        batch.attend_while(|running| running >= MAX_JOBS)?;
        batch.start(deck, file)?;
    }
    meanwhile(batch.machine)?;
    batch.attend_while(|running| running > 0)?;
    if let Some(faults) = &batch.faults {
        say(format_args!("vs2mp: {}", faults.summary()));
    }
    Ok(batch.statuses.into_iter().flatten().find(|&status| status != 0).unwrap_or(0))
}

impl Batch<'_> {
    fn start(&mut self, deck: &[u8], file: ProgramFile) -> Result<()> {
        let Ok(id) = self.machine.submit(deck)? else {
            self.statuses.push(Some(REFUSED));
            return Ok(());
        };
        let output = Output::new(&id, self.is_single);
        let route = if is_for_linux(deck) {
            let link = self.link.as_ref().context("the machine has no link for a Linux program")?;
            Route::Link(link.add(id[1..].parse()?, output))
        } else {
            Route::Console(output)
        };
        let key = JobId::new(ONLY_SYSTEM, &id);
        let job = Job { id, file, route, reports: Vec::new(), place: self.statuses.len() };
        self.jobs.running.insert(key, job);
        self.statuses.push(None);
        Ok(())
    }

    /// The job with this number, if it is one of the batch and has not ended.
    fn job(&mut self, id: &str) -> Option<&mut Job> {
        self.jobs.running.get_mut(&JobId::new(ONLY_SYSTEM, id))
    }

    fn attend_while(&mut self, must_wait: fn(usize) -> bool) -> Result<()> {
        self.jobs.silence.begin_again();
        loop {
            while let Ok(message) = self.messages.try_recv() {
                self.hear(&message)?;
            }
            // A job that waits for the launcher's own input, or for its reader, is not stuck.
            if self.link.as_mut().is_some_and(Link::is_at_work) {
                self.jobs.silence.begin_again();
            }
            if !must_wait(self.jobs.running.len()) {
                return Ok(());
            }
            if let Some(question) = self.jobs.questions.pop_front() {
                self.prepare_reply(question);
                continue;
            } else if let Some(command) = self.commands.pop_front() {
                self.machine.command(&command)?;
            } else if self.jobs.silence.is_time_to_ask() {
                self.ask_after_jobs()?;
            }
            self.machine.check_running()?;
            self.strike_or_listen()?;
        }
    }

    /// Makes a CPU fail if that is due, or else waits a little for the machine to say something.
    fn strike_or_listen(&mut self) -> Result<()> {
        let mut wait = Duration::from_millis(100);
        if let Some(faults) = &mut self.faults {
            wait = wait.min(faults.time_left());
            if wait.is_zero() {
                say(format_args!("vs2mp: {}", faults.strike(self.machine)?));
                return Ok(());
            }
        }
        self.machine.poll(wait).map(drop)
    }

    /// Finds the answer to a job's question, which may mean waiting for standard input.
    fn prepare_reply(&mut self, Question { job, number, .. }: Question) {
        let command = match self.replies.next(number) {
            Ok(reply) => replies::command(number, &reply),
            Err(why) => {
                say(format_args!("vs2mp: {why}; {} is cancelled", job.number));
                format!("C {}", job.number)
            }
        };
        self.commands.push_back(command);
    }

    /// Cancels the jobs if they are stuck.
    fn ask_after_jobs(&mut self) -> Result<()> {
        let answer = self.machine.command(silence::QUESTION)?;
        match self.jobs.silence.judge(&[answer]) {
            Finding::NothingNew => {}
            Finding::AtWork(news) => say(format_args!("vs2mp: {news}")),
            Finding::Stuck(why) => {
                say(format_args!("vs2mp: {why}, so they are cancelled"));
                let cancel = |job: &Job| format!("C {}", job.id);
                self.commands = self.jobs.running.values().map(cancel).collect();
            }
        }
        Ok(())
    }

    fn hear(&mut self, message: &Message) -> Result<()> {
        if let Some(faults) = &mut self.faults {
            faults.hear(message);
        }
        if let Some((id, news)) = News::of(message) {
            self.hear_news(id, message, &news)?;
        }
        self.jobs.hear(ONLY_SYSTEM, message);
        Ok(())
    }

    /// Acts on `message`, which has this `news` of job `id`.
    fn hear_news(&mut self, id: &str, message: &Message, news: &News) -> Result<()> {
        if message.id == Id::JobEnded {
            self.await_output(id)?;
        }
        let Some(job) = self.job(id) else { return Ok(()) };
        job.show(message, news)?;
        if let News::Ended(ending) = *news {
            let place = job.place;
            let is_saved = self.save_files(id)?;
            self.statuses[place] = Some(match ending {
                _ if !is_saved => TROUBLE,
                Ending::Returned(code) => code.min(HIGHEST_CODE.into()) as u8,
                Ending::Abended(_) => ABENDED,
            });
        }
        Ok(())
    }

    /// Puts what job `id` has changed into its folder, if it has one. Tells whether all is saved.
    fn save_files(&self, id: &str) -> Result<bool> {
        let Some(link) = &self.link else { return Ok(true) };
        let loan = link.folders().collect(id, self.machine.config().patience())?;
        let report = loan.map(|loan| loan.save(id)).unwrap_or_default();
        for note in report.notes {
            say(format_args!("vs2mp: {note}"));
        }
        Ok(!report.has_failed)
    }

    /// Waits for the last output of a job that has ended. The kernel has sent it by now, but
    /// the launcher's own reader may be slow to take it.
    fn await_output(&mut self, id: &str) -> Result<()> {
        let Some(job) = self.jobs.running.get(&JobId::new(ONLY_SYSTEM, id)) else { return Ok(()) };
        let Route::Link(streams) = &job.route else { return Ok(()) };
        let mut deadline = self.machine.deadline();
        while !streams.has_ended() {
            if self.link.as_mut().is_some_and(Link::is_at_work) {
                deadline = self.machine.deadline();
            }
            ensure!(!deadline.has_run_out(), self.machine.timeout("the job's last output"));
            self.machine.poll(Duration::from_millis(1))?;
        }
        Ok(())
    }
}

impl Job {
    /// Shows what `message` tells of it, and any output that is due.
    fn show(&mut self, message: &Message, news: &News) -> Result<()> {
        match (&mut self.route, news) {
            (Route::Console(output), News::Output(text)) => output.write(Stream::Output, text)?,
            // Someone who is to type the reply must see the question.
            (Route::Console(output), News::Question(_)) => output.release()?,
            (Route::Console(output), News::Ended(_)) => output.finish()?,
            (Route::Link(streams), News::Ended(_)) => streams.finish()?,
            _ => {}
        }

        if matches!(message.id, Id::JobAbend | Id::JobEnded) {
            self.reports.push(message.to_string());
        }
        if let Some(Fact::JobAbend { at: Some(at), .. }) = message.fact()
            && let Some(place) = self.file.place(at)
        {
            self.reports.push(format!("vs2mp: {at:X} is in {}", printable(place.as_bytes())));
        }
        // An abend ends a Linux program, whose last output may still be on its way.
        if matches!(self.route, Route::Console(_)) || message.id == Id::JobEnded {
            self.reports.drain(..).for_each(say);
        }
        Ok(())
    }
}
