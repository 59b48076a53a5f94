//! The record of a physical CPU's failure: how it failed, who noticed, and how far its fence has got.
//!
//! It is all in storage, so that one survivor can carry on where another has died.

use crate::recovery::{Progress, Step};
use core::cell::UnsafeCell;
use core::fmt;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::cpus::{Cpu, MAX_CPUS};
use zarch::float;
use zarch::sigp::StatusArea;

/// What was wrong with a CPU. Only after `Stopped` is its work resumed; otherwise that work abends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It was stopped, and its registers are sound.
    Stopped,
    /// The hardware found itself damaged, and stopped for good.
    CheckStop,
    /// The emulator cannot check-stop a CPU, so [`super::fault::check_stop`] stopped it.
    ModelledCheckStop,
    /// It is no longer in the machine's configuration.
    Gone,
    /// It was running, and the operator has removed it with FORCE.
    Removed,
    /// It was stopped, but its registers cannot be used: it was in a disabled wait, or was altered
    /// or restarted during its fence.
    Disturbed,
}

/// What first drew attention to a failed CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detector {
    /// Its heartbeat stood still, and a peer sensed it.
    Sense,
    /// The hardware gave a malfunction alert.
    Alert,
    /// The operator ordered its removal.
    Operator,
}

/// How a CPU failed.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    /// What was wrong with it.
    pub cause: Cause,
    /// What drew attention to it.
    pub detector: Detector,
    /// The physical CPU that first suspected it.
    pub noticed_by: Cpu,
}

/// The stages of a fence, in order.
#[derive(Clone, Copy)]
pub(super) enum Stage {
    /// The cause is on record. It must be, before a reset wipes the evidence.
    Condemned = 1,
    /// The registers are in the record, if they could be had.
    Captured,
    /// The operator has been told of the failure.
    Announced,
    /// The operator has been told that the CPU's work is finished.
    Recovered,
}

/// What other CPUs know of a physical CPU. VS2's is the physical configuration communication area (PCCA).
#[repr(C)]
pub(super) struct Record {
    /// Its PSW and registers, as SIGP stored them.
    pub status: StatusArea,
    /// Its floating-point, vector and access registers, as it stored them when it was detained.
    pub float: UnsafeCell<float::Registers>,
    stages: Progress,
    cause: AtomicU32,
    suspicion: AtomicU32,
}

// SAFETY: the one fencer writes the cell, before the CPU's work is an orphan. It is read only after.
unsafe impl Sync for Record {}

/// Who suspected a CPU, and why. It is kept as one word, so that two CPUs that
/// both notice the failure cannot each store half.
#[derive(Clone, Copy)]
pub(super) struct Suspicion {
    pub detector: Detector,
    pub noticed_by: Cpu,
}

/// It has a fixed name so that the host can find the status that was stored for a failed CPU.
#[unsafe(export_name = "vs2mp_physical_cpus")]
static RECORDS: [Record; MAX_CPUS] = [const {
    Record {
        status: StatusArea::zeroed(),
        float: UnsafeCell::new(float::Registers::ZERO),
        stages: Progress::new(),
        cause: AtomicU32::new(0),
        suspicion: AtomicU32::new(0),
    }
}; _];

/// Why `cpu` is offline, if it failed.
pub fn failure(cpu: Cpu) -> Option<Failure> {
    let record = Record::of(cpu);
    let Suspicion { detector, noticed_by } = Suspicion::from_word(record.suspicion.load(Acquire));
    if !record.step(Stage::Condemned).is_done() {
        return None;
    }
    Some(Failure { cause: record.cause(), detector, noticed_by })
}

impl Record {
    pub fn of(cpu: Cpu) -> &'static Self {
        &RECORDS[cpu.index()]
    }

    /// The step of reaching `stage`.
    pub fn step(&self, stage: Stage) -> Step<'_> {
        self.stages.step(stage as u64)
    }

    /// Makes it the record of a CPU that has not failed.
    pub fn clear(&self) {
        self.stages.reset();
    }

    pub fn cause(&self) -> Cause {
        use Cause::*;
        [Stopped, CheckStop, ModelledCheckStop, Gone, Removed, Disturbed]
            [self.cause.load(Acquire) as usize]
    }

    pub fn set_cause(&self, cause: Cause) {
        self.cause.store(cause as u32, Release);
    }

    pub fn set_suspicion(&self, suspicion: Suspicion) {
        self.suspicion.store(suspicion.to_word(), Release);
    }
}

impl Suspicion {
    fn to_word(self) -> u32 {
        u32::from_be_bytes([0, 0, self.detector as u8, self.noticed_by.address() as u8])
    }

    fn from_word(word: u32) -> Self {
        let [_, _, detector, cpu] = word.to_be_bytes();
        let detectors = [Detector::Sense, Detector::Alert, Detector::Operator];
        Self { detector: detectors[usize::from(detector)], noticed_by: Cpu::from_bits(cpu.into()) }
    }
}

impl Cause {
    /// A word of at most eight letters, for D ERRORS.
    pub(super) const fn name(self) -> &'static str {
        match self {
            Self::Stopped => "STOPPED",
            Self::CheckStop => "CHKSTOP",
            Self::ModelledCheckStop => "MODELLED",
            Self::Gone => "GONE",
            Self::Removed => "FORCED",
            Self::Disturbed => "ALTERED",
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.cause {
            Cause::Stopped => "is stopped",
            Cause::CheckStop => "is check-stopped",
            Cause::ModelledCheckStop => {
                "is check-stopped (modelled: this emulator can only stop it, by SIGP)"
            }
            Cause::Gone => "is gone from the configuration",
            Cause::Removed => "is removed",
            Cause::Disturbed => "is stopped, with registers that cannot be trusted",
        })?;
        match self.detector {
            Detector::Sense => write!(f, "; {} found it by SIGP sense", self.noticed_by),
            Detector::Alert => write!(f, "; {} had a malfunction alert", self.noticed_by),
            Detector::Operator => write!(f, " by the operator's order"),
        }
    }
}
