//! One console for several systems.

use crate::emulators::Event;
use crate::features::Exit;
use crate::features::complex::{Complex, News};
use crate::features::console::request::{Request, first_word};
use crate::features::console::screen::Screen;
use crate::features::console::script::{echo, read_lines};
use crate::features::console::silence;
use crate::features::console::waits::{Wait, Waits};
use crate::formats::job::printable;
use crate::formats::{Fact, text};
use anyhow::{Context, Result, anyhow, bail, ensure};
use logic::command::Command;
use logic::message::Id;
use std::io::{self, IsTerminal};
use std::sync::mpsc::RecvTimeoutError;
use std::thread;
use std::time::Duration;

pub const HELP: &str = "\
A line goes to the global, or else the first system. The launcher adds these:
  @NAME LINE              give the line to that system, or to all
  submit FILE, wait       run a program as a job; let the jobs end, or ask
  pause SECONDS           let the systems run before the next line
  expect TEXT             wait for a message that has TEXT in it
  kill NAME, start NAME   cut a system's power; power it on and IPL it
  freeze NAME, thaw NAME  stop its emulator; let that go on
  herc, attach, quit      as at the console of vs2mp run";

const GLANCE: Duration = Duration::from_millis(2);

/// One console for all the systems of a complex or a partitioned machine.
pub struct SharedConsole<'a> {
    pub complex: Complex,
    screen: &'a Screen,
    /// Its running jobs are those of independent systems. Coupled systems have theirs in the spool.
    waits: Waits<'a>,
}

/// What to do after a line of input.
enum Next {
    ReadOn,
    Quit,
}

impl<'a> SharedConsole<'a> {
    /// Starts every system, and shows what each says as it starts.
    pub fn start(complex: Complex, screen: &'a Screen) -> Result<Self> {
        let waits = Waits::new(screen, &complex.config);
        let mut console = Self { complex, screen, waits };
        let started = console.complex.start_all();
        console.attend().and(started)?;
        Ok(console)
    }

