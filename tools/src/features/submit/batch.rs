//! Attending to the jobs of one machine: their output, their questions, their stops and their ends.

use super::faults::Faults;
use super::link::{Link, Streams};
use super::output::{Output, say};
use super::replies::{self, Replies};
use super::{ABENDED, HIGHEST_CODE, REFUSED, explain};
use crate::debugger::job::{Orders, StoppedJob};
use crate::features::console::jobs::{JobId, Jobs, ONLY_SYSTEM, Question};
use crate::features::console::silence::{self, Finding};
use crate::formats::folder::Folder;
use crate::formats::job::{News, ProgramFile, is_for_linux};
use crate::formats::{Fact, Message};
use crate::host::print::TROUBLE;
use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use logic::message::Id;
use std::collections::VecDeque;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;
use upper_logic::debug::Stops;
use upper_logic::job::Ending;
use upper_logic::link::Stream;

/// How long the machine is listened to, between two looks for a job that has stopped.
const GLANCE: Duration = Duration::from_millis(20);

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
    /// What has been seen of its failures, with the address of each. It is said with the abend.
    explanations: Vec<(u64, Vec<String>)>,
    is_cancelled: bool,
    /// Its place in the statuses.
    place: usize,
}

pub struct Batch<'a> {
    pub machine: &'a mut Machine,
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
    /// How the last job to end has ended.
    pub ending: Option<Ending>,
}

impl<'a> Batch<'a> {
    /// Linux's programs read `input`. With a single job, output need not be held back.
    pub fn new(
        machine: &'a mut Machine,
        input: Box<dyn Read + Send>,
        folder: Option<Arc<Folder>>,
        faults: Option<Faults>,
        is_single: bool,
    ) -> Self {
        let link = machine.take_link().map(|pipes| Link::start(pipes, input));
        if let Some(link) = &link {
            link.folders().offer(folder);
        }
        Self {
            link,
            jobs: Jobs::new(machine.config()),
            messages: machine.subscribe(),
            machine,
            statuses: Vec::new(),
            is_single,
            commands: VecDeque::new(),
            replies: Replies::default(),
            faults,
            ending: None,
        }
    }

    /// Says what the CPUs' failures have cost, and returns the status of the first job that did not return 0.
    pub fn finish(self) -> u8 {
        if let Some(faults) = &self.faults {
            say(format_args!("vs2mp: {}", faults.summary()));
        }
        self.statuses.into_iter().flatten().find(|&status| status != 0).unwrap_or(0)
    }

    /// Submits a `deck`, which may have been made from the program at `path`.
    pub fn start(&mut self, deck: &[u8], path: Option<&Path>) -> Result<()> {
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
        self.machine.programs.extend(path.map(|path| (id.clone(), path.to_owned())));
        let file = path.map(ProgramFile::read).unwrap_or_default();
        let job = Job {
            id,
            file,
            route,
            reports: Vec::new(),
            explanations: Vec::new(),
            is_cancelled: false,
            place: self.statuses.len(),
        };
        self.jobs.running.insert(key, job);
        self.statuses.push(None);
        Ok(())
    }

    /// The job with this number, if it is one of the batch and has not ended.
    fn job(&mut self, id: &str) -> Option<&mut Job> {
        self.jobs.running.get_mut(&JobId::new(ONLY_SYSTEM, id))
    }

    /// Whether no job is running.
    pub fn is_over(&self) -> bool {
        self.jobs.running.is_empty()
    }

    pub fn orders(&mut self) -> Result<&mut Orders> {
        Ok(&mut self.link.as_mut().context("the machine has no link")?.orders)
    }

