//! Jobs' numbers, and what is remembered under a number once its job has gone.

use crate::table::{JOBS, Job};
use core::fmt;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use logic::line::Line;
use logic::name::Name;
use logic::ring::Ring;
use upper_logic::job::Ending;

/// The most that seven digits can show. The next number after it is 1.
const HIGHEST: u32 = 9_999_999;

/// A job's number. Shown as J0000012, it is the job's name for the dispatcher and the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(pub u32);

/// Counts the numbers that have been given out.
static LAST_ID: AtomicU32 = AtomicU32::new(0);
/// The last jobs to have ended. Each entry has a job's number and then its [`Ending`].
static ENDINGS: Ring<32> = Ring::new();

/// Makes jobs' numbers begin just after `last`. A system in a complex uses this to keep its own
/// numbers clear of those that the spool gives.
pub fn number_from(last: u32) {
    LAST_ID.store(last, Release);
}

impl JobId {
    /// Takes the next number that no job has.
    pub fn next() -> Self {
        // The numbers come round again, and a job may have had one all that time.
        loop {
            let id = Self(LAST_ID.fetch_add(1, AcqRel) % HIGHEST + 1);
            if id.job().is_none() {
                return id;
            }
        }
    }

    /// Lets the next job have this number, if no other has been taken since.
    pub(crate) fn give_back(self) {
        let _ = LAST_ID.compare_exchange(self.0, self.0 - 1, AcqRel, Acquire);
    }

    /// The number as a name of eight characters, such as J0000012.
    pub fn name(self) -> Name {
        let text = Line::format(format_args!("{self}"));
        Name::from_bits(text.as_bytes().iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    /// The job's entry in the table, if it has one now.
    pub(crate) fn job(self) -> Option<&'static Job> {
        JOBS.iter().find(|job| job.id() == self)
    }

    /// How the job ended, if it is among the last 32 that have.
    pub fn ending(self) -> Option<Ending> {
        let [_, ending, ..] = ENDINGS.view().since(0).find(|&[id, ..]| id == self.0.into())?;
        Ending::from_bits(ending)
    }

    /// Records how the job ended, for [`JobId::ending`].
    pub(crate) fn remember_ending(self, ending: Ending) {
        ENDINGS.view().push([self.0.into(), ending.to_bits(), 0, 0]);
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "J{:07}", self.0)
    }
}