    /// Takes the operator's commands from standard input, until they end.
    pub fn run(mut self) -> Result<Exit> {
        let lines = read_lines();
        let is_script = !io::stdin().is_terminal();
        loop {
            self.attend()?;
            let line = match lines.recv_timeout(GLANCE) {
                Ok(line) => line.context("cannot read the input")?,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) if is_script => return self.finish(),
                Err(RecvTimeoutError::Disconnected) => return Ok(self.screen.verdict()),
            };
            if Request::parse(&line).is_none() {
                continue;
            }
            if is_script {
                self.attend()?;
                self.screen.checks().next_line(&line)?;
                echo(self.screen, &line);
            }
            match self.perform(text::without_prompt(&line)) {
                Ok(Next::ReadOn) => {}
                Ok(Next::Quit) => return self.attend().map(|()| self.screen.verdict()),
                Err(why) => {
                    self.attend()?;
                    let line = format!("vs2mp: {why:#}");
                    self.screen.say(&line);
                    let mut checks = self.screen.checks();
                    if is_script {
                        checks.fail(&line);
                    }
                    checks.hear(line);
                }
            }
            // The lines after an `expect` rely on it.
            if is_script && self.screen.checks().has_given_up {
                return Ok(Exit::Failed);
            }
        }
    }

    /// Shows what has happened.
    fn attend(&mut self) -> Result<()> {
        for news in self.complex.news()? {
            show(&self.complex, &news, self.screen);
            match news {
                // The console's own questions must not end a silence.
                News::Said(_, Event::Message(it)) if matches!(it.id, Id::Active | Id::Done) => {
                    continue;
                }
                News::Said(place, Event::Message(message)) => self.waits.hear(place, &message),
                News::Said(..) => continue,
                News::Delivered(listing) if !listing.has_succeeded() => {
                    self.screen.checks().fail(listing.log.join("\n"))
                }
                News::Delivered(_) | News::Lost(..) | News::OutOfAdapters(_) => {}
            }
            self.waits.jobs.silence.begin_again();
        }
        Ok(())
    }

    /// Shows what happens until the wait is over. It is an error if it never can be.
    fn wait(&mut self, wait: Wait) -> Result<()> {
        self.waits.begin(wait, &self.complex.config);
        let outcome = self.attend_while_waiting();
        if outcome.is_err() {
            self.waits.end_all();
        }
        outcome
    }

    fn attend_while_waiting(&mut self) -> Result<()> {
        while self.waits.is_waiting() {
            if self.waits.is_waiting_for_jobs() {
                self.follow_jobs()?;
            } else {
                self.attend()?;
                self.waits.follow_expectation(&self.complex.config);
            }
            thread::sleep(GLANCE);
        }
        Ok(())
    }

    /// Shows what has happened, and ends `wait` if every job has ended or one has a question.
    fn follow_jobs(&mut self) -> Result<()> {
        // The spool is read first, so that the last job's listing is shown before the wait ends.
        let is_spool_empty = self.complex.is_idle()?;
        self.attend()?;

        let complex = &self.complex;
        let jobs = &mut self.waits.jobs;
        jobs.questions.retain(|question| complex.is_running(question.job.system));
        let lost = jobs.running.keys().find(|job| !complex.is_running(job.system));
        if let Some(job) = lost.cloned() {
            jobs.running.remove(&job);
            bail!("{} has not ended, and {} is not running", job.number, complex.name(job.system));
        }
        if is_spool_empty && jobs.running.is_empty() || !jobs.questions.is_empty() {
            self.waits.stop_waiting_for_jobs();
            return Ok(());
        }
        ensure!(
            (0..complex.panel.systems.len()).any(|place| complex.is_running(place)),
            "no system is running; the jobs stay in the spool, for a warm start"
        );
        if self.waits.is_time_to_ask() {
            self.ask_after_jobs()?;
        }
        Ok(())
    }

    /// It is an error if the jobs are stuck, or a system does not answer.
    fn ask_after_jobs(&mut self) -> Result<()> {
        let mut answers = Vec::new();
        for place in 0..self.complex.panel.systems.len() {
            let name = self.complex.name(place);
            // A system that is off or frozen cannot be asked.
            let Ok(machine) = self.complex.machine(place) else { continue };
            answers.push(machine.command_afresh(silence::QUESTION).context(name)?);
        }
        self.screen.hide(Some(Id::Active));
        let attended = self.attend();
        self.screen.hide(None);
        attended?;
        let finding = self.waits.judge_silence(&answers);
        finding.map_err(|stuck| anyhow!("{stuck}; D A and D Q show what they wait for"))
    }

    /// The end of a script.
    fn finish(&mut self) -> Result<Exit> {
        self.wait(Wait::Jobs)?;
        let Some(question) = self.waits.jobs.questions.front() else {
            return Ok(self.screen.verdict());
        };
        self.screen.say(format_args!(
            "vs2mp: the script has no reply for {}, on {}",
            question.job.number,
            self.complex.name(question.job.system)
        ));
        Ok(Exit::Failed)
    }

    fn places(&mut self, name: &str) -> Result<Vec<usize>> {
        Ok(match &*name.to_lowercase() {
            "" => bail!("name a system, as in: kill SY2, or: @SY2 D M"),
            "all" => (0..self.complex.panel.systems.len()).collect(),
            "global" if self.complex.panel.spool_jobs.is_none() => vec![0],
            "global" => vec![self.complex.await_global()?],
            _ => vec![
                self.complex
                    .panel
                    .place_of(name)
                    .with_context(|| format!("there is no system {name:?}"))?,
            ],
        })
    }

    /// Whether the running kernel has a workload of this name, and no system has that name.
    fn is_workload(&mut self, name: &str) -> Result<bool> {
        let is_for_systems = ["", "all", "global"].contains(&&*name.to_lowercase());
        if is_for_systems || self.complex.panel.place_of(name).is_some() {
            return Ok(false);
        }
        let mut places = 0..self.complex.panel.systems.len();
        let Some(place) = places.find(|&place| self.complex.is_running(place)) else {
            return Ok(false);
        };
        let help = self.screen.quietly(|| {
            let help = self.complex.machine(place)?.command_afresh("HELP");
            self.attend().and(help)
        })?;
        let has_it = |names: &str| names.split(' ').any(|known| known.eq_ignore_ascii_case(name));
        Ok(help.facts().any(|fact| matches!(fact, Fact::Workloads(names) if has_it(names))))
    }

    /// `verb` is kill, start, freeze or thaw.
    fn switch_systems(&mut self, verb: &str, name: &str) -> Result<()> {
        let is_all = name.eq_ignore_ascii_case("all");
        for place in self.places(name)? {
            // With `all`, a system that the verb does not apply to is passed over.
            let is_on = self.complex.is_on(place);
            match verb {
                "kill" => self.complex.kill(place),
                "start" if is_all && is_on => {}
                "start" => self.complex.start(place)?,
                _ if is_all && !is_on => {}
                _ => self.complex.freeze(place, verb == "freeze")?,
            }
        }
        Ok(())
    }

    fn perform(&mut self, line: &str) -> Result<Next> {
        let plain = text::tidy(line);
        let (word, rest) = first_word(&plain);
        let verb = word.to_lowercase();
        let is_for_launcher = match &*verb {
            "kill" | "freeze" | "thaw" => true,
            // START is also the operator's command for a workload.
            "start" => !self.is_workload(rest)?,
            _ => false,
        };
        if is_for_launcher {
            self.screen.checks().next_command();
            self.switch_systems(&verb, rest)?;
            return Ok(Next::ReadOn);
        }
        // The request is parsed from the line as it was typed, as it may be a reply.
        let (system, line) = match word.strip_prefix('@') {
            Some(name) => (name, first_word(line).1),
            None => ("global", line),
        };
        let request = Request::parse(line);
        if request.as_ref().is_some_and(Request::is_command) {
            self.screen.checks().next_command();
        }
        match request {
            None | Some(Request::Empty) => {}
            Some(Request::Wait(wait)) => self.wait(wait)?,
            Some(Request::Quit) if word.starts_with('@') => {
                bail!("quit is for all systems; kill NAME ends one")
            }
            Some(Request::Quit) => return Ok(Next::Quit),
            Some(Request::Submit(file, options))
                if system == "global" && self.complex.panel.spool_jobs.is_some() =>
            {
                let admission = self.complex.submit(&options.deck_from(&file)?)?;
                if let Err(refusal) = admission {
                    self.screen.checks().fail(refusal);
                }
            }
            Some(request) => {
                let mut places = self.places(system)?;
                if places.len() > 1 {
                    places.retain(|&place| self.complex.is_running(place));
                }
                for place in places {
                    self.give(place, &request)?;
                }
            }
        }
        Ok(Next::ReadOn)
    }

    fn give(&mut self, place: usize, request: &Request) -> Result<()> {
        let name = self.complex.name(place);
        let is_coupled = self.complex.panel.spool_jobs.is_some();
        let machine = self.complex.machine(place)?;
        match request {
            Request::Kernel(Command::Quiesce | Command::EndOfDay, text) => machine.send(text)?,
            Request::Dump(_) | Request::Kernel(Command::Dump(_), _) => {
                bail!("dump is for vs2mp run")
            }
            Request::Kernel(command, text) => {
                let code = machine.command_afresh(text)?.code;
                self.screen.checks().note_answer(code);
                if *command == Command::Help {
                    self.attend()?;
                    self.screen.say(HELP);
                }
            }
            Request::Hercules(command) => {
                for line in machine.hercules_once(command)? {
                    self.screen.say(format_args!("{name:7} {line}"));
                    self.screen.checks().hear_hercules(&line);
                }
            }
            Request::Attach(number, like) => machine.attach(*number, *like)?,
            Request::Submit(..) if is_coupled => {
                bail!("jobs enter at the global, so submit takes no @NAME")
            }
            Request::Submit(file, options) => {
                let admission = machine.submit(&options.deck_from(file)?)?;
                self.waits.note_admission(place, admission);
            }
            Request::Invalid(why) => bail!("{why}"),
            _ => bail!("ipl is for vs2mp run; here, kill and start a system to IPL it again"),
        }
        Ok(())
    }
}

