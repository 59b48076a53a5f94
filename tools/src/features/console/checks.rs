//! What a script is judged by: the answers to its commands, and its `expect` lines.

use super::request;
use crate::emulators::hercules;
use crate::formats::Message;
use anyhow::{Result, ensure};
use logic::message::{Id, ReturnCode};
use std::collections::VecDeque;

/// An `expect` line looks back over at most this many messages.
const KEPT: usize = 100_000;

#[derive(Default)]
pub struct Checks {
    /// A line that is refused fails the script too.
    pub is_strict: bool,
    /// What has been said since the last command.
    said: VecDeque<String>,
    /// The text that an `expect` line is still waiting for.
    awaited: Option<String>,
    /// The texts of all `expect` lines since the last command.
    expected: Vec<String>,
    /// The lines since then that tell of a failure. One that is expected does not count.
    failures: Vec<String>,
    /// A command has been answered since then.
    is_answered: bool,
    has_failed: bool,
    /// An `expect` line has waited in vain.
    pub has_given_up: bool,
    /// The last question was a Linux program's, for a line of its input.
    is_input_awaited: bool,
    /// The script's last reply has not been accepted.
    is_reply_outstanding: bool,
}

impl Checks {
    /// Takes note of a line from the kernel, Hercules or the launcher.
    pub fn hear(&mut self, line: String) {
        self.awaited.take_if(|text| line.contains(&**text));
        if self.said.len() == KEPT {
            self.said.pop_front();
        }
        self.said.push_back(line);
    }

    /// Takes note of a question or a reply, if `message` tells of one.
    pub fn follow_questions(&mut self, message: &Message) {
        match message.id {
            Id::JobQuestion => self.is_input_awaited = message.text.contains("a line of input"),
            Id::Replied => self.is_reply_outstanding = false,
            _ => {}
        }
    }

    /// Takes note of a script's `line`. It is an error if that would give a program its next line of
    /// input, when the last has been refused.
    pub fn next_line(&mut self, line: &str) -> Result<()> {
        if request::is_reply(line) {
            ensure!(
                !(self.is_reply_outstanding && self.is_input_awaited),
                "the last reply was not accepted, and the program would go on without that line; \
                 vs2mp submit carries any input"
            );
            self.is_reply_outstanding = true;
        }
        Ok(())
    }

    /// Takes note of how a command has ended.
    pub fn note_answer(&mut self, code: ReturnCode) {
        self.is_answered = true;
        let is_refusal = matches!(code, ReturnCode::Refused | ReturnCode::Invalid);
        if code == ReturnCode::Failed || is_refusal && self.is_strict {
            let done = Message { id: Id::Done, text: format!("DONE RC={}", code as u8) };
            self.fail(done);
        }
    }

    /// Fails the script because of `line`, unless the script expects that line.
    pub fn fail(&mut self, line: impl ToString) {
        self.failures.push(line.to_string());
    }

    /// As [`Self::hear`], for a line by which the launcher or Hercules refuses something.
    pub fn hear_refusal(&mut self, line: String) {
        if self.is_strict {
            self.fail(&line);
        }
        self.hear(line);
    }

    /// As [`Self::hear`], for a line of Hercules's answer to a command.
    pub fn hear_hercules(&mut self, line: &str) {
        if hercules::is_error(line) {
            self.hear_refusal(line.into())
        } else {
            self.hear(line.into())
        }
    }

    /// Begins to wait for `text`, unless it has been said since the last command.
    pub fn expect(&mut self, text: String) {
        let has_come = self.said.iter().any(|line| line.contains(&text));
        self.awaited = Some(text.clone()).filter(|_| !has_come);
        self.expected.push(text);
    }

    /// The text that has been expected and has not come.
    pub fn awaited(&self) -> Option<&str> {
        self.awaited.as_deref()
    }

    /// Whether a return code is expected, and the last command has ended with another.
    pub fn has_another_code(&self) -> bool {
        self.is_answered && self.awaited().is_some_and(|text| text.starts_with("DONE RC="))
    }

    /// Stops waiting, and fails the script. Returns what to tell the user, which ends with `when`.
    pub fn give_up(&mut self, when: &str) -> String {
        self.has_failed = true;
        self.has_given_up = true;
        let text = self.awaited.take().unwrap_or_default();
        format!("no message has had '{text}' in it, {when}")
    }

    /// Closes the account of the last command.
    pub fn next_command(&mut self) {
        self.has_failed = self.has_failed();
        let Self { is_strict, has_failed, is_input_awaited, is_reply_outstanding, .. } = *self;
        *self = Self {
            is_strict,
            has_failed,
            is_input_awaited,
            is_reply_outstanding,
            ..Self::default()
        };
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed || self.failures.iter().any(|line| !self.is_expected(line))
    }

    /// Whether an `expect` line has matched this failure, and has named its code if it has one.
    fn is_expected(&self, failure: &str) -> bool {
        let is_code = |word: &&str| word.starts_with("RC=") || word.starts_with("ABEND=");
        let code = failure.split_whitespace().rfind(is_code).unwrap_or_default();
        self.expected.iter().any(|text| failure.contains(text) && text.contains(code))
    }
}
