//! Making sure that a failed CPU stays dead, before anyone touches what it held.
//!
//! This is part of the monitor. One CPU fences at a time. If it dies too,
//! another takes its place and carries on from the victim's last step.

use super::capture::{self, Registers};
use super::{ALIVE, fault, monitor, quiesce, watch};
use crate::recovery::{self, Progress};
use crate::trace::{self, Event};
use crate::{console, wto_once};
use core::fmt;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use logic::cpus::{Cpu, CpuSet, MAX_CPUS, SharedCpuSet};
use zarch::sigp::StatusArea;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Its registers are sound, so its work is resumed.
    Stopped,
    CheckStop,
    /// The emulator cannot check-stop a CPU, so [`fault::check_stop`] stopped it.
    ModelledCheckStop,
    Gone,
    /// By the operator's FORCE.
    Removed,
    /// Stopped, but altered or restarted in the middle of its fence.
    Disturbed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detector {
    Sense,
    Alert,
    Operator,
}

/// How a CPU failed.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub cause: Cause,
    pub detector: Detector,
    pub noticed_by: Cpu,
}

/// What other CPUs know of a physical CPU: VS2's PCCA.
#[repr(C)]
struct Physical {
    status: StatusArea,
    fence: Progress,
    cause: AtomicU32,
    /// The detector and the CPU that first suspected it.
    noticed: AtomicU32,
}

// The steps of a fence:
/// Its cause is on record. A reset would wipe the evidence.
const CONDEMNED: u64 = 1;
/// Its registers are in `status`, if they can be had.
const CAPTURED: u64 = 2;
/// The operator has been told of its failure.
const ANNOUNCED: u64 = 3;
/// The operator has been told that its work is finished.
const RECOVERED: u64 = 4;

/// The name lets the host find the status that was stored for a failed CPU.
#[unsafe(export_name = "vs2mp_physical_cpus")]
static PHYSICAL: [Physical; MAX_CPUS] = [const {
    Physical {
        status: StatusArea::zeroed(),
        fence: Progress::new(),
        cause: AtomicU32::new(0),
        noticed: AtomicU32::new(0),
    }
}; _];

static SUSPECTS: SharedCpuSet = SharedCpuSet::new();
/// To be fenced even though they run.
static FORCED: SharedCpuSet = SharedCpuSet::new();
/// Zero, or the claim of the physical CPU that is fencing. The byte above that is the set
/// of failed fencers whose place it has taken, and which it has yet to fence.
static FENCER: AtomicU32 = AtomicU32::new(0);
const DISPLACED_SHIFT: u32 = 8;

pub(super) fn status_of(cpu: Cpu) -> &'static StatusArea {
    &PHYSICAL[cpu.index()].status
}

/// Why `cpu` is offline, if it failed.
pub fn failure(cpu: Cpu) -> Option<Failure> {
    let record = &PHYSICAL[cpu.index()];
    let noticed = record.noticed.load(Acquire);
    record.fence.step(CONDEMNED).is_done().then(|| Failure {
        cause: record.cause(),
        detector: [Detector::Sense, Detector::Alert, Detector::Operator][noticed as usize >> 8],
        noticed_by: Cpu::from_bits(noticed.into()),
    })
}

/// Clears the record of a CPU that is about to be started.
pub(super) fn forget(cpu: Cpu) {
    // It may have stopped as the fencer, on its way offline.
    let _ = FENCER.compare_exchange(monitor::claim_of(cpu), 0, AcqRel, Relaxed);
    FORCED.remove(cpu);
    SUSPECTS.remove(cpu);
    capture::release(cpu);
    PHYSICAL[cpu.index()].fence.reset();
}

pub(super) fn suspect(cpu: Cpu, detector: Detector) {
    if detector == Detector::Operator {
        FORCED.insert(cpu);
    }
    if !SUSPECTS.contains(cpu) && ALIVE.contains(cpu) {
        let noticed = (detector as u32) << 8 | u32::from(super::physical().address());
        PHYSICAL[cpu.index()].noticed.store(noticed, Release);
        SUSPECTS.insert(cpu);
    }
}

pub(super) fn is_suspect(cpu: Cpu) -> bool {
    SUSPECTS.contains(cpu)
}

pub(super) fn cancel_force(cpu: Cpu) {
    FORCED.remove(cpu);
}

#[inline]
pub(super) fn has_work() -> bool {
    !SUSPECTS.get().is_empty()
}

pub(super) fn fence_suspects(me: Cpu) {
    if !SUSPECTS.get().without(me).is_empty() {
        exclusively(me, || SUSPECTS.get().without(me).iter().for_each(examine));
    } else if SUSPECTS.contains(me) && ALIVE.get().len() == 1 {
        // The last CPU has nobody to clear it, or to remove it.
        forget(me);
    }
}

