//! Load control: when jobs need more frames than there are, they take turns to have them.
//!
//! If all ran at once, each would steal the others' pages before they had been used, and the
//! machine would do nothing but page. That is *thrashing*. VS2's remedy was *swapping*: it took
//! whole jobs out of storage for a while. Here a job is *swapped in* for a turn, during which its
//! page faults are served at once. A job that is not must wait before each page is read for it. So
//! its pages go unused, and the pager gives their frames to the jobs that are swapped in.
//!
//! That wait has a limit, so nothing here can keep a job from its end. Nor is there a lock: at
//! worst, two jobs are swapped in where one should be.

use crate::table::{self, Job};
use crate::task::{Stop, UserTask};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use core::time::Duration;
use logic::dispatch::State;
use logic::tod::MICROSECOND;
use supervisor::{clock, dispatch};

/// How long a job stays swapped in.
const TURN: u64 = 1_000_000 * MICROSECOND;
/// The longest that a page fault is held up.
const LONGEST_WAIT: u64 = 100_000 * MICROSECOND;
/// A job that has had no page fault for so long loses its place in the queue. Nor does it keep
/// others out during its turn, unless it is running.
const QUIET: u64 = 30_000 * MICROSECOND;
/// How often a task that is held up looks whether its job's turn has come.
const NAP: Duration = Duration::from_millis(5);

/// A job's claim on the frames. Its times are steady ones, and zero is long ago.
pub(crate) struct Claim {
    priority: AtomicU8,
    /// How many frames it would fill, as of when it last joined the queue.
    frames: AtomicUsize,
    /// When it joined the queue, or zero if it is not in it.
    queued: AtomicU64,
    turn_began: AtomicU64,
    /// When one of its tasks last wanted a page to be read.
    last_fault: AtomicU64,
}

impl Claim {
    pub const fn new() -> Self {
        Self {
            priority: AtomicU8::new(0),
            frames: AtomicUsize::new(0),
            queued: AtomicU64::new(0),
            turn_began: AtomicU64::new(0),
            last_fault: AtomicU64::new(0),
        }
    }

    /// Makes it that of a new job.
    pub fn reset(&self, priority: u8) {
        self.priority.store(priority, Relaxed);
        self.queued.store(0, Relaxed);
        self.turn_began.store(0, Relaxed);
    }

    /// The priority on its job's JOB card.
    pub fn priority(&self) -> u8 {
        self.priority.load(Relaxed)
    }

    fn is_quiet(&self, now: u64) -> bool {
        now > self.last_fault.load(Relaxed) + QUIET
    }
}

/// Holds up a task that needs a page from the paging volume, until its job is swapped in or it has
/// waited long enough.
pub(crate) fn await_turn(task: &UserTask) -> Result<(), Stop> {
    let claim = &task.job.claim;
    let give_up = clock::steady() + LONGEST_WAIT;
    loop {
        let now = clock::steady();
        let was_quiet = claim.is_quiet(now);
        claim.last_fault.store(now, Relaxed);
        if now < claim.turn_began.load(Relaxed) + TURN {
            return Ok(());
        }
        if claim.queued.load(Relaxed) == 0 || was_quiet {
            claim.frames.store(task.job.space().pages_touched(), Relaxed);
            claim.queued.store(now, Relaxed);
        }
        if fits(task.job, now) {
            claim.turn_began.store(now, Relaxed);
            claim.queued.store(0, Relaxed);
            return Ok(());
        }
        if now >= give_up {
            return Ok(());
        }
        task.may_go_on()?;
        dispatch::sleep(NAP);
    }
}

/// Whether there are frames enough for `job`, and for all the jobs that come before it.
fn fits(job: &Job, now: u64) -> bool {
    let frames = paging::paging().frames;
    // No job counts for all of them, so that a small one can be swapped in beside a giant.
    let share_of = |job: &Job| job.claim.frames.load(Relaxed).min(frames - frames / 8);
    let before = table::running().filter(|other| comes_before(other, job, now));
    before.map(share_of).sum::<usize>() + share_of(job) <= frames
}

/// Whether `other` has a better claim than `job`, which is in the queue. One of lower priority never has.
fn comes_before(other: &Job, job: &Job, now: u64) -> bool {
    let theirs = &other.claim;
    let priority = job.claim.priority.load(Relaxed);
    if theirs.priority.load(Relaxed) < priority {
        return false;
    }
    if now < theirs.turn_began.load(Relaxed) + TURN {
        return !theirs.is_quiet(now) || wants_a_cpu(other);
    }
    let queued = theirs.queued.load(Relaxed);
    let is_ahead =
        queued < job.claim.queued.load(Relaxed) || theirs.priority.load(Relaxed) > priority;
    queued != 0 && !theirs.is_quiet(now) && is_ahead
}

fn wants_a_cpu(job: &Job) -> bool {
    let name = job.id().name();
    let mut is_any_busy = false;
    dispatch::visit_units(&mut |queues, id| {
        let is_busy = matches!(queues.unit(id).state(), State::Ready | State::Running(_));
        is_any_busy |= is_busy && queues.belongs_to(id, name);
    });
    is_any_busy
}
