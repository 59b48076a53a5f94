//! The operator's CANCEL command.
//!
//! A command is carried out again if its CPU dies, and by then a new job may have the same name.
//! So the command first notes the [`newest_serial`], and spares any job that started after that.

use crate::JobId;
use crate::table::{self, Job};
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::abend::Abend;
use logic::name::Name;
use supervisor::dispatch;
use supervisor::signal::ANSWER_TIME;
use upper_logic::job::Ending;

/// The running jobs that have that name or number, and a serial of at most `newest`.
fn named(name: Name, newest: u64) -> impl Iterator<Item = (&'static Job, JobId)> {
    // The number is read first, so that it is not that of a later job in the same entry.
    let numbered = table::running().map(|job| (job, job.id()));
    numbered.filter(move |(job, _)| job.is_named(name) && job.serial.load(Acquire) <= newest)
}

/// The serial of the newest job that has that name or number, or zero if there is none.
/// Serials give the order in which jobs have started.
pub fn newest_serial(name: Name) -> u64 {
    named(name, u64::MAX).map(|(job, _)| job.serial.load(Acquire)).max().unwrap_or(0)
}

/// Ends with abend 222 each job that has that name or number, and a serial of at most `newest`.
/// It does not wait for them to go.
pub fn cancel(name: Name, newest: u64) {
    for (job, id) in named(name, newest) {
        job.cancelled.store(id.0, Release);
        job.end(id, Ending::Abended(Abend::CANCELLED));
    }
}

/// As [`cancel`], and then waits. Returns false if some job has not ended in good time.
pub fn cancel_and_wait(name: Name, newest: u64) -> bool {
    cancel(name, newest);
    dispatch::wait_until(ANSWER_TIME, || named(name, newest).next().is_none())
}
