//! Load control: when jobs need more frames than there are, they take turns to have them.
//!
//! If all ran at once, each would steal the others' pages before they had been used, and the
//! machine would do nothing but page. That is *thrashing*. VS2's remedy was *swapping*: it took
//! whole jobs out of storage for a while. Here a job is *swapped in* for a turn, during which its
//! page faults are served at once. A job that is not must wait before each page is read for it. So
//! its pages go unused, and the pager gives their frames to the jobs that are swapped in.
//!
//! That wait has a limit, so nothing here can keep a job from its end. Nor is there a lock: at
//! worst, two jobs are swapped in where one should be. That also happens when jobs grow during their
//! turns. So one that goes on having faults looks again, and gives way to those that came in before it.
//!
//! A job keeps its tables and its tasks' stacks while it waits for its turn. So one that does not
//! fit in the rest of storage still pages heavily.

use crate::table::{self, Job};
use crate::task::{Stop, UserTask};
use core::sync::atomic::Ordering::Relaxed;
use logic::dispatch::State;
use logic::tod::MICROSECOND;
use supervisor::{clock, dispatch};

/// How long a job stays swapped in.
const TURN: u64 = 1_000_000 * MICROSECOND;
/// How often a job that is swapped in, and has page faults, looks whether it still fits.
const RECOUNT: u64 = 40_000 * MICROSECOND;
/// The longest that a page fault is held up.
const LONGEST_WAIT: u64 = 100_000 * MICROSECOND;
/// How often a task that is held up looks whether its job's turn has come.
const NAP: u64 = 5000 * MICROSECOND;
/// The earliest time at which a job can have joined the queue.
const LONG_AGO: u64 = 1;

/// Holds up a task that needs a page from the paging volume, until its job is swapped in or it has
/// waited long enough.
pub(crate) fn await_turn(task: &UserTask) -> Result<(), Stop> {
    let claim = &task.job.claim;
    let give_up = clock::steady() + LONGEST_WAIT;
    loop {
        let now = clock::steady();
        let was_quiet = claim.is_quiet(now);
        claim.last_fault.store(now, Relaxed);
        if is_swapped_in(task.job, now) {
            if now < claim.counted.load(Relaxed) + RECOUNT {
                return Ok(());
            }
            // The time goes first, so that the job's other tasks do not all count too.
            claim.counted.store(now, Relaxed);
            if table::running().count() == 1 {
                return Ok(());
            }
            count_frames(task.job);
            if fits(task.job, now) {
                return Ok(());
            }
            // It has not had its turn, so it goes to the front of the queue.
            claim.queued.store(LONG_AGO, Relaxed);
            claim.turn_began.store(0, Relaxed);
        } else if claim.queued.load(Relaxed) == 0 || was_quiet {
            count_frames(task.job);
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
        task.nap(NAP)?;
    }
}

fn is_swapped_in(job: &Job, now: u64) -> bool {
    now < job.claim.turn_began.load(Relaxed) + TURN
}

fn count_frames(job: &Job) {
    job.claim.frames.store(job.space().pages_touched(), Relaxed);
}

/// Whether there are frames enough for `job`, and for all the jobs that come before it.
fn fits(job: &Job, now: u64) -> bool {
    let frames = paging::paging().frames;
    // No job counts for all of them, so that a small one can be swapped in beside a giant.
    let share_of = |job: &Job| job.claim.frames.load(Relaxed).min(frames - frames / 8);
    let before = table::running().filter(|other| comes_before(other, job, now));
    before.map(share_of).sum::<usize>() + share_of(job) <= frames
}

/// Whether `other` has a better claim than `job`. One of lower priority never has.
fn comes_before(other: &Job, job: &Job, now: u64) -> bool {
    let (theirs, ours) = (&other.claim, &job.claim);
    if theirs.priority() < ours.priority() {
        return false;
    }
    let is_higher = theirs.priority() > ours.priority();
    if is_swapped_in(other, now) {
        let came_first = theirs.turn_began.load(Relaxed) < ours.turn_began.load(Relaxed);
        let is_ahead = !is_swapped_in(job, now) || came_first || is_higher;
        return is_ahead && (!theirs.is_quiet(now) || wants_a_cpu(other));
    }
    let queued = theirs.queued.load(Relaxed);
    let is_ahead = queued < ours.queued.load(Relaxed) || is_higher;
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
