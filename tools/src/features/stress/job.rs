//! A job that the sweep runs from its first card to its end, and what must come of it.

use super::{Fate, Rig};
use crate::formats::Message;
use crate::formats::job::{JobOptions, News};
use anyhow::{Context, Result, ensure};
use logic::message::Id;
use std::collections::VecDeque;

const EXERCISE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/exercise.elf"));
/// How often a job is run with no failure, to learn what it does.
const REHEARSALS: usize = 3;

#[derive(Clone)]
pub struct SweptJob {
    pub deck: Vec<u8>,
    /// For its questions, in order. A question beyond these has it cancelled.
    pub replies: Vec<String>,
    /// How it ends when no CPU fails, as in `RC=0`. [`SweptJob::rehearse`] finds that out.
    ending: Option<String>,
    /// Its lines, sorted, if they are always the same.
    output: Option<Vec<String>>,
    /// How it may end if one of its tasks is lost, besides with abend 0F3.
    ending_after_loss: Option<&'static str>,
    pub checks_output: bool,
}

/// What has become of a job that has not gone wrong.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Finished,
    /// With its CPU's registers, as the services' reference allows.
    Lost,
}

impl SweptJob {
    pub fn new(deck: Vec<u8>) -> Self {
        Self {
            deck,
            replies: Vec::new(),
            ending: None,
            output: None,
            ending_after_loss: None,
            checks_output: true,
        }
    }

    /// It fills more pages than the smallest machine has frames, and goes back to the first few.
    pub(super) fn exercise() -> Result<Self> {
        let arguments = ["180", "12"].map(String::from).into();
        let deck = JobOptions { arguments, ..JobOptions::default() }.deck(EXERCISE)?;
        Ok(Self {
            ending: Some("RC=0".into()),
            output: Some(vec!["0 of 12 pages are wrong".into()]),
            ending_after_loss: Some("RC=2"),
            ..Self::new(deck)
        })
    }

    pub(super) fn submit(&self, rig: &mut Rig) -> Result<()> {
        rig.await_answers()?;
        rig.attendant = Some(Attendant { replies: self.replies.clone().into(), question: None });
        rig.machine.load_reader(&self.deck)
    }

    /// Runs it with no failure, to learn what it does. Says what it has found.
    pub(super) fn rehearse(&mut self, rig: &mut Rig) -> Result<String> {
        let mut outputs = Vec::new();
        for _ in 0..REHEARSALS {
            rig.forget();
            self.submit(rig)?;
            rig.expect("the job to end, with no CPU failing", |rig| has_ended(&rig.messages))?;
            if let Some(refusal) = rig.said(Id::DeckRefused).next() {
                anyhow::bail!("{refusal}");
            }
            let ending = ending(rig)?;
            let first = self.ending.get_or_insert(ending.clone());
            ensure!(
                *first == ending,
                "with no CPU failing, the job ends {first} and then {ending}"
            );
            outputs.push(output(rig));
        }
        outputs.dedup();
        self.output = (outputs.len() == 1 && self.checks_output).then(|| outputs.remove(0));
        let ending = self.ending.as_deref().unwrap_or_default();
        Ok(match &self.output {
            Some(lines) => format!("It must end {ending}, with the same {} lines.", lines.len()),
            None => format!("It must end {ending}. Its output is not compared."),
        })
    }

    /// Judges the run that the rig has just seen. The job may be lost with the CPU's
    /// registers, but must never be wrong, or leave anything behind.
    pub(super) fn judge(&self, rig: &Rig, fate: Fate) -> Result<Outcome> {
        let left = rig.said(Id::VerifyDetail).filter(|text| text.starts_with("jobs: ")).last();
        let left = left.context("VERIFY has said nothing of jobs")?;
        let is_clear =
            left.starts_with("jobs: 0; frames in use: 0 ") && left.contains("slots in use: 0 ");
        ensure!(is_clear, "the job has left something behind: {left}");

        let [starts, ends, refusals] =
            [Id::JobStarted, Id::JobEnded, Id::DeckRefused].map(|id| rig.said(id).count());
        ensure!(
            starts == ends && ends + refusals == 1,
            "the job has started {starts} times, ended {ends} times and been refused {refusals} times"
        );
        if let Some(refusal) = rig.said(Id::DeckRefused).next() {
            ensure!(fate == Fate::Gone && refusal.contains("a CPU failed"), "{refusal}");
            return Ok(Outcome::Lost);
        }

        let was_struck = rig.said(Id::JobAbend).any(|text| text.contains("abend 0F3"));
        ensure!(!was_struck || fate == Fate::Gone, "the job has had abend 0F3");
        let (found, expected) = (ending(rig)?, self.ending.as_deref().unwrap_or_default());
        if was_struck && (found == "ABEND=0F3" || Some(&*found) == self.ending_after_loss) {
            return Ok(Outcome::Lost);
        }
        let lines = output(rig);
        let odd =
            lines.iter().find(|line| self.output.as_ref().is_some_and(|it| !it.contains(line)));
        let says = odd.map_or(String::new(), |line| format!(", and has said '{line}'"));
        ensure!(found == expected, "the job has ended {found}, not {expected}{says}");
        // What a job says after an abend is its own business.
        if let Some(expected) = self.output.as_ref().filter(|_| !was_struck) {
            let (count, usual) = (lines.len(), expected.len());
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

fn ending(rig: &Rig) -> Result<String> {
    let text = rig.said(Id::JobEnded).next().and_then(|text| text.split_once("ended: "));
    let (_, ending) = text.context("the job has not ended")?;
    Ok(ending.split(' ').next().unwrap_or_default().to_owned())
}

/// Sorted, because a job's tasks may write in any order.
fn output(rig: &Rig) -> Vec<String> {
    let pieces = rig.said(Id::JobLine).chain(rig.said(Id::JobLinePart));
    let text = |piece: &str| piece.split_once(':').map_or("", |(_, text)| text.trim()).to_owned();
    let mut lines: Vec<_> = pieces.map(text).collect();
    lines.sort();
    lines
}

/// The operator who answers a swept job's questions.
pub(super) struct Attendant {
    replies: VecDeque<String>,
    /// The job and the number of a question that is still to be answered.
    question: Option<(String, u8)>,
}

impl Attendant {
    pub fn hear(&mut self, message: &Message) {
        match News::of(message) {
            Some((job, News::Question(number))) => self.question = Some((job.to_owned(), number)),
            Some((_, News::Ended(_))) => self.question = None,
            _ if message.id == Id::Replied => _ = self.replies.pop_front(),
            _ => {}
        }
    }

    /// To be asked when the console has no command in hand.
    pub fn next_command(&mut self) -> Option<String> {
        let (job, number) = self.question.take()?;
        Some(self.replies.front().map_or(format!("C {job}"), |text| format!("R {number},{text}")))
    }
}
