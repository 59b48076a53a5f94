//! The table of jobs.
//!
//! A job holds an entry from its first card to its last message. The table has no lock, so an
//! entry can pass to a new job while someone is looking at it. That is why [`Job::end`] is told
//! the number of the job that it is meant for.

use crate::buffers::Streams;
use crate::claim::Claim;
use crate::file_store::FileStore;
use crate::host::{has_stream_link, stops};
use crate::id::JobId;
use crate::kept::{KeptU32, KeptU64};
use crate::orders::StopState;
use crate::phase::Checkpoints;
use crate::spool;
use core::fmt;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use logic::dispatch::Waiter;
use logic::name::Name;
use paging::AddressSpace;
use supervisor::recovery::{Progress, Step};
use supervisor::{dispatch, message, wto_once};
use upper_logic::debug::Stops;
use upper_logic::job::{Abi, Deck, Ending, MAX_JOBS};

/// A job's CPU time is counted in ticks of the CPU timer.
pub(crate) const TICKS_PER_SECOND: u32 = 100;

// The two steps of a job. Each is done by writing a message.
/// The entry is filled in, and the first task may run the program.
const STARTED: u64 = 1;
/// The job's storage and devices have been freed.
const ENDED: u64 = 2;

/// One entry of the table.
pub(crate) struct Job {
    /// The job's number, or zero if this entry is free.
    id: AtomicU32,
    progress: Progress,
    /// A job that starts later has a higher serial. Unlike a number, it never comes round again.
    pub serial: AtomicU64,
    /// The name on its JOB card. Several jobs may have the same one.
    name: AtomicU64,
    /// Holds the job's number while it runs. To end the job is to swap that number for an
    /// [`Ending`]. So only the first ending counts, and a late one cannot strike the next job.
    ending: AtomicU64,
    /// The CPU time that it may use, or zero for no limit.
    pub tick_limit: AtomicU32,
    /// The CPU time that its tasks have used.
    pub ticks: KeptU32,
    /// How many lines of output it has written.
    pub lines: AtomicU32,
    /// How many characters it has written since the last that was counted as ending a line.
    pub column: AtomicU32,
    /// The steady time at which it is to be ended, or zero for none.
    pub alarm: KeptU64,
    pub streams: Streams,
    pub files: FileStore,
    /// The task that has a question open to the operator, if any has.
    pub asker: Waiter,
    is_linux: AtomicBool,
    /// If its tasks are bound to CPUs that fail, they move to others.
    pub may_move: AtomicBool,
    pub checkpoints: Checkpoints,
    pub stop: StopState,
    pub claim: Claim,
}

pub(crate) static JOBS: [Job; MAX_JOBS] = [const {
    Job {
        id: AtomicU32::new(0),
        progress: Progress::new(),
        serial: AtomicU64::new(0),
        name: AtomicU64::new(0),
        ending: AtomicU64::new(0),
        tick_limit: AtomicU32::new(0),
        ticks: KeptU32::new(0),
        lines: AtomicU32::new(0),
        column: AtomicU32::new(0),
        alarm: KeptU64::new(0),
        streams: Streams::new(),
        files: FileStore::new(),
        asker: Waiter::new(),
        is_linux: AtomicBool::new(false),
        may_move: AtomicBool::new(false),
        checkpoints: Checkpoints::new(),
        stop: StopState::new(),
        claim: Claim::new(),
    }
}; _];
static LAST_SERIAL: AtomicU64 = AtomicU64::new(0);

/// The jobs that have started and not yet ended.
pub(crate) fn running() -> impl Iterator<Item = &'static Job> {
    JOBS.iter().filter(|job| job.progress.last() == STARTED)
}

/// The name of the running job that has that number, or else the number itself.
pub fn name_of(number: Name) -> Name {
    running().find(|job| job.id().name() == number).map_or(number, Job::name)
}

impl JobId {
    /// Takes the next number that no job has.
    pub fn next() -> Self {
        Self::next_that(|id| id.job().is_none())
    }

    /// The job's entry in the table, if it has one now.
    pub(crate) fn job(self) -> Option<&'static Job> {
        JOBS.iter().find(|job| job.id() == self)
    }
}