/// Shows one piece of news, unless it is routine.
pub(super) fn show(complex: &Complex, news: &News, screen: &Screen) {
    // In a complex, a job is known by its number in the spool.
    let is_coupled = complex.panel.spool_jobs.is_some();
    let is_routine = |id| {
        matches!(
            id,
            Id::Done | Id::Ipl | Id::Mounted | Id::Paging | Id::ClockSet | Id::ChannelReport
        ) || screen.hides(id)
            || is_coupled && matches!(id, Id::JobStarted | Id::JobEnded)
    };
    if let News::Said(place, event) = news {
        screen.note(event, &format!("{} ", complex.name(*place)));
        if let Some(warning) = event.warning() {
            screen.say(format_args!("vs2mp: {}: {warning}", complex.name(*place)));
        }
    }
    let print = |line: String| {
        screen.say(&line);
        screen.checks().hear(line);
    };
    match news {
        News::Said(place, event)
            if screen.verbose || matches!(event, Event::Message(it) if !is_routine(it.id)) =>
        {
            screen.say(format_args!("{:7} {event}", complex.name(*place)))
        }
        News::Said(..) => {}
        News::Lost(place, why) => {
            screen.say(format_args!("vs2mp: {} is off: {why}", complex.name(*place)))
        }
        News::OutOfAdapters(place) => screen.say(format_args!(
            "vs2mp: {0}'s emulator has no descriptors left for adapters, so a system that starts \
             now hears from it only at each heartbeat; to mend that, kill and start {0}",
            complex.name(*place)
        )),
        News::Delivered(listing) => {
            for line in printable(&listing.output).lines() {
                print(format!("printer {}| {line}", listing.job));
            }
            for line in &listing.log {
                let line = line.strip_prefix(&listing.job).unwrap_or(line).trim_start();
                print(format!("printer {} {}", listing.job, printable(line.as_bytes())));
            }
        }
    }
}
