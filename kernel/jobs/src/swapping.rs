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
/// The longest that a page fault is held up.
const LONGEST_WAIT: u64 = 100_000 * MICROSECOND;
/// How often a task that is held up looks whether its job's turn has come.
const NAP: u64 = 5000 * MICROSECOND;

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
        task.nap(NAP)?;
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
    let priority = job.claim.priority();
    if theirs.priority() < priority {
        return false;
    }
    if now < theirs.turn_began.load(Relaxed) + TURN {
        return !theirs.is_quiet(now) || wants_a_cpu(other);
    }
    let queued = theirs.queued.load(Relaxed);
    let is_ahead = queued < job.claim.queued.load(Relaxed) || theirs.priority() > priority;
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
