//! The record of errors, which D ERRORS shows.

use super::{Abend, Error, unit_name};
use crate::trace::{self, Event};
use crate::{clock, cpu, wto};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use logic::cpus::Cpu;
use logic::name::Name;
use logic::ring::Ring;
use logic::tod::TimeOfDay;
use zarch::psw::{Mask, Psw};

static LOG: Ring<32> = Ring::new();
static ABENDS: AtomicU64 = AtomicU64::new(0);

/// In place of an abend code: the record is of a CPU's failure.
const CPU_FAILURE: Abend = Abend(0);
/// In place of a routine's name.
const NOBODY: Name = Name::from_bits(0);

fn push(error: &Error, subject: Name, routine: Name) {
    let cpus = u64::from(error.cpu.address()) << 8 | u64::from(cpu::physical().address());
    let facts = error.psw.address << 32 | u64::from(error.code.0) << 16 | cpus;
    LOG.view().push([clock::hardware(), facts, subject.to_bits(), routine.to_bits()]);
}

/// How many abends there have been, recovered or not.
pub fn abend_count() -> u64 {
    ABENDS.load(Relaxed)
}

pub fn log_retry(error: &Error, routine: Name) {
    ABENDS.fetch_add(1, Relaxed);
    trace::record(Event::Retry { routine });
    push(error, unit_name(), routine);
    wto!(Abend, "{}: {error}; routine {routine} retries", unit_name());
}

pub fn log_end(error: &Error) {
    ABENDS.fetch_add(1, Relaxed);
    push(error, unit_name(), NOBODY);
    wto!(Abend, "{}: {error}; ended", unit_name());
}

pub fn log_cpu_failure(victim: Cpu, cause: &str) {
    push(&Error { code: CPU_FAILURE, cpu: victim, psw: Psw::ZERO }, Name::new(cause), NOBODY);
}

pub fn display() {
    let (total, abends) = (LOG.view().count(), abend_count());
    wto!(Errors, "errors since IPL: {total}, of which abends: {abends}");
    for [time, facts, subject, routine] in LOG.view().since(0) {
        let (time, subject, routine) =
            (TimeOfDay(time), Name::from_bits(subject), Name::from_bits(routine));
        let (cpu, by) = (Cpu::from_bits(facts >> 8), Cpu::from_bits(facts));
        let psw = Psw::new(Mask::empty(), (facts >> 32) as usize);
        let error = Error { code: Abend((facts >> 16) as u16), cpu, psw };
        match (error.code, routine) {
            (CPU_FAILURE, _) => wto!(Errors, "{time} {cpu} failed ({subject}); fenced by {by}"),
            (_, NOBODY) => wto!(Errors, "{time} {subject}: {error}; ended on {by}"),
            _ => wto!(Errors, "{time} {subject}: {error}; retried by {routine} on {by}"),
        }
    }
}