// A job's life, in order.
impl Job {
    /// Takes a free entry for job `id`, unless the table is full.
    pub fn claim(id: JobId) -> Option<&'static Self> {
        for job in &JOBS {
            if job.is_free() && job.id.compare_exchange(0, id.0, AcqRel, Acquire).is_ok() {
                job.progress.reset();
                return Some(job);
            }
        }
        None
    }

    /// Fills in the entry that was claimed for job `id`, from its deck.
    pub fn fill_in(&self, id: JobId, deck: &Deck, abi: Abi) {
        let card = &deck.card;
        let serial = LAST_SERIAL.fetch_add(1, AcqRel) + 1;
        self.serial.store(serial, Release);
        self.name.store(card.name.to_bits(), Release);
        self.ending.store(id.0.into(), Release);
        self.tick_limit.store(TICKS_PER_SECOND * card.seconds, Release);
        self.is_linux.store(abi == Abi::Linux, Release);
        self.may_move.store(deck.extras.restart, Release);
        self.checkpoints.reset(deck.has_checkpoints());
        self.stop.reset();
        if stops() == Stops::ForGdb {
            self.want_stop();
        }
        self.claim.reset(card.priority);
        self.ticks.store(0, Release);
        self.lines.store(0, Release);
        self.column.store(0, Release);
        self.alarm.store(0, Release);
        self.asker.clear();
    }

    /// Has it [stop](crate::orders) in a checkpoint, as soon as one of its tasks looks.
    pub fn want_stop(&self) {
        self.stop.is_wanted.store(true, Release);
        self.checkpoints.insist();
    }

    /// Whether its streams or its folder cross the [link](crate::link).
    pub fn uses_link(&self) -> bool {
        has_stream_link() && self.is_linux() || self.files.has_folder()
    }

    /// Tells the operator that the job has started. Its first task waits for that, so this
    /// message comes before any of the job's own.
    pub fn announce_start(&self) {
        message::await_room();
        let (_, key) = self.space().designation();
        wto_once!(self.progress.step(STARTED), JobStarted, "{self} is started, in key {key}");
    }

    /// Tells all the tasks of job `id` to end, and does not wait for them. If this entry has
    /// passed to another job, that job is not harmed.
    #[inline(always)] // so that the tests can stop in one caller of it
    pub fn end(&self, id: JobId, ending: Ending) {
        let unwatched = Progress::new();
        self.end_as(unwatched.step(1), id, ending);
    }

    /// As [`Job::end`]. If this is the job's first ending, and so the one that counts, the same
    /// instruction marks `step` done.
    #[inline(always)] // likewise
    pub fn end_as(&self, step: Step<'_>, id: JobId, ending: Ending) {
        step.swap(&self.ending, id.0.into(), ending.to_bits());
        crate::alert::alert_job(id.name(), dispatch::ENDING_PRIORITY);
    }

    /// Frees all that the job has, and announces its end. Its first task calls this once the
    /// others have gone, and again if its CPU dies part way.
    pub fn finish(&self, ending: Ending) {
        self.space().destroy();
        ios::free_all(self.id().name());
        if self.id().ending().is_none() {
            self.id().remember_ending(ending);
        }
        message::await_room();
        supervisor::disabled(|| {
            wto_once!(self.progress.step(ENDED), JobEnded, "{self} has ended: {ending}");
            if let Some(listing) = spool::listing_of(self.id()) {
                listing.end(ending);
            }
            self.vacate();
        });
    }

    /// Frees the entry for another job.
    pub fn vacate(&self) {
        self.id.store(0, Release);
    }
}

// What can be asked of a job.
impl Job {
    pub fn id(&self) -> JobId {
        JobId(self.id.load(Acquire))
    }

    pub fn name(&self) -> Name {
        Name::from_bits(self.name.load(Acquire))
    }

    /// Which entry of the table this is.
    pub fn index(&self) -> usize {
        (core::ptr::from_ref(self).addr() - JOBS.as_ptr().addr()) / size_of::<Self>()
    }

    /// The job's address space. The paging layer has one for each entry.
    pub fn space(&self) -> AddressSpace {
        AddressSpace(self.index())
    }

    /// How the job is to end, once that has been decided. Its tasks may still be running.
    #[inline]
    pub fn ending(&self) -> Option<Ending> {
        Ending::from_bits(self.ending.load(Acquire))
    }

    /// Whether its program makes Linux's calls, and not VS2's.
    #[inline]
    pub fn is_linux(&self) -> bool {
        self.is_linux.load(Acquire)
    }

    pub fn is_free(&self) -> bool {
        self.id().0 == 0
    }

    pub fn has_started(&self) -> bool {
        self.progress.step(STARTED).is_done()
    }

    pub fn has_ended(&self) -> bool {
        self.progress.step(ENDED).is_done()
    }

    /// Whether `name` is the job's name or its number. The operator may use either.
    pub fn is_named(&self, name: Name) -> bool {
        self.name() == name || self.id().name() == name
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id(), self.name())
    }
}