    /// The job with this `number`, which has stopped.
    pub fn stopped_job(&mut self, number: u32) -> Result<StoppedJob<'_>> {
        let orders = &mut self.link.as_mut().context("the machine has no link")?.orders;
        Ok(StoppedJob { machine: self.machine, orders, number })
    }

    /// Attends to the jobs for as long as `must_wait` is true of their number. It cancels them if they are stuck.
    pub fn attend_while(&mut self, must_wait: fn(usize) -> bool) -> Result<()> {
        self.jobs.silence.begin_again();
        loop {
            self.hear_all()?;
            // A job that waits for the launcher's own input, or for its reader, is not stuck.
            if self.link.as_mut().is_some_and(Link::is_at_work) {
                self.jobs.silence.begin_again();
            }
            if !must_wait(self.jobs.running.len()) {
                return Ok(());
            }
            self.explain_failures();
            let is_idle = self.jobs.questions.is_empty() && self.commands.is_empty();
            if is_idle && self.jobs.silence.is_time_to_ask() {
                self.ask_after_jobs()?;
            }
            self.attend(GLANCE)?;
        }
    }

    /// Does the next thing that is due, or else listens to the machine for up to `wait`.
    pub fn attend(&mut self, mut wait: Duration) -> Result<()> {
        self.hear_all()?;
        if let Some(question) = self.jobs.questions.pop_front() {
            self.prepare_reply(question);
            return Ok(());
        }
        if let Some(command) = self.commands.pop_front() {
            self.machine.command(&command)?;
        }
        self.machine.check_running()?;
        if let Some(faults) = self.faults.as_mut().filter(|_| !self.jobs.running.is_empty()) {
            if faults.time_left().is_zero() {
                say(format_args!("vs2mp: {}", faults.strike(self.machine)?));
                return Ok(());
            }
            wait = wait.min(faults.time_left());
        }
        self.machine.poll(wait)?;
        while wait.is_zero() && self.machine.poll(wait)?.is_some() {}
        Ok(())
    }

    fn hear_all(&mut self) -> Result<()> {
        while let Ok(message) = self.messages.try_recv() {
            self.hear(&message)?;
        }
        Ok(())
    }

    /// Cancels the jobs that are running, and waits for their ends.
    pub fn cancel_all(&mut self) -> Result<()> {
        self.begin_to_cancel_all();
        self.attend_while(|running| running > 0)
    }

    fn begin_to_cancel_all(&mut self) {
        let jobs: Vec<_> = self.jobs.running.keys().cloned().collect();
        jobs.iter().for_each(|job| self.cancel(&job.number));
    }

    /// Looks into each job that has stopped at a failure, and lets it go on to its abend.
    fn explain_failures(&mut self) {
        let is_watched = self.machine.config().stops == Stops::AtFailures;
        while let Some(link) = self.link.as_mut().filter(|_| is_watched)
            && let Some(number) = link.orders.next_stop(Duration::ZERO)
        {
            let key = JobId::new(ONLY_SYSTEM, &format!("J{number:07}"));
            // One that is being cancelled has left its stop, and would not answer.
            if let Some(job) = self.jobs.running.get_mut(&key).filter(|job| !job.is_cancelled) {
                let stopped =
                    StoppedJob { machine: self.machine, orders: &mut link.orders, number };
                match explain::failures(stopped, &job.file) {
                    Ok(explanations) => job.explanations.extend(explanations),
                    Err(why) => say(format_args!("vs2mp: {} has no backtrace: {why:#}", job.id)),
                }
            }
            link.orders.go_on(number, None);
        }
    }

    /// Says where each thread of each job is, and what it waits for.
    fn explain_waits(&mut self) -> Result<()> {
        let is_watched = self.machine.config().stops == Stops::AtFailures;
        let Some(link) = self.link.as_mut().filter(|_| is_watched) else { return Ok(()) };
        for job in self.jobs.running.values() {
            let number = job.id[1..].parse()?;
            let lines = link.orders.stop(self.machine, number).and_then(|()| {
                explain::waits(
                    StoppedJob { machine: self.machine, orders: &mut link.orders, number },
                    &job.file,
                )
            });
            for line in lines.unwrap_or_else(|why| vec![format!("has no backtrace: {why:#}")]) {
                say(format_args!("vs2mp: {} {line}", job.id));
            }
            link.orders.go_on(number, None);
        }
        Ok(())
    }

    /// Has the job with that `id` cancelled, after the commands that are yet to be given.
    fn cancel(&mut self, id: &str) {
        self.commands.push_back(format!("C {id}"));
        if let Some(job) = self.job(id) {
            job.is_cancelled = true;
        }
    }

    /// Finds the answer to a job's question, which may mean waiting for standard input.
    fn prepare_reply(&mut self, Question { job, number, .. }: Question) {
        match self.replies.next(number) {
            Ok(reply) => self.commands.push_back(replies::command(number, &reply)),
            Err(why) => {
                say(format_args!("vs2mp: {why}; {} is cancelled", job.number));
                self.cancel(&job.number);
            }
        }
    }

    /// Cancels the jobs if they are stuck.
    fn ask_after_jobs(&mut self) -> Result<()> {
        let answer = self.machine.command(silence::QUESTION)?;
        match self.jobs.silence.judge(&[answer]) {
            Finding::NothingNew => {}
            Finding::AtWork(news) => say(format_args!("vs2mp: {news}")),
            Finding::Stuck(why) => {
                say(format_args!("vs2mp: {why}, so they are cancelled"));
                self.explain_waits()?;
                self.begin_to_cancel_all();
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
            self.ending = Some(ending);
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
        if let Some(Fact::JobAbend { at: Some(at), is_caught, .. }) = message.fact() {
            let place =
                self.file.symbols().and_then(|symbols| symbols.places(at).into_iter().next());
            self.reports.extend(place.map(|place| format!("vs2mp: {at:X} is in {place}")));
            if let Some(index) = self.explanations.iter().position(|it| it.0 == at && !is_caught) {
                let (_, lines) = self.explanations.remove(index);
                self.reports.extend(lines.iter().map(|line| format!("vs2mp: {line}")));
            }
        }
        // An abend ends a Linux program, whose last output may still be on its way.
        if matches!(self.route, Route::Console(_)) || message.id == Id::JobEnded {
            self.reports.drain(..).for_each(say);
        }
        Ok(())
    }
}
