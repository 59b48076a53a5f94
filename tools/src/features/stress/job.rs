//! A job that the sweep runs from its first card to its end, and what must come of it.

use super::{Fate, Harness};
use crate::formats::job::{JobOptions, News};
use crate::formats::{Fact, Message};
use anyhow::{Result, bail, ensure};
use logic::abend::Abend;
use logic::message::Id;
use std::collections::VecDeque;
use upper_logic::job::{Deck, Ending};

const EXERCISE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/exercise.elf"));
/// How often a job is run with no failure, to learn what it does.
const REHEARSALS: usize = 3;

#[derive(Clone)]
pub struct SweptJob {
    pub deck: Vec<u8>,
    /// For its questions, in order. A question beyond these has it cancelled.
    pub replies: Vec<String>,
    /// What the operator types at its first question, before any reply.
    pub(super) commands: &'static [&'static str],
    /// How it ends when no CPU fails. [`SweptJob::rehearse`] finds that out.
    ending: Option<Ending>,
    /// Its lines, sorted, if they are always the same.
    output: Option<Vec<String>>,
    /// How it may end if one of its tasks is lost, besides with abend 0F3.
    pub(super) ending_after_loss: Option<Ending>,
    pub checks_output: bool,
    /// How many other jobs run throughout.
    pub(super) others: u64,
}

/// What has become of a job that has not gone wrong.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Finished,
    /// It was lost with its CPU's registers, as the services' reference allows.
    Lost,
}

impl SweptJob {
    pub fn new(deck: Vec<u8>) -> Self {
        Self {
            deck,
            replies: Vec::new(),
            commands: &[],
            ending: None,
            output: None,
            ending_after_loss: None,
            checks_output: true,
            others: 0,
        }
    }

    /// One whose ending and sorted lines need no rehearsal.
    pub(super) fn known(deck: Vec<u8>, ending: Ending, output: &[&str]) -> Self {
        let output = output.iter().map(|&line| line.into()).collect();
        Self { ending: Some(ending), output: Some(output), ..Self::new(deck) }
    }

    /// It fills more pages than the smallest machine has frames, and goes back to the first few.
    pub(super) fn exercise() -> Result<Self> {
        let arguments = ["500", "12"].map(String::from).into();
        let deck = JobOptions { arguments, ..JobOptions::default() }.deck(EXERCISE)?;
        Ok(Self {
            ending_after_loss: Some(Ending::Returned(2)),
            ..Self::known(deck, Ending::Returned(0), &["0 of 12 pages are wrong"])
        })
    }

    pub(super) fn submit(&self, harness: &mut Harness) -> Result<()> {
        harness.await_answers()?;
        let replies = self.replies.clone().into();
        harness.replier = Some(Replier { commands: self.commands, replies, question: None });
        harness.machine.load_reader(&self.deck)
    }

    /// Runs it with no failure, to learn what it does. Says what it has found.
    pub(super) fn rehearse(&mut self, harness: &mut Harness) -> Result<String> {
        let mut outputs = Vec::new();
        for _ in 0..REHEARSALS {
            harness.forget();
            self.submit(harness)?;
            harness.expect("the job to end, with no CPU failing", |harness| {
                has_ended(&harness.messages)
            })?;
            if let Some(refusal) = harness.said(Id::DeckRefused).next() {
                bail!("{refusal}");
            }
            let ending = ending(harness)?;
            let first = *self.ending.get_or_insert(ending);
            ensure!(
                first == ending,
                "with no CPU failing, the job ends {} and then {}",
                briefly(first),
                briefly(ending)
            );
            outputs.push(output(harness));
        }
        outputs.dedup();
        self.output = (outputs.len() == 1 && self.checks_output).then(|| outputs.remove(0));
        let ending = self.ending.map(briefly).unwrap_or_default();
        Ok(match &self.output {
            Some(lines) => format!("It must end {ending}, with the same {} lines.", lines.len()),
            None => format!("It must end {ending}. Its output is not compared."),
        })
    }

