//! The operator's side of the `oracle` job, which checks that the services do what their reference says.
//!
//! The job checks most things itself. What only the operator can see is checked here:
//! each text comes once and whole, and the job never stops asking its numbered questions.

use super::Harness;
use crate::formats::job::{JobOptions, News};
use crate::formats::{Fact, Message};
use anyhow::{Result, anyhow, bail, ensure};
use logic::abend::Abend;
use logic::message::Id;
use logic::name::Name;
use upper_logic::job::{Ending, MAX_OUTPUT_LINES};

const PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/oracle.elf"));
const NAME: &str = "ORACLE";
const LINES_IN_A_TEXT: u64 = 3;

/// What the operator has seen of one such job.
#[derive(Default)]
pub(super) struct Oracle {
    job: String,
    checks: Vec<String>,
    /// The number to reply to, from its last question until a reply is sent.
    question: Option<u8>,
    replies_accepted: u64,
    /// The last line of text: its text's number, and its own.
    last_line: Option<(u64, u64)>,
    /// How many texts may yet go missing: one for each abend that the job did not provoke.
    losses: u64,
    messages: u32,
    ending: Option<Ending>,
    complaint: Option<String>,
}

/// Whether the message reports an abend that an oracle provokes on purpose, and catches.
pub(super) fn is_on_purpose(message: &Message) -> bool {
    let Some(Fact::JobAbend { name: NAME, code, is_caught: true, .. }) = message.fact() else {
        return false;
    };
    let is_users_code = code == Abend::user(code.0);
    is_users_code || code == Abend::PROTECTION
}

impl Oracle {
    pub(super) fn hear(&mut self, message: &Message) {
        if let Err(why) = self.check(message) {
            self.complaint.get_or_insert(format!("{why}: {message}"));
        }
    }

    fn check(&mut self, message: &Message) -> Result<()> {
        if message.fact() == Some(Fact::Replied { job: &self.job }) {
            self.replies_accepted += 1;
        }
        let Some((_, news)) = News::of(message).filter(|(job, _)| *job == self.job) else {
            return Ok(());
        };
        self.messages += 1;
        ensure!(self.ending.is_none(), "the job has been heard after its end");
        match news {
            News::Question(number) => self.question = Some(number),
            News::Ended(ending) => self.ending = Some(ending),
            News::Output(text) => self.check_line(String::from_utf8_lossy(&text).trim())?,
            News::Other if message.id == Id::JobAbend && !is_on_purpose(message) => {
                self.losses += 1
            }
            News::Other => {}
        }
        Ok(())
    }

    /// The job writes numbered texts of several lines each, as in `text 12 line 3`.
    fn check_line(&mut self, line: &str) -> Result<()> {
        ensure!(!line.starts_with("WRONG"), "the job has found a fault");
        let Some((text, line)) = line.strip_prefix("text ").and_then(|it| it.split_once(" line "))
        else {
            return Ok(());
        };
        let text: u64 = text.parse()?;
        let line: u64 = line.parse()?;
        let (last_text, last_line) = self.last_line.unwrap_or((0, LINES_IN_A_TEXT));
        if last_line < LINES_IN_A_TEXT {
            ensure!((text, line) == (last_text, last_line + 1), "text {last_text} is not whole");
        } else {
            ensure!(text > last_text && line == 1, "a line has come twice");
            let missing = text - last_text - 1;
            self.losses = self.losses.checked_sub(missing).ok_or(anyhow!("a text is missing"))?;
        }
        self.last_line = Some((text, line));
        Ok(())
    }

    fn require_running(&self) -> Result<()> {
        match (&self.complaint, self.ending) {
            (Some(complaint), _) => bail!("{complaint}"),
            (None, Some(ending)) => bail!("{} {NAME} has ended too soon: {ending}", self.job),
            (None, None) => Ok(()),
        }
    }
}

