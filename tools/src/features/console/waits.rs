//! `pause`, `expect` and `wait`: the lines that hold back the next line.
//!
//! They mean the same for one machine and for a complex. Nothing here blocks. A console begins a
//! wait, and then attends to its machines for as long as [`Waits::is_waiting`].

use super::jobs::{JobId, Jobs};
use super::screen::Screen;
use super::silence::{Finding, Silence};
use crate::emulators::Config;
use crate::formats::{Answer, Fact, Message};
use crate::host::Deadline;
use anyhow::{Result, bail};
use std::time::{Duration, Instant};
use upper_logic::job::Ending;

/// What a line waits for.
#[derive(Debug, PartialEq)]
pub enum Wait {
    /// `pause`: for this much time to pass.
    Time(Duration),
    /// `expect`: for a message that has this text in it.
    Text(String),
    /// `wait`: for every job to end, or for one to ask a question.
    Jobs,
}

/// The waits that are under way, and the jobs that they may be for.
pub struct Waits<'a> {
    screen: &'a Screen,
    pub jobs: Jobs,
    paused_until: Instant,
    /// When `expect` is to give up, while it waits.
    expected_by: Option<Deadline>,
    is_waiting_for_jobs: bool,
}

impl<'a> Waits<'a> {
    pub fn new(screen: &'a Screen, config: &Config) -> Self {
        Self {
            screen,
            jobs: Jobs::new(config),
            paused_until: Instant::now(),
            expected_by: None,
            is_waiting_for_jobs: false,
        }
    }

    pub fn begin(&mut self, wait: Wait, config: &Config) {
        match wait {
            Wait::Time(time) => self.paused_until = Instant::now() + time,
            Wait::Text(text) => {
                self.screen.checks().expect(text);
                self.expected_by = Some(config.deadline());
            }
            Wait::Jobs => {
                self.jobs.silence = Silence::begin(config);
                self.is_waiting_for_jobs = true;
            }
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.is_paused() || self.is_expecting() || self.is_waiting_for_jobs
    }

    pub fn is_paused(&self) -> bool {
        Instant::now() < self.paused_until
    }

    pub fn is_expecting(&self) -> bool {
        self.expected_by.is_some()
    }

    pub fn is_waiting_for_jobs(&self) -> bool {
        self.is_waiting_for_jobs
    }

    pub fn stop_waiting_for_jobs(&mut self) {
        self.is_waiting_for_jobs = false;
    }

    /// Ends whatever wait is under way, and passes no judgement on it.
    pub fn end_all(&mut self) {
        self.paused_until = Instant::now();
        self.expected_by = None;
        self.is_waiting_for_jobs = false;
    }

    /// Takes note of how `system` has received a deck. A refusal fails the script.
    pub fn note_admission(&mut self, system: usize, admission: Result<String, Message>) {
        match admission {
            Ok(number) => _ = self.jobs.running.insert(JobId::new(system, &number), ()),
            Err(refusal) => self.screen.checks().fail(refusal),
        }
    }

    /// Takes note of a message from `system`. A submitted job that does not return 0 fails the script.
    pub fn hear(&mut self, system: usize, message: &Message) {
        let has_ended = self.jobs.hear(system, message).is_some();
        let has_succeeded =
            matches!(message.fact(), Some(Fact::JobEnded { ending: Ending::Returned(0), .. }));
        if has_ended && !has_succeeded {
            self.screen.checks().fail(message);
        }
    }

    /// Ends `expect` if its text has come. If its time has run out instead, gives up.
    pub fn follow_expectation(&mut self, config: &Config) {
        let Some(deadline) = self.expected_by else { return };
        if self.screen.checks().awaited().is_none() {
            self.expected_by = None;
        } else if deadline.has_run_out() {
            self.give_up_expecting(&format!("in {} s", config.timeout));
        }
    }

    /// Ends `expect`, if it is waiting, and fails the script. The user is told so, and `when`.
    pub fn give_up_expecting(&mut self, when: &str) {
        if self.expected_by.take().is_some() {
            let why = self.screen.checks().give_up(when);
            self.screen.say(format_args!("vs2mp: {why}"));
        }
    }

    /// Whether `wait` has heard nothing for so long that the kernel should be asked about the jobs.
    pub fn is_time_to_ask(&self) -> bool {
        self.is_waiting_for_jobs && self.jobs.silence.is_time_to_ask()
    }

    /// Takes each system's answer to that question. If the jobs are stuck, `wait` ends with an error.
    pub fn judge_silence(&mut self, answers: &[Answer]) -> Result<()> {
        if !self.is_waiting_for_jobs {
            return Ok(());
        }
        match self.jobs.silence.judge(answers) {
            Finding::NothingNew => {}
            Finding::AtWork(news) => self.screen.say(format_args!("vs2mp: {news}")),
            Finding::Stuck(why) => {
                self.stop_waiting_for_jobs();
                bail!(why);
            }
        }
        Ok(())
    }
}
