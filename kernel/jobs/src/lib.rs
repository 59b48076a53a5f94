//! Users' jobs: each is a program in an address space of its own.
//!
//! A job holds a place in the table from its first card to its last message.
//! Its first task ends it, by steps that can all be taken again.
#![no_std]

mod devices;
mod loader;
mod output;
mod question;
mod reader;
mod record;
mod resources;
mod services;
mod spool;
mod subtask;
mod task;
mod type1;

pub use loader::{Cards, abandon, announce_refusal, check_length, start_in_storage as start};
pub use loader::{Refused, submit};
pub use question::reply;
pub use reader::start_job_entry;
pub use type1::serve_at_once;

use core::fmt;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use logic::abend::Abend;
use logic::job::{Ending, MAX_JOBS};
use logic::line::Line;
use logic::name::Name;
use logic::ring::Ring;
use paging::Space;
pub use spool::{Listing, Spool, use_spool};
use supervisor::recovery::{Progress, Step};
use supervisor::signal::ANSWER_TIME;
use supervisor::{console, wto_once};
use supervisor::{dispatch, wto};

// The steps of a job, each of which is a message:
/// Its fields are set, and its task may begin.
const STARTED: u64 = 1;
const ENDED: u64 = 2;

/// A job's number. Shown as J0000012, it is the job's name for the dispatcher and the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(pub u32);

struct Job {
    /// Zero if this place is free.
    id: AtomicU32,
    progress: Progress,
    /// A job that starts later has a higher one. Unlike its number, this never comes round again.
    serial: AtomicU64,
    name: AtomicU64,
    /// Its number, until whatever ends it swaps that for an [`Ending`]. So an ending
    /// that was meant for this job cannot strike the next one to have its place.
    ending: AtomicU64,
    tick_limit: AtomicU32,
    ticks: AtomicU32,
    lines: AtomicU32,
    /// The task that is waiting for the operator's reply, plus one.
    asker: AtomicU32,
}

static JOBS: [Job; MAX_JOBS] = [const {
    Job {
        id: AtomicU32::new(0),
        progress: Progress::new(),
        serial: AtomicU64::new(0),
        name: AtomicU64::new(0),
        ending: AtomicU64::new(0),
        tick_limit: AtomicU32::new(0),
        ticks: AtomicU32::new(0),
        lines: AtomicU32::new(0),
        asker: AtomicU32::new(0),
    }
}; _];
static LAST_ID: AtomicU32 = AtomicU32::new(0);
static LAST_SERIAL: AtomicU64 = AtomicU64::new(0);
static ENDINGS: Ring<32> = Ring::new();

/// Sets aside the jobs' tables. For IPL.
pub fn open() {
    record::open();
    resources::open();
    reader::open();
}

/// In a complex, this system's own numbers keep clear of the spool's.
pub fn number_from(first: u32) {
    LAST_ID.store(first, Release);
}

impl JobId {
    pub fn next() -> Self {
        // The numbers come round again, and a job may have had one all that time.
        loop {
            let id = Self(LAST_ID.fetch_add(1, AcqRel) % 9_999_999 + 1);
            if id.job().is_none() {
                return id;
            }
        }
    }

    /// Lets the next job have this number, if no other has been taken since.
    fn give_back(self) {
        let _ = LAST_ID.compare_exchange(self.0, self.0 - 1, AcqRel, Acquire);
    }

    pub fn name(self) -> Name {
        let text = Line::format(format_args!("{self}"));
        Name::from_bits(text.as_bytes().iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn job(self) -> Option<&'static Job> {
        JOBS.iter().find(|job| job.id() == self)
    }

    /// How the job ended, if it is among the last 32 that have.
    pub fn ending(self) -> Option<Ending> {
        ENDINGS
            .view()
            .since(0)
            .find(|record| record[0] == self.0.into())
            .and_then(|record| Ending::from_bits(record[1]))
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "J{:07}", self.0)
    }
}

impl Job {
    fn id(&self) -> JobId {
        JobId(self.id.load(Acquire))
    }

    fn name(&self) -> Name {
        Name::from_bits(self.name.load(Acquire))
    }

    fn index(&self) -> usize {
        (core::ptr::from_ref(self).addr() - JOBS.as_ptr().addr()) / size_of::<Self>()
    }