impl Harness {
    /// Submits an oracle, and waits until it is running all of `checks`, or else the usual ones.
    pub fn start_oracle(&mut self, checks: &[&str]) -> Result<()> {
        let checks = checks.iter().map(|&check| check.to_owned()).collect();
        self.oracles.push(Oracle { checks, ..Oracle::default() });
        self.submit_oracle(self.oracles.len() - 1)
    }

    fn submit_oracle(&mut self, n: usize) -> Result<()> {
        let checks = self.oracles[n].checks.clone();
        let arguments = [vec!["0".to_owned()], checks.clone()].concat();
        let options =
            JobOptions { name: Name::parse(NAME), time: 0, arguments, ..JobOptions::default() };
        let job = self.machine.submit(&options.deck(PROGRAM)?)?.map_err(|why| anyhow!("{why}"))?;
        self.oracles[n] = Oracle { job, checks, ..Oracle::default() };
        self.await_question(n)
    }

    fn await_question(&mut self, n: usize) -> Result<()> {
        let what = format!("every task of {} {NAME} to move on", self.oracles[n].job);
        self.expect(&what, |harness| {
            harness.oracles[n].question.is_some() || harness.oracles[n].require_running().is_err()
        })?;
        self.oracles[n].require_running()
    }

    pub(super) fn has_open_question(&self) -> bool {
        self.oracles.iter().any(|oracle| oracle.question.is_some())
    }

    /// Replies to an oracle that has asked, if any has, and does not wait for the answer.
    pub fn send_a_reply(&mut self) -> Result<()> {
        self.await_answers()?;
        match self.oracles.iter().position(|oracle| oracle.question.is_some()) {
            Some(n) => self.send_reply(n, self.oracles[n].replies_accepted + 1),
            None => Ok(()),
        }
    }

    fn send_reply(&mut self, n: usize, text: impl std::fmt::Display) -> Result<()> {
        let number = self.oracles[n].question.take().ok_or(anyhow!("the job has not asked"))?;
        self.machine.send(&format!("R {number},{text}"))
    }

    /// Replies until a reply is accepted. One is refused if an abend has withdrawn the question.
    fn reply_until_accepted(&mut self, n: usize, text: Option<&str>) -> Result<()> {
        self.await_answers()?;
        let accepted = self.oracles[n].replies_accepted;
        while self.oracles[n].replies_accepted == accepted {
            self.await_question(n)?;
            self.send_reply(n, text.map_or((accepted + 1).to_string(), str::to_owned))?;
            self.await_answers()?;
        }
        Ok(())
    }

    /// Checks that every task of every oracle is still moving, and that nothing has been found wrong.
    pub fn consult_oracles(&mut self) -> Result<()> {
        for n in 0..self.oracles.len() {
            if self.oracles[n].messages > MAX_OUTPUT_LINES / 4 {
                // A job may say only so much, so another takes over.
                self.stop_oracle(n)?;
                self.submit_oracle(n)?;
            } else {
                self.reply_until_accepted(n, None)?;
            }
        }
        for n in 0..self.oracles.len() {
            self.await_question(n)?;
        }
        Ok(())
    }

    /// Has every oracle end, which it must do with return code 0.
    pub fn stop_oracles(&mut self) -> Result<()> {
        for n in 0..self.oracles.len() {
            self.stop_oracle(n)?;
        }
        self.oracles.clear();
        Ok(())
    }

    fn stop_oracle(&mut self, n: usize) -> Result<()> {
        // Its last question must be one that comes after every fault so far.
        self.reply_until_accepted(n, None)?;
        self.reply_until_accepted(n, Some("STOP"))?;
        self.expect("the oracle to end", |harness| harness.oracles[n].ending.is_some())?;
        match &self.oracles[n] {
            Oracle { complaint: None, ending: Some(Ending::Returned(0)), .. } => Ok(()),
            oracle => oracle.require_running(),
        }
    }
}
