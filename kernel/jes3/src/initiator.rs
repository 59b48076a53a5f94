//! Initiators: each runs one job that the global has sent here, and collects its output.

use crate::disk::{Disk, Part, Trouble};
use crate::{Buffer, call};
use core::fmt;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use jobs::{JobId, Listing};
use logic::abend::Abend;
use logic::io::PRINT_LINE;
use logic::job::Ending;
use logic::line::Line;
use logic::spool::{DECK_TRACKS, Entry, Extent, Index, RECORD};
use supervisor::lock::{Level, SpinLock};
use supervisor::recovery::{Progress, Step};
use supervisor::{storage, wto};

pub const MOST: usize = 8;
/// Kept for the system's own last words about a job.
const SPARE_BYTES: usize = 4 * PRINT_LINE;

pub struct Initiator {
    /// The [`Entry::run`] that it has, or zero. Stored after the rest.
    run: AtomicU64,
    job: AtomicU32,
    /// Once this is set, the output does not change.
    ending: AtomicU64,
    length: AtomicU64,
    output: Buffer<[u8; RECORD]>,
}

static INITIATORS: spin::Once<&'static [Initiator]> = spin::Once::new();
static DECK: spin::Once<Buffer<[u8; DECK_TRACKS * RECORD]>> = spin::Once::new();
/// Held while a line is added. Its length is stored last, so there is nothing to repair.
static WRITING: SpinLock<()> = SpinLock::repaired_by(Level::TpNcb, (), |()| {});

pub fn open() {
    let new = || Initiator {
        run: AtomicU64::new(0),
        job: AtomicU32::new(0),
        ending: AtomicU64::new(0),
        length: AtomicU64::new(0),
        // SAFETY: they are bytes.
        output: unsafe { Buffer::zeroed() },
    };
    INITIATORS.call_once(|| storage::reserve(MOST, new));
    // SAFETY: as above.
    DECK.call_once(|| unsafe { Buffer::zeroed() });
}

fn busy() -> impl Iterator<Item = &'static Initiator> {
    INITIATORS.get().copied().unwrap_or_default().iter().filter(|it| it.run.load(Acquire) != 0)
}

impl Initiator {
    pub fn of(job: JobId) -> Option<&'static Self> {
        busy().find(|initiator| initiator.job() == job)
    }

    fn job(&self) -> JobId {
        JobId(self.job.load(Acquire))
    }

    fn ending(&self) -> Option<Ending> {
        Ending::from_bits(self.ending.load(Acquire))
    }

    fn length(&self) -> usize {
        self.length.load(Acquire) as usize
    }

    fn begin(&self, entry: &Entry, deck: Option<&[u8]>) {
        let id = JobId::next();
        self.job.store(id.0, Release);
        self.ending.store(0, Release);
        self.length.store(0, Release);
        self.run.store(entry.run(), Release);
        let listing = Progress::new();
        match deck.map(|deck| jobs::start(id, deck)) {
            Some(Ok(())) => {
                return wto!(JobSent, "{} {} runs here, as {id}", JobId(entry.number), entry.name);
            }
            Some(Err(why)) => self.add(listing.step(1), '!', &format_args!("it is refused: {why}")),
            None => self.add(listing.step(1), '!', &"its deck in the spool is damaged"),
        };
        self.end(Ending::Abended(Abend::NOT_STARTED));
    }
}

impl Listing for Initiator {
    fn add(&self, step: Step<'_>, mark: char, text: &dyn fmt::Display) -> bool {
        if step.is_done() {
            return true;
        }
        let line = Line::format(format_args!("{mark} {text}"));
        let line = &line.as_bytes()[..line.as_bytes().len().min(PRINT_LINE)];
        let room = if mark == '!' { RECORD } else { RECORD - SPARE_BYTES };

        let _writing = WRITING.obtain();
        let start = self.length();
        let end = start + line.len() + 1;
        if end > room {
            return false;
        }
        // SAFETY: the lock is held, and the job has not ended.
        let place = unsafe { &mut self.output.get()[start..end] };
        place.fill(b'\n');
        place[..line.len()].copy_from_slice(line);
        step.swap(&self.length, start as u64, end as u64)
    }

    fn end(&self, ending: Ending) {
        self.ending.store(ending.to_bits(), Release);
        call();
    }
}

/// For a task that has been restarted, perhaps while it was loading a job.
pub fn recover() {
    for initiator in busy().filter(|it| it.ending().is_none()) {
        if jobs::abandon(initiator.job()) && initiator.ending().is_none() {
            initiator.run.store(0, Release);
        }
    }
}

/// Writes the output of each job that has ended, if the index still has it running here.
pub fn hand_in(index: &mut Index, me: usize, disk: &mut Disk) {
    for (initiator, ending) in busy().filter_map(|it| Some((it, it.ending()?))) {
        let is_its =
            |job: &&mut Entry| job.is_running_on(me) && job.run() == initiator.run.load(Acquire);
        if let Some((slot, job)) = index.jobs.iter_mut().enumerate().find(|(_, job)| is_its(job)) {
            // SAFETY: the job has ended, and only this task begins another.
            let output = unsafe { &initiator.output.get()[..initiator.length()] };
            disk.add(slot, Part::Output, output);
            job.end(ending, Extent::of(output));
        }
    }
}

/// Makes what runs here what the index says.
pub fn follow(index: &Index, me: usize, disk: &mut Disk) -> Result<(), Trouble> {
    for initiator in busy() {
        let entry = index.running_on(me).find(|(_, job)| job.run() == initiator.run.load(Acquire));
        match (entry, initiator.ending()) {
            (None, Some(_)) => initiator.run.store(0, Release),
            (Some((_, job)), _) if !job.is_cancelled => {}
            _ => jobs::cancel(initiator.job().name(), u64::MAX),
        }
    }
    let (Some(initiators), Some(buffer)) = (INITIATORS.get(), DECK.get()) else { return Ok(()) };
    for (slot, job) in
        index.running_on(me).filter(|(_, job)| busy().all(|it| it.run.load(Acquire) != job.run()))
    {
        if let Some(free) = initiators.iter().find(|it| it.run.load(Acquire) == 0) {
            // SAFETY: the buffer is this task's.
            free.begin(job, disk.read(slot, Part::Deck, job.deck, unsafe { buffer.get() })?);
        }
    }
    Ok(())
}