    /// Judges the run that the harness has just seen. The job may be lost with the CPU's
    /// registers, but must never be wrong, or leave anything behind.
    pub(super) fn judge(&self, harness: &Harness, fate: Fate) -> Result<Outcome> {
        check_nothing_is_left(harness, self.others)?;

        let [starts, ends, refusals] =
            [Id::JobStarted, Id::JobEnded, Id::DeckRefused].map(|id| harness.said(id).count());
        ensure!(
            starts == ends && ends + refusals == 1,
            "the job has started {starts} times, ended {ends} times and been refused {refusals} times"
        );
        if let Some(refusal) = harness.said(Id::DeckRefused).next() {
            bail!("{refusal}");
        }

        let was_struck = harness
            .facts()
            .any(|fact| matches!(fact, Fact::JobAbend { code: Abend::CPU_FAILED, .. }));
        ensure!(!was_struck || fate == Fate::Gone, "the job has had abend 0F3");
        let found = ending(harness)?;
        let is_ending_of_loss =
            found == Ending::Abended(Abend::CPU_FAILED) || Some(found) == self.ending_after_loss;
        let is_to_restart = Deck::parse(&self.deck).is_ok_and(|deck| deck.extras.restart);
        if was_struck && is_ending_of_loss && !is_to_restart {
            return Ok(Outcome::Lost);
        }
        let lines = output(harness);
        let odd =
            lines.iter().find(|line| self.output.as_ref().is_some_and(|it| !it.contains(line)));
        let says = odd.map_or(String::new(), |line| format!(", and has said '{line}'"));
        let expected = self.ending.map(briefly).unwrap_or_default();
        ensure!(
            Some(found) == self.ending,
            "the job has ended {}, not {expected}{says}",
            briefly(found)
        );
        // After an abend, a job may rightly say something else.
        let was_restarted = harness.facts().any(|fact| matches!(fact, Fact::JobRestarted { .. }));
        if let Some(expected) = self.output.as_ref().filter(|_| !was_struck && !was_restarted) {
            let count = lines.len();
            let usual = expected.len();
            ensure!(
                lines == *expected,
                "the job's output differs: it has {count} lines for {usual}{says}"
            );
        }
        Ok(Outcome::Finished)
    }
}

pub(super) fn has_ended(messages: &[Message]) -> bool {
    messages.iter().any(|message| matches!(message.id, Id::JobEnded | Id::DeckRefused))
}

/// Goes by what the last VERIFY has said. If there are `others`, the frames and slots may be theirs.
fn check_nothing_is_left(harness: &Harness, others: u64) -> Result<()> {
    for message in harness.messages.iter().rev() {
        if let Some(Fact::JobResources { jobs, frames, slots }) = message.fact() {
            let is_clear = jobs == others && (others > 0 || frames == 0 && slots == 0);
            ensure!(is_clear, "the job has left something behind: {}", message.text);
            return Ok(());
        }
    }
    bail!("VERIFY has said nothing of jobs")
}

fn ending(harness: &Harness) -> Result<Ending> {
    for fact in harness.facts() {
        if let Fact::JobEnded { ending, .. } = fact {
            return Ok(ending);
        }
    }
    bail!("the job has not ended")
}

/// As in `RC=0` or `ABEND=0F3`.
fn briefly(ending: Ending) -> String {
    match ending {
        Ending::Returned(code) => format!("RC={code}"),
        Ending::Abended(code) => format!("ABEND={code}"),
    }
}

/// Sorted, because a job's tasks may write in any order.
fn output(harness: &Harness) -> Vec<String> {
    let mut lines = Vec::new();
    for fact in harness.facts() {
        if let Fact::JobOutput { text, .. } = fact {
            lines.push(text.trim().to_owned());
        }
    }
    lines.sort();
    lines
}

/// The operator who answers a swept job's questions.
pub(super) struct Replier {
    commands: &'static [&'static str],
    replies: VecDeque<String>,
    /// The job and the number of a question that is still to be answered.
    question: Option<(String, u8)>,
}

impl Replier {
    pub fn hear(&mut self, message: &Message) {
        match News::of(message) {
            Some((job, News::Question(number))) => self.question = Some((job.to_owned(), number)),
            Some((_, News::Ended(_))) => self.question = None,
            _ if message.id == Id::Replied => _ = self.replies.pop_front(),
            _ => {}
        }
    }

    /// The next command or the reply, if there is an open question. Call it only when the console is free.
    pub fn next_command(&mut self) -> Option<String> {
        if self.question.is_some()
            && let Some(&command) = self.commands.split_off_first()
        {
            return Some(command.into());
        }
        let (job, number) = self.question.take()?;
        Some(self.replies.front().map_or(format!("C {job}"), |text| format!("R {number},{text}")))
    }
}
