//! The record of errors, which D ERRORS shows.

use super::{Abend, Error, unit_name};
use crate::trace::{self, Event};
use crate::{clock, cpu, dispatch, wto};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use logic::cpus::Cpu;
use logic::name::Name;
use logic::ring::Ring;
use logic::tod::TimeOfDay;
use zarch::psw::{Mask, Psw};

/// The newest records. A ring needs no lock, which matters, as the error may have been in one.
static LOG: Ring<32> = Ring::new();
static ABENDS: AtomicU64 = AtomicU64::new(0);

/// In place of an abend code: the record is of a CPU's failure.
const CPU_FAILURE: Abend = Abend(0);
/// In place of a routine's name: none has retried.
const NOBODY: Name = Name::from_bits(0);

/// One error, and what became of it.
struct Record {
    time: u64,
    error: Error,
    /// The physical CPU that dealt with it.
    handled_by: Cpu,
    /// The unit that it struck, or the cause of a CPU's failure.
    subject: Name,
    retried_by: Name,
}

impl Record {
    fn log(error: Error, subject: Name, retried_by: Name) {
        let handled_by = cpu::physical();
        let record = Self { time: clock::hardware(), error, handled_by, subject, retried_by };
        LOG.view().push(record.to_words());
    }

    /// A ring's slot has four doublewords, so the PSW's address, the code and both CPUs share one.
    fn to_words(&self) -> [u64; 4] {
        let facts = self.error.psw.address << 32
            | u64::from(self.error.code.0) << 16
            | u64::from(self.error.cpu.address()) << 8
            | u64::from(self.handled_by.address());
        [self.time, facts, self.subject.to_bits(), self.retried_by.to_bits()]
    }

    fn from_words([time, facts, subject, retried_by]: [u64; 4]) -> Self {
        let error = Error {
            psw: Psw::new(Mask::empty(), (facts >> 32) as usize),
            code: Abend((facts >> 16) as u16),
            cpu: Cpu::from_bits(facts >> 8),
        };
        Self {
            time,
            error,
            handled_by: Cpu::from_bits(facts),
            subject: Name::from_bits(subject),
            retried_by: Name::from_bits(retried_by),
        }
    }
}

/// How many abends there have been, recovered or not.
pub fn abend_count() -> u64 {
    ABENDS.load(Relaxed)
}

/// Records and announces an error of the current unit, from which `routine` retries.
pub fn log_retry(error: &Error, routine: Name) {
    ABENDS.fetch_add(1, Relaxed);
    trace::record(Event::Retry { routine });
    Record::log(*error, unit_name(), routine);
    if dispatch::runs_a_program() && routine == unit_name() {
        // Only its kernel code starts again. What becomes of the program is for its job to say.
        wto!(Abend, "{routine}: {error}; its registers are lost");
    } else {
        wto!(Abend, "{}: {error}; routine {routine} retries", unit_name());
    }
}

/// Records and announces an error that ends the current unit.
pub fn log_end(error: &Error) {
    ABENDS.fetch_add(1, Relaxed);
    Record::log(*error, unit_name(), NOBODY);
    wto!(Abend, "{}: {error}; ended", unit_name());
}

/// Records the failure of a physical CPU.
pub fn log_cpu_failure(victim: Cpu, cause: &str) {
    let error = Error { code: CPU_FAILURE, cpu: victim, psw: Psw::ZERO };
    Record::log(error, Name::new(cause), NOBODY);
}

/// D ERRORS.
pub fn display() {
    let total = LOG.view().count();
    wto!(Errors, "errors since IPL: {total}, of which abends: {}", abend_count());
    for words in LOG.view().since(0) {
        let Record { time, error, handled_by: by, subject, retried_by } = Record::from_words(words);
        let time = TimeOfDay(time);
        if error.code == CPU_FAILURE {
            wto!(Errors, "{time} {} failed ({subject}); fenced by {by}", error.cpu);
        } else if retried_by == NOBODY {
            wto!(Errors, "{time} {subject}: {error}; ended on {by}");
        } else {
            wto!(Errors, "{time} {subject}: {error}; retried by {retried_by} on {by}");
        }
    }
}
