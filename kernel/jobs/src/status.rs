//! What the operator is shown of the jobs, and their part of the VERIFY command.

use crate::table::{self, JOBS, TICKS_PER_SECOND};
use crate::{question, requests, resources};
use core::sync::atomic::Ordering::Acquire;
use logic::line::Line;
use supervisor::signal::ANSWER_TIME;
use supervisor::{dispatch, wto};

/// How many jobs are being loaded or are running.
pub fn count() -> usize {
    JOBS.iter().filter(|job| !job.is_free() && !job.has_ended()).count()
}

/// The jobs' part of D A (display active): each job's CPU time, and who waits for what.
pub fn display() {
    for job in table::running() {
        let ticks = job.ticks.load(Acquire);
        let seconds = ticks / TICKS_PER_SECOND;
        let hundredths = ticks % TICKS_PER_SECOND;
        let question = if question::is_open(job) {
            Line::format(format_args!("; it awaits R {},text", job.index()))
        } else {
            Line::EMPTY
        };
        let rollbacks = match job.checkpoints.rollbacks.last() {
            0 => Line::EMPTY,
            count => Line::format(format_args!("; rollbacks: {count}")),
        };
        wto!(Active, "{job} has used {seconds}.{hundredths:02} s of CPU time{rollbacks}{question}");
    }
    resources::display();
}

/// Checks that each job which is ending does end, and that storage and resources belong to jobs
/// that exist. The error says what is wrong.
pub fn verify() -> Result<(), &'static str> {
    for job in table::running() {
        let id = job.id();
        let is_ending = || job.id() == id && job.ending().is_some() && !job.has_ended();
        if !dispatch::wait_until(ANSWER_TIME, || !is_ending()) {
            return Err("a job is ending, but does not end; D A shows what its tasks are doing");
        }
    }
    paging::verify(|index| !JOBS[index].is_free())?;
    requests::verify()
}
