//! A job that the sweep runs from its first card to its end, and what must come of it.

use super::chain::{self, Links};
use super::link::Heard;
use super::{Fate, Harness};
use crate::formats::carried::EXERCISE;
use crate::formats::folder::{Folder, Image, Item};
use crate::formats::job::{JobOptions, News};
use crate::formats::{Fact, Message};
use anyhow::{Context, Result, bail, ensure};
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::message::Id;
use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;
use upper_logic::job::{Abi, Deck, Ending};

/// For each path in a folder, its permissions and a hash of its bytes.
pub(super) type Files = BTreeMap<PathBuf, u64>;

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
    /// The folder that it is given. No run changes that.
    pub folder: Option<Arc<Folder>>,
    /// What it leaves there, if that is always the same.
    pub(super) files: Option<Files>,
    /// What comes from it over the link, on a machine whose link carries streams.
    pub(super) heard: Option<Heard>,
    /// How many lines it has, if they form a [`chain`].
    chain: Option<u64>,
    /// How it may end if one of its ESTAE routines is given abend 0F3.
    pub(super) ending_after_loss: Option<Ending>,
    pub checks_output: bool,
    /// How many other jobs run throughout.
    pub(super) others: u64,
}

/// What has become of a job that has not gone wrong.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Finished,
    /// It was lost with its CPU, as a job may be that takes no checkpoints or is bound.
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
            folder: None,
            files: None,
            heard: None,
            chain: None,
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

    /// The self-checking job for that `abi`. Its second round checks what the first has left.
    pub(super) fn chain(abi: Abi) -> Result<Self> {
        const ROUNDS: u64 = 2;
        let ending = Some(Ending::Returned(0));
        Ok(Self { ending, chain: Some(ROUNDS), ..Self::new(chain::deck(abi, ROUNDS)?) })
    }

    /// Whether its JOB card names its CPUs, and does not let it move to others.
    pub(super) fn is_bound(&self) -> bool {
        Deck::parse(&self.deck).is_ok_and(|it| it.card.cpus != CpuSet::ALL && !it.extras.restart)
    }

    pub(super) fn submit(&self, harness: &mut Harness) -> Result<()> {
        harness.await_answers()?;
        if let Some(folders) = &harness.folders {
            folders.abandon();
            folders.offer(self.folder.clone());
        }
        let replies = self.replies.clone().into();
        harness.replier = Some(Replier { commands: self.commands, replies, question: None });
        harness.machine.load_reader(&self.deck)
    }

    /// Runs it with no failure, to learn what it does. Says what it has found.
    pub(super) fn rehearse(&mut self, harness: &mut Harness) -> Result<String> {
        let mut outputs = Vec::new();
        let mut folders = Vec::new();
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
            outputs.push(sorted(output(harness)));
            folders.push(files(harness)?);
        }
        folders.dedup();
        if folders.len() == 1 && self.checks_output {
            self.files = folders.remove(0);
        }
        let of_files = match (&self.folder, &self.files) {
            (None, _) => String::new(),
            (_, Some(files)) => format!(" It must leave the same {} files.", files.len()),
            (_, None) => " Its files are not compared.".into(),
        };
        outputs.dedup();
        self.output = (outputs.len() == 1 && self.checks_output).then(|| outputs.remove(0));
        let ending = self.ending.map(briefly).unwrap_or_default();
        Ok(match &self.output {
            Some(lines) => {
                format!("It must end {ending}, with the same {} lines.{of_files}", lines.len())
            }
            None => format!("It must end {ending}. Its output is not compared.{of_files}"),
        })
    }

    /// Judges the run that the harness has just seen. The job must never be wrong, or leave
    /// anything behind. It may be lost only if it takes no checkpoints, or is bound.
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

        let has_had = |abend| {
            harness.facts().any(|fact| matches!(fact, Fact::JobAbend { code, .. } if code == abend))
        };
        let was_struck = has_had(Abend::CPU_FAILED);
        ensure!(!was_struck || fate == Fate::Gone, "the job has had abend 0F3");
        let found = ending(harness)?;
        if Deck::parse(&self.deck).is_ok_and(|deck| deck.has_checkpoints()) {
            harness.check_no_task_is_lost()?;
        } else if was_struck && found == Ending::Abended(Abend::CPU_FAILED) {
            return Ok(Outcome::Lost);
        }
        if self.is_bound() && has_had(Abend::NO_CPU) && found == Ending::Abended(Abend::NO_CPU) {
            return Ok(Outcome::Lost);
        }
        if was_struck && Some(found) == self.ending_after_loss {
            return Ok(Outcome::Finished);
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
        if let Some(rounds) = self.chain {
            let mut links = Links::default();
            lines.iter().try_for_each(|line| links.add(line))?;
            ensure!(links.count == rounds, "the job has {} lines for {rounds}", links.count);
        }
        if let Some(expected) = &self.files {
            let found = files(harness)?.unwrap_or_default();
            if let Some(path) =
                expected.keys().chain(found.keys()).find(|&it| expected.get(it) != found.get(it))
            {
                bail!("the job's file {path:?} differs");
            }
        }
        if let Some(expected) = &self.heard {
            let Heard { output, errors, stops } = heard(harness)?;
            ensure!(stops == expected.stops, "the job has stopped {stops} times");
            let is_right = output == expected.output && errors == expected.errors;
            ensure!(is_right, "the job's streams differ: its output has {} bytes", output.len());
        }
        // After an abend, a job may rightly say something else.
        if let Some(expected) = self.output.as_ref().filter(|_| !was_struck) {
            let count = lines.len();
            let usual = expected.len();
            ensure!(
                sorted(lines) == *expected,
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

fn ended_job(harness: &Harness) -> Option<&str> {
    harness.facts().find_map(|fact| match fact {
        Fact::JobEnded { job, .. } => Some(job),
        _ => None,
    })
}

/// What has come over the link from the job that has just ended.
fn heard(harness: &Harness) -> Result<Heard> {
    let (link, job) = harness.link.as_ref().zip(ended_job(harness)).context("there is no link")?;
    // The kernel has sent it all, so this wait is only for the harness's own thread.
    let deadline = harness.machine.deadline();
    loop {
        if let Some(heard) = link.heard(job)? {
            return Ok(heard);
        }
        ensure!(!deadline.has_run_out(), harness.machine.timeout("the end of the job's streams"));
        thread::sleep(Duration::from_millis(1));
    }
}

/// What that job has left in its folder, if it has one.
fn files(harness: &Harness) -> Result<Option<Files>> {
    let (Some(folders), Some(job)) = (&harness.folders, ended_job(harness)) else {
        return Ok(None);
    };
    let loan = folders.collect(job, harness.machine.config().patience())?;
    loan.map(|loan| files_in(loan.image())).transpose()
}

/// Times are not compared.
pub(super) fn files_in(image: &Image) -> Result<Files> {
    let mut files = Files::new();
    for (path, record) in image.listing()? {
        let Item { permissions, bytes, .. } = Item::of(record);
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        files.insert(path, hasher.hash_one((permissions, bytes)));
    }
    Ok(files)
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

/// The job's lines. Where a line is cut into messages depends on when the checkpoints fall.
fn output(harness: &Harness) -> Vec<String> {
    let mut all = Vec::new();
    for message in &harness.messages {
        if let Some((_, News::Output(bytes))) = News::of(message) {
            all.extend(bytes);
        }
    }
    let lines = all.split_inclusive(|&byte| byte == b'\n');
    lines.map(|line| line.trim_ascii().escape_ascii().to_string()).collect()
}

/// A job's tasks may write in any order.
fn sorted(mut lines: Vec<String>) -> Vec<String> {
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