/// Runs `body` as the one fencer, unless a running CPU is that already.
pub(super) fn exclusively<T>(me: Cpu, body: impl FnOnce() -> T) -> Option<T> {
    let (mine, theirs) = (monitor::claim_of(me), FENCER.load(Acquire));
    let holder = Cpu::from_bits(theirs.into());
    let mut displaced = CpuSet((theirs >> DISPLACED_SHIFT) as u8).without(me);
    if theirs != 0 && holder != me && ALIVE.contains(holder) {
        confirmed_failure(holder)?;
        displaced = displaced.with(holder);
    }
    let taken_over = mine | u32::from(displaced.0) << DISPLACED_SHIFT;
    FENCER.compare_exchange(theirs, taken_over, AcqRel, Relaxed).ok()?;

    // They come first, because they must never carry on with the fences that they had begun.
    for cpu in displaced.and(ALIVE.get()).iter() {
        suspect(cpu, Detector::Sense);
        fence(cpu, confirmed_failure(cpu).unwrap_or(Cause::Stopped));
    }
    FENCER.compare_exchange(taken_over, mine, AcqRel, Relaxed).ok()?;
    let result = body();
    let _ = FENCER.compare_exchange(mine, 0, AcqRel, Relaxed);
    Some(result)
}

/// Hercules's `stopall` can catch a CPU in the middle of a sense. When started
/// again it believes that its peer is stopped, so one look is not enough.
fn confirmed_failure(cpu: Cpu) -> Option<Cause> {
    watch::failure_of(super::sense(cpu))?;
    watch::failure_of(super::sense(cpu))
}

fn examine(suspect: Cpu) {
    let cause = match failure(suspect) {
        _ if !ALIVE.contains(suspect) => None,
        Some(begun) => Some(begun.cause),
        None if FORCED.contains(suspect) => Some(Cause::Removed),
        None => confirmed_failure(suspect),
    };
    match cause {
        Some(Cause::Stopped) if quiesce::is_paused(suspect) && failure(suspect).is_none() => {
            quiesce::wake_if_over(suspect);
        }
        Some(cause) => fence(suspect, cause),
        None => {}
    }
    SUSPECTS.remove(suspect);
}

fn fence(victim: Cpu, cause: Cause) {
    let record = &PHYSICAL[victim.index()];
    let set_cause = |cause: Cause| record.cause.store(cause as u32, Release);

    if !record.fence.step(CONDEMNED).is_done() {
        trace::record(Event::Notice { victim });
        let modelled = cause == Cause::Stopped && fault::is_modelled(victim);
        set_cause(if modelled { Cause::ModelledCheckStop } else { cause });
        record.fence.step(CONDEMNED).mark_done();
    }
    if !record.fence.step(CAPTURED).is_done() {
        set_cause(save_registers(victim, record.cause()));
        record.fence.step(CAPTURED).mark_done();
    }
    capture::reset(victim);

    quiesce::forget(victim);
    if monitor::has_retired(victim) {
        // It has no orphan to tidy up after its monitor.
        console::recover(victim);
    }
    let announced = record.fence.step(ANNOUNCED);
    if let Some(failure) = failure(victim)
        && !announced.is_done()
    {
        wto_once!(announced, CpuFailed, "{victim} {failure}");
        recovery::log_cpu_failure(victim, failure.cause.name());
    }
    trace::record(Event::Fence { victim });
    monitor::record_orphans(victim, record.cause() == Cause::Stopped);
    ALIVE.remove(victim);
}

/// Stores the victim's status, and returns its cause of failure as that is now known.
fn save_registers(victim: Cpu, cause: Cause) -> Cause {
    let area = status_of(victim);
    if cause == Cause::Stopped {
        return match capture::detain(victim, area) {
            Registers::Sound => Cause::Stopped,
            Registers::Spoilt => Cause::Disturbed,
            Registers::Gone => Cause::Gone,
        };
    }
    // Its work will not be resumed, so the status is only for whoever reads a dump.
    if matches!(cause, Cause::CheckStop | Cause::ModelledCheckStop) {
        capture::end_check_stop(victim);
    }
    capture::store_status(victim, area).map_or(Cause::Gone, |_| cause)
}

pub(super) fn announce_recovery(victim: Cpu) {
    let (me, online) = (super::physical(), ALIVE.get());
    wto_once!(
        PHYSICAL[victim.index()].fence.step(RECOVERED),
        Recovered,
        "recovery is complete: {me} has finished the work of {victim}; online: {online}"
    );
}

impl Physical {
    fn cause(&self) -> Cause {
        use Cause::*;
        [Stopped, CheckStop, ModelledCheckStop, Gone, Removed, Disturbed]
            [self.cause.load(Acquire) as usize]
    }
}

impl Cause {
    const fn name(self) -> &'static str {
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
