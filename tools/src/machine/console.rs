//! Giving the kernel commands, and waiting for its answers and messages.

use super::{Machine, remember};
use crate::emulators::hercules;
use crate::formats::{Answer, Fact, Message};
use anyhow::{Context, Result, anyhow, ensure};
use logic::command::{self, Command};
use logic::message::Id;

impl Machine {
    /// Sends an operator command and waits for its answer. `Z EOD` has none:
    /// it gives [`Failure::Wait`](crate::emulators::Failure::Wait).
    pub fn command(&mut self, text: &str) -> Result<Answer> {
        let owed = self.kernel.unanswered.len() + self.kernel.answers.len();
        ensure!(owed == 0, "'{text}' would be given the answer to an earlier command");
        self.send(text)?;
        self.answer()
    }

    /// Sends an operator command and does not wait. The console holds one
    /// line, so send another only when the kernel has surely read this one.
    pub fn send(&mut self, text: &str) -> Result<()> {
        self.check_sendable(text)?;
        self.check_running()?;
        self.emulator.send_to_kernel(text)?;
        remember(&mut self.transcript, format!("> {text}"));
        self.kernel.unanswered.push_back(text.trim().to_owned());
        Ok(())
    }

    /// Refuses what the kernel would not understand, or Hercules would not pass on as it is.
    pub fn check_command(text: &str) -> Result<()> {
        command::parse(text.as_bytes()).map_err(|error| anyhow!("{error}"))?;
        hercules::check_kernel_command(text)
    }

    /// As [`Self::check_command`], for whichever emulator this machine has.
    pub fn check_sendable(&self, text: &str) -> Result<()> {
        if !self.config.qemu {
            return Self::check_command(text);
        }
        match command::parse(text.as_bytes()).map_err(|error| anyhow!("{error}"))? {
            // QEMU ends when every CPU is in a disabled wait.
            Command::Quiesce => self.config.require_hercules("QUIESCE"),
            _ => Ok(()),
        }
    }

    /// Waits for the answer to the oldest command whose answer has not been taken.
    pub fn answer(&mut self) -> Result<Answer> {
        if let Some(answer) = self.take_answer() {
            return Ok(answer);
        }
        let command = self.unanswered().context("no command awaits an answer")?;
        self.wait_until(&format!("the answer to '{command}'"), |kernel| kernel.answers.pop_front())
    }

    /// As [`Self::answer`], if that answer has come already.
    pub fn take_answer(&mut self) -> Option<Answer> {
        self.kernel.answers.pop_front()
    }

    /// The oldest command that the kernel has yet to answer.
    pub fn unanswered(&self) -> Option<&str> {
        self.kernel.unanswered.front().map(String::as_str)
    }

    /// Stops expecting answers to the commands sent so far.
    pub fn forget_unanswered(&mut self) {
        self.kernel.unanswered.clear();
        self.kernel.answer_so_far.clear();
    }

    /// The names of the demos that this kernel has.
    pub fn demos(&mut self) -> Result<Vec<String>> {
        let list = self.command("DEMO")?;
        let names = list.texts(Id::Help).filter_map(|line| line.split_whitespace().next());
        Ok(names.map(str::to_owned).collect())
    }

    /// Waits for a kernel line that contains `text`, id included. The search
    /// starts after the line that the last search found, or else at IPL.
    pub fn wait_for(&mut self, text: &str) -> Result<Message> {
        self.wait_until(&format!("'{text}'"), |kernel| {
            let mut unread = std::iter::from_fn(|| kernel.unread.pop_front());
            unread.find(|message| message.to_string().contains(text))
        })
    }

    /// As [`Self::command`], but first drops the answers that nobody has waited for.
    pub(crate) fn command_afresh(&mut self, text: &str) -> Result<Answer> {
        self.forget_unanswered();
        self.kernel.answers.clear();
        self.command(text)
    }

    /// The ranges of storage that are online and can be varied, as `V STOR` takes them.
    pub fn online_storage(&mut self) -> Result<Vec<String>> {
        let mut ranges = Vec::new();
        for fact in self.command("D M")?.facts() {
            if let Fact::StorageRange { range, is_online: true } = fact {
                ranges.push(range.to_owned());
            }
        }
        Ok(ranges)
    }
}
