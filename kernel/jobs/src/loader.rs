//! Turning a deck into a job.

use crate::{JOBS, Job, JobId, LAST_SERIAL, STARTED, task};
use core::fmt;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use logic::dispatch::Refusal;
use logic::elf;
use logic::job::{self, COMMON, Deck, MAX_JOBS};
use logic::name::Name;
use logic::spool::{DECK_TRACKS, RECORD};
use logic::svc::Routine;
use paging::{Space, Unfit};
use supervisor::dispatch;
use supervisor::recovery::{self, Step, Verdict};
use supervisor::{console, wto_once};
use zarch::dat::PAGE;

const STACK_BYTES: usize = 256 << 10;
const REAL_STACK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    Deck(job::Error),
    TooManyJobs,
    Storage(Unfit),
    Task(Refusal),
    NotGlobal,
    TooLargeToSpool,
    /// With the number of jobs that it holds.
    SpoolFull(usize),
    SpoolBusy,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Deck(why) => why.fmt(f),
            Self::TooManyJobs => write!(f, "{MAX_JOBS} jobs are running"),
            Self::Storage(why) => why.fmt(f),
            Self::Task(why) => why.fmt(f),
            Self::NotGlobal => f.write_str("jobs enter at the global, which this system is not"),
            Self::TooLargeToSpool => {
                write!(f, "the spool takes decks of up to {}K", DECK_TRACKS * RECORD / 1024)
            }
            Self::SpoolFull(jobs) => {
                write!(f, "the spool is full (its size is {jobs}); submit it when a job has ended")
            }
            Self::SpoolBusy => f.write_str("the spool has not yet taken the last deck"),
        }
    }
}

impl From<Unfit> for Refused {
    fn from(why: Unfit) -> Self {
        Self::Storage(why)
    }
}

/// A deck, a piece at a time. The first piece has [`Deck::HEAD_BYTES`], or is all of it.
pub trait Cards {
    fn piece(&self) -> &[u8];
    /// Moves to the next piece. Returns false at the end of the deck.
    fn advance(&mut self) -> bool;
}

impl Cards for &[u8] {
    fn piece(&self) -> &[u8] {
        self
    }

    fn advance(&mut self) -> bool {
        false
    }
}

/// The internal reader: starts a job from a deck in storage.
pub fn submit(cards: &[u8]) -> Result<JobId, Refused> {
    let id = JobId::next();
    start_in_storage(id, cards).map(|()| id)
}

pub fn start_in_storage(id: JobId, mut cards: &[u8]) -> Result<(), Refused> {
    let deck = Deck::parse(cards).map_err(Refused::Deck)?;
    let give_up = |_: &_| {
        abandon(id);
        Verdict::Percolate
    };
    let started =
        recovery::estae(const { Name::new("SUBMIT") }, || start(id, &deck, &mut cards), give_up);
    started.unwrap_or(Err(Refused::Task(Refusal::Cancelled)))
}

/// Reads all the cards, unless it refuses the job first.
pub(crate) fn start(id: JobId, deck: &Deck, cards: &mut dyn Cards) -> Result<(), Refused> {
    let claim =
        |job: &&Job| job.id().0 == 0 && job.id.compare_exchange(0, id.0, AcqRel, Acquire).is_ok();
    let job = JOBS.iter().find(claim).ok_or(Refused::TooManyJobs)?;
    job.progress.reset();
    let started = load(job.space(), deck, cards).and_then(|routine| {
        job.serial.store(LAST_SERIAL.fetch_add(1, AcqRel) + 1, Release);
        job.name.store(deck.card.name.to_bits(), Release);
        job.ending.store(id.0.into(), Release);
        job.tick_limit.store(100 * deck.card.seconds, Release);
        [&job.ticks, &job.lines, &job.asker].into_iter().for_each(|count| count.store(0, Release));
        task::start_first(job, &deck.card, routine).map_err(Refused::Task)?;
        release(job);
        Ok(())
    });
    started.inspect_err(|_| _ = abandon(id))
}

/// Lets the job's task go ahead, so that this message comes before any of its own.
fn release(job: &Job) {
    console::await_room();
    let key = job.space().designation().1;
    wto_once!(job.progress.step(STARTED), JobStarted, "{job} is started, in key {key}");
}

/// Undoes a [`start`] that did not get as far as a task. Tells whether there was one to undo.
pub fn abandon(id: JobId) -> bool {
    // In this order: a job that has had a task keeps it until it has left the table.
    if dispatch::is_active(id.name()) || id.ending().is_some() {
        if let Some(job) = id.job().filter(|job| !job.has_started() && job.id() == id) {
            release(job);
        }
        return false;
    }
    if let Some(job) = id.job() {
        job.space().destroy();
        job.vacate();
    }
    true
}

pub fn announce_refusal(step: Step<'_>, name: Name, why: impl fmt::Display) {
    wto_once!(step, DeckRefused, "{name} is refused: {why}");
}

fn load(space: Space, deck: &Deck, cards: &mut dyn Cards) -> Result<Routine, Refused> {
    let Deck { card, program, file_start } = deck;
    let (first, end) =
        (program.addresses().start & !(PAGE - 1), program.addresses().end.next_multiple_of(PAGE));
    let stack = match card.real {
        // It gets an eighth of the V=R area after its program, for GETMAIN and then its stack.
        true => {
            let top = end + REAL_STACK_BYTES.max(paging::real_area().len() / 8);
            top - REAL_STACK_BYTES..top
        }
        false => COMMON - PAGE - STACK_BYTES..COMMON - PAGE,
    };
    space.create(card.real.then_some(first..stack.end))?;
    for segment in program.segments() {
        space.give(segment.addresses(), segment.writable)?;
    }
    space.give(stack.clone(), true)?;
    space.set_heap(end..stack.start);
    // SAFETY: every address passed to this is in the stack or in a segment.
    let put =
        |address, bytes: &[u8]| unsafe { space.load(address, bytes) }.or(Err(Unfit::VolumeFailed));

    // From the top of the stack down: the arguments' text, then a pointer to each and a null one.
    let arguments =
        [card.name.as_str().as_bytes()].into_iter().chain(deck.arguments(cards.piece()));
    let count = arguments.clone().count();
    let mut text = stack.end - 2 * job::MAX_ARGUMENT_BYTES;
    let pointers = (text - 8 * (count + 1)) & !7;
    for (n, argument) in arguments.enumerate() {
        put(pointers + 8 * n, &text.to_be_bytes())?;
        put(text, argument)?;
        text += argument.len() + 1;
    }

    let (mut skip, mut offset) = (*file_start, 0);
    loop {
        let piece = &cards.piece()[skip..];
        program.place(offset, piece).try_for_each(|(address, bytes)| put(address, bytes))?;
        (skip, offset) = (0, offset + piece.len());
        if !cards.advance() {
            break;
        }
    }
    check_length(deck, offset)?;
    Ok(Routine { entry: program.entry as u64, parameter: count as u64, stack: pointers as u64 })
}

/// Whether a deck's ELF file of `length` bytes is whole.
pub fn check_length(deck: &Deck, length: usize) -> Result<(), Refused> {
    let is_whole = length >= deck.card.size.unwrap_or(0).max(deck.program.file_bytes());
    is_whole.then_some(()).ok_or(Refused::Deck(job::Error::Program(elf::Error::Truncated)))
}
