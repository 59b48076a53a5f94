//! Initiators: each runs one job that the global has sent here, and collects its output.
//!
//! In VS2 an initiator is a task that takes jobs from the queue. Here it is only an entry in a
//! table, and the JES3 task does the starting. A job may be run again after a failure, so an
//! initiator holds one *run* of a job.

use crate::buffer::Buffer;
use crate::disk::{Disk, Part, Trouble};
use crate::round;
use core::fmt;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use jobs::{JobId, Listing, SYSTEM_MARK};
use logic::abend::Abend;
use logic::line::Line;
use supervisor::lock::{Level, SpinLock};
use supervisor::recovery::{Progress, Step};
use supervisor::{storage, wto};
use upper_logic::io::PRINT_LINE;
use upper_logic::job::Ending;
use upper_logic::spool::{DECK_TRACKS, Entry, Extent, Index, RECORD};

/// The most jobs from the spool that one system runs at once.
pub const MAX_INITIATORS: usize = 8;
/// The end of a listing is kept for the system's own lines, so that an abend can still be reported.
const SPARE_BYTES: usize = 4 * PRINT_LINE;

/// One run of a job on this system, and its output so far.
pub struct Initiator {
    /// The [`Entry::run`] that it has, or zero if it is free. It is stored after the other fields.
    run: AtomicU64,
    /// The number that the job has on this system, which is not its number in the spool.
    job: AtomicU32,
    /// The job's [`Ending`], or zero. Once this is set, the output does not change.
    ending: AtomicU64,
    /// How many bytes of `output` are in use.
    length: AtomicU64,
    /// Lines are added under [`WRITING`] until the job ends. Then the JES3 task reads it.
    output: Buffer<[u8; RECORD]>,
}

static INITIATORS: spin::Once<&'static [Initiator]> = spin::Once::new();
/// The deck of the job that is being started. Only the JES3 task uses it.
static DECK: spin::Once<Buffer<[u8; DECK_TRACKS * RECORD]>> = spin::Once::new();
/// Held while a line is added. The new length is stored last, so there is nothing to repair.
static WRITING: SpinLock<()> = SpinLock::repaired_by(Level::TpNcb, (), |()| {});

/// Sets aside the initiators and their buffers. For IPL.
pub fn open() {
    let new = || Initiator {
        run: AtomicU64::new(0),
        job: AtomicU32::new(0),
        ending: AtomicU64::new(0),
        length: AtomicU64::new(0),
        // SAFETY: zeros are a valid array of bytes.
        output: unsafe { Buffer::zeroed() },
    };
    INITIATORS.call_once(|| storage::reserve(MAX_INITIATORS, new));
    // SAFETY: this too is an array of bytes.
    DECK.call_once(|| unsafe { Buffer::zeroed() });
}

/// The initiators that have a job.
fn busy() -> impl Iterator<Item = &'static Initiator> {
    INITIATORS.get().copied().unwrap_or_default().iter().filter(|it| !it.is_free())
}

impl Initiator {
    /// The initiator of the job that has this number here, if the job is from the spool.
    pub fn of(job: JobId) -> Option<&'static Self> {
        busy().find(|initiator| initiator.job() == job)
    }

    fn run(&self) -> u64 {
        self.run.load(Acquire)
    }

    fn is_free(&self) -> bool {
        self.run() == 0
    }

    fn free(&self) {
        self.run.store(0, Release);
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

    /// Starts the job of `entry`. `deck` is `None` if it was damaged. A job that cannot start ends
    /// at once, with a listing that says why.
    fn begin(&self, entry: &Entry, deck: Option<&[u8]>) {
        let id = JobId::next();
        self.job.store(id.0, Release);
        self.ending.store(0, Release);
        self.length.store(0, Release);
        self.run.store(entry.run(), Release);
        let unwatched = Progress::new();
        match deck.map(|deck| jobs::start(id, deck)) {
            Some(Ok(())) => {
                wto!(JobSent, "{} {} runs here, as {id}", JobId(entry.number), entry.name);
                return;
            }
            Some(Err(why)) => {
                self.add(unwatched.step(1), SYSTEM_MARK, &format_args!("it is refused: {why}"))
            }
            None => self.add(unwatched.step(1), SYSTEM_MARK, &"its deck in the spool is damaged"),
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
        let room = if mark == SYSTEM_MARK { RECORD } else { RECORD - SPARE_BYTES };

        let _writing = WRITING.obtain();
        let start = self.length();
        let end = start + line.len() + 1;
        if end > room {
            return false;
        }
        // SAFETY: `WRITING` keeps out the job's other tasks. The JES3 task reads the buffer only
        // once the job has ended, and no line is added after that.
        let place = unsafe { &mut self.output.get()[start..end] };
        place.fill(b'\n');
        place[..line.len()].copy_from_slice(line);
        // The line counts only now, when one instruction lengthens the output and does the step.
        step.swap(&self.length, start as u64, end as u64)
    }

    fn clear(&self) {
        self.length.store(0, Release);
    }

    fn end(&self, ending: Ending) {
        self.ending.store(ending.to_bits(), Release);
        round::request();
    }
}

/// For a JES3 task that has started again, perhaps while it was loading a job. It frees the
/// initiator of a job that never got a task, so that the next round starts that job afresh.
pub fn recover() {
    for initiator in busy() {
        if initiator.ending().is_some() {
            continue;
        }
        let is_abandoned = jobs::abandon(initiator.job());
        if is_abandoned && initiator.ending().is_none() {
            initiator.free();
        }
    }
}

/// For a round: marks as ended each job that has ended here, and adds its output to the write. It
/// passes over a run that the index no longer has on this system, `me`.
pub fn hand_in(index: &mut Index, me: usize, disk: &mut Disk) {
    for initiator in busy() {
        let Some(ending) = initiator.ending() else { continue };
        let is_its = |job: &&mut Entry| job.is_running_on(me) && job.run() == initiator.run();
        if let Some((slot, job)) = index.jobs.iter_mut().enumerate().find(|(_, job)| is_its(job)) {
            // SAFETY: the job has ended, so no more lines are added. Only the JES3 task, which this
            // is, gives the initiator another job.
            let output = unsafe { &initiator.output.get()[..initiator.length()] };
            disk.add(slot, Part::Output, output);
            job.end(ending, Extent::of(output));
        }
    }
}

/// After a round: cancels and starts jobs, so that this system runs just what the index says.
pub fn follow(index: &Index, me: usize, disk: &mut Disk) -> Result<(), Trouble> {
    for initiator in busy() {
        let entry = index.running_on(me).find(|(_, job)| job.run() == initiator.run());
        match (entry, initiator.ending()) {
            // It has ended, and the index has its output or no longer wants it.
            (None, Some(_)) => initiator.free(),
            (Some((_, job)), _) if !job.is_cancelled => {}
            // The operator has cancelled it, or this system was given up for dead and has lost it.
            _ => jobs::cancel(initiator.job().name(), u64::MAX),
        }
    }
    let (Some(initiators), Some(buffer)) = (INITIATORS.get(), DECK.get()) else { return Ok(()) };
    for (slot, job) in index.running_on(me) {
        let is_begun = busy().any(|it| it.run() == job.run());
        if !is_begun && let Some(free) = initiators.iter().find(|it| it.is_free()) {
            // SAFETY: only the JES3 task uses `DECK`, and `begin` has finished with the last deck.
            let deck = disk.read(slot, Part::Deck, job.deck, unsafe { buffer.get() })?;
            free.begin(job, deck);
        }
    }
    Ok(())
}