    fn space(&self) -> Space {
        Space(self.index())
    }

    #[inline]
    fn ending(&self) -> Option<Ending> {
        Ending::from_bits(self.ending.load(Acquire))
    }

    fn has_started(&self) -> bool {
        self.progress.step(STARTED).is_done()
    }

    fn has_ended(&self) -> bool {
        self.progress.step(ENDED).is_done()
    }

    fn is_named(&self, name: Name) -> bool {
        self.name() == name || self.id().name() == name
    }

    /// Has all the tasks of job `id` end, unless this place has passed to another job.
    fn end(&self, id: JobId, ending: Ending) {
        self.end_as(Progress::new().step(1), id, ending);
    }

    /// As [`Job::end`]. It does `step` if this is the ending that counts.
    fn end_as(&self, step: Step<'_>, id: JobId, ending: Ending) {
        step.swap(&self.ending, id.0.into(), ending.to_bits());
        dispatch::alert_job(id.name(), dispatch::ENDING_PRIORITY);
    }

    /// For its first task, once the others have gone.
    fn finish(&self, ending: Ending) {
        self.space().destroy();
        ios::free_all(self.id().name());
        if self.id().ending().is_none() {
            ENDINGS.view().push([self.id().0.into(), ending.to_bits(), 0, 0]);
        }
        console::await_room();
        supervisor::disabled(|| {
            wto_once!(self.progress.step(ENDED), JobEnded, "{self} has ended: {ending}");
            if let Some(listing) = spool::listing_of(self.id()) {
                listing.end(ending);
            }
            self.vacate();
        });
    }

    fn vacate(&self) {
        self.id.store(0, Release);
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id(), self.name())
    }
}

fn running() -> impl Iterator<Item = &'static Job> {
    JOBS.iter().filter(|job| job.progress.last() == STARTED)
}

/// The running jobs that have that name or number, and a serial of at most `newest`.
fn named(name: Name, newest: u64) -> impl Iterator<Item = (&'static Job, JobId)> {
    // The number is read first, so that it is not that of a later job in the same place.
    let numbered = running().map(|job| (job, job.id()));
    numbered.filter(move |(job, _)| job.is_named(name) && job.serial.load(Acquire) <= newest)
}

/// The serial of the newest job that has that name or number, or zero if there is none.
pub fn newest_serial(name: Name) -> u64 {
    named(name, u64::MAX).map(|(job, _)| job.serial.load(Acquire)).max().unwrap_or(0)
}

/// Ends with abend 222 each job that has that name or number, and a serial of at most `newest`.
pub fn cancel(name: Name, newest: u64) {
    for (job, id) in named(name, newest) {
        job.end(id, Ending::Abended(Abend::CANCELLED));
    }
}

/// As [`cancel`], and tells whether they have all ended in good time.
pub fn cancel_and_wait(name: Name, newest: u64) -> bool {
    cancel(name, newest);
    dispatch::wait_until(ANSWER_TIME, || named(name, newest).next().is_none())
}

/// The name of the job that has that number, or else the number itself.
pub fn name_of(number: Name) -> Name {
    running().find(|job| job.id().name() == number).map_or(number, Job::name)
}

pub fn count() -> usize {
    JOBS.iter().filter(|job| job.id().0 != 0 && !job.has_ended()).count()
}

pub fn display() {
    for job in running() {
        let (ticks, asks) = (job.ticks.load(Acquire), question::is_open(job));
        let question = Line::format(format_args!("; it awaits R {},text", job.index()));
        let question = if asks { question } else { Line::EMPTY };
        wto!(Active, "{job} has used {}.{:02} s of CPU time{question}", ticks / 100, ticks % 100);
    }
    resources::display();
}

/// Checks that storage and resources belong to jobs that exist, and that each job which is ending does end.
pub fn verify() -> Result<(), &'static str> {
    for (job, id) in running().map(|job| (job, job.id())) {
        let is_ending = || job.id() == id && job.ending().is_some() && !job.has_ended();
        if !dispatch::wait_until(ANSWER_TIME, || !is_ending()) {
            return Err("a job is ending, but does not end; D A shows what its tasks are doing");
        }
    }
    paging::verify(|index| JOBS[index].id().0 != 0)?;
    resources::verify()
}
