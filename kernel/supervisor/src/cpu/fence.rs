//! Fencing: making sure that a failed CPU stays dead, before anyone touches what it held.
//!
//! A stopped CPU can be started again at any moment. If a survivor had taken over its lock by then,
//! two CPUs would hold that lock. So the failed CPU, the *victim*, has its registers saved and is
//! reset, before its work is touched: see [`fence`].
//!
//! This runs in the monitor. One CPU fences at a time, the *fencer*. If it dies too, another
//! takes its place, and carries on from the last stage in the victim's [`Record`].

use super::capture::{self, Registers};
use super::record::{Cause, Detector, Record, Stage, Suspicion, failure};
use super::{ALIVE, fault, monitor, quiesce, watch};
use crate::trace::{self, Event};
use crate::{message_queue, recovery, wto_once};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use logic::cpus::{Cpu, CpuSet, SharedCpuSet};

/// The CPUs that have been found not running, and that the fencer has yet to examine.
static SUSPECTS: SharedCpuSet = SharedCpuSet::new();
/// The CPUs that the operator wants fenced even though they run.
static FORCED: SharedCpuSet = SharedCpuSet::new();
/// [`NO_FENCER`], or the [`Fencer`] as a word.
static FENCER: AtomicU32 = AtomicU32::new(NO_FENCER);
const NO_FENCER: u32 = 0;

/// Who has the right to fence. It is kept as one word, so that one swap both
/// takes a dead fencer's place and notes that the dead one must be fenced.
#[derive(Clone, Copy)]
struct Fencer {
    cpu: Cpu,
    /// The failed fencers whose place it has taken, and which it has yet to fence.
    displaced: CpuSet,
}

impl Fencer {
    fn only(cpu: Cpu) -> Self {
        Self { cpu, displaced: CpuSet::NONE }
    }

    /// The last byte names the fencer, and the one before it has the displaced.
    fn to_word(self) -> u32 {
        u32::from(self.displaced.0) << 8 | monitor::claim_of(self.cpu)
    }

    fn from_word(word: u32) -> Option<Self> {
        let displaced = CpuSet((word >> 8) as u8);
        (word != NO_FENCER).then(|| Self { cpu: Cpu::from_bits(word.into()), displaced })
    }
}

/// Asks for `cpu` to be examined, by the next CPU that enters its monitor.
pub(super) fn suspect(cpu: Cpu, detector: Detector) {
    if detector == Detector::Operator {
        FORCED.insert(cpu);
    }
    if !SUSPECTS.contains(cpu) && ALIVE.contains(cpu) {
        Record::of(cpu).set_suspicion(Suspicion { detector, noticed_by: super::physical() });
        SUSPECTS.insert(cpu);
    }
}

/// Whether `cpu` has been found not running, and has yet to be examined.
pub(crate) fn is_suspect(cpu: Cpu) -> bool {
    SUSPECTS.contains(cpu)
}

#[inline]
pub(super) fn has_suspects() -> bool {
    !SUSPECTS.get().is_empty()
}

/// Asks the other CPUs to fence `cpu`. That is the first step of FORCE. It needs no task and no
/// lock, so the console can do it while the master task is stuck.
pub(crate) fn order_removal(cpu: Cpu) {
    if ALIVE.contains(cpu) && ALIVE.get().len() > 1 {
        suspect(cpu, Detector::Operator);
    }
}

/// Withdraws the operator's order to remove `cpu`.
pub(crate) fn cancel_force(cpu: Cpu) {
    FORCED.remove(cpu);
}

/// Forgets that `cpu` has failed, as it is about to be started.
pub(crate) fn clear_record(cpu: Cpu) {
    // A CPU that goes offline does so as the fencer, and may have been stopped as that.
    give_up_fencing(cpu);
    FORCED.remove(cpu);
    SUSPECTS.remove(cpu);
    capture::release(cpu);
    Record::of(cpu).clear();
}

/// Examines each suspect, and fences those that have really failed. `me` is this physical CPU.
pub(super) fn fence_suspects(me: Cpu) {
    if !SUSPECTS.get().without(me).is_empty() {
        exclusively(me, || {
            for suspect in SUSPECTS.get().without(me).iter() {
                examine(suspect);
            }
        });
    } else if SUSPECTS.contains(me) && ALIVE.get().len() == 1 {
        // No CPU examines itself, and the last one has no peer to do it.
        clear_record(me);
    }
}

/// Runs `body` as the one fencer. Gives `None`, without waiting, if a running CPU is that already.
///
/// This cannot be a SETLOCK lock: to free a dead CPU's lock, somebody must first fence that CPU.
pub(super) fn exclusively<T>(me: Cpu, body: impl FnOnce() -> T) -> Option<T> {
    let found = FENCER.load(Acquire);
    let mut displaced = CpuSet::NONE;
    if let Some(other) = Fencer::from_word(found) {
        displaced = other.displaced.without(me);
        if other.cpu != me && ALIVE.contains(other.cpu) {
            // It keeps its place unless the hardware says that it has failed.
            confirmed_failure(other.cpu)?;
            displaced = displaced.with(other.cpu);
        }
    }
    let taken_over = Fencer { cpu: me, displaced }.to_word();
    FENCER.compare_exchange(found, taken_over, AcqRel, Relaxed).ok()?;

    // The displaced come first, and are fenced even if they have been started again.
    // They must never carry on with the fences that they had begun.
    for cpu in displaced.and(ALIVE.get()).iter() {
        suspect(cpu, Detector::Sense);
        fence(cpu, confirmed_failure(cpu).unwrap_or(Cause::Stopped));
    }
    FENCER.compare_exchange(taken_over, Fencer::only(me).to_word(), AcqRel, Relaxed).ok()?;

    let result = body();
    give_up_fencing(me);
    Some(result)
}

/// Leaves the fencer's place free, if `cpu` has it.
fn give_up_fencing(cpu: Cpu) {
    let _ = FENCER.compare_exchange(Fencer::only(cpu).to_word(), NO_FENCER, AcqRel, Relaxed);
}

/// What is wrong with `cpu`, if two senses in a row find something wrong.
///
/// One is not enough. Hercules's `stopall` can catch this CPU in the middle of a
/// sense, and when all are started again, that sense still says that the peer is stopped.
fn confirmed_failure(cpu: Cpu) -> Option<Cause> {
    watch::failure_of(super::sense(cpu))?;
    watch::failure_of(super::sense(cpu))
}

/// Fences `suspect` if it has failed, and in any case ends the suspicion.
fn examine(suspect: Cpu) {
    let cause = match failure(suspect) {
        // It has been fenced already, or has left in good order.
        _ if !ALIVE.contains(suspect) => None,
        // An earlier fencer has begun, and a fence that is begun is finished.
        Some(begun) => Some(begun.cause),
        None if FORCED.contains(suspect) => Some(Cause::Removed),
        None => confirmed_failure(suspect),
    };
    match cause {
        // A CPU in a QUIESCE looks stopped, but has not failed.
        Some(Cause::Stopped) if quiesce::is_paused(suspect) && failure(suspect).is_none() => {
            quiesce::wake_if_over(suspect);
        }
        Some(cause) => fence(suspect, cause),
        None => {}
    }
    SUSPECTS.remove(suspect);
}

/// Takes `victim` out of the system for good, and leaves its logical CPU an orphan.
///
/// The fencer may die anywhere in here. Each step is then either passed over or safely repeated.
fn fence(victim: Cpu, cause: Cause) {
    let record = Record::of(victim);

    // 1. Write down what is wrong, while the hardware still shows it.
    if !record.step(Stage::Condemned).is_done() {
        trace::record(Event::Notice { victim });
        let is_modelled = cause == Cause::Stopped && fault::is_modelled(victim);
        record.set_cause(if is_modelled { Cause::ModelledCheckStop } else { cause });
        record.step(Stage::Condemned).mark_done();
    }

    // 2. Get its registers, before the reset destroys them.
    if !record.step(Stage::Captured).is_done() {
        record.set_cause(save_registers(victim, record.cause()));
        record.step(Stage::Captured).mark_done();
    }

    // 3. Reset it. Now even the operator cannot bring it back to its work.
    capture::reset(victim);
    quiesce::clear_record(victim);
    if monitor::has_retired(victim) {
        // It may have died in its monitor, half-way through a message.
        // An orphan would tidy that up as it retired, but there will be none.
        message_queue::recover(victim);
    }

    // 4. Tell the operator.
    let announced = record.step(Stage::Announced);
    if let Some(failure) = failure(victim)
        && !announced.is_done()
    {
        wto_once!(announced, CpuFailed, "{victim} {failure}");
        recovery::log_cpu_failure(victim, failure.cause.name());
    }

    // 5. Record how its logical CPU is to go on. Leaving ALIVE comes last, because that makes the
    //    logical CPU an orphan, which any survivor may run.
    trace::record(Event::Fence { victim });
    monitor::record_orphans(victim, record.cause());
    ALIVE.remove(victim);
}

/// Stores the victim's *status*, which is its PSW, prefix and registers. Returns the cause of its
/// failure as that is now known.
///
/// A stopped victim is first *detained*: a restart sends it into a loop that changes nothing, so
/// the copy stays true even if the operator starts it. A check-stopped one is damaged, so its
/// registers are not trusted.
fn save_registers(victim: Cpu, cause: Cause) -> Cause {
    if cause == Cause::Stopped {
        return match capture::detain(victim) {
            Registers::Sound => Cause::Stopped,
            Registers::Unreliable => Cause::Disturbed,
            Registers::Gone => Cause::Gone,
        };
    }
    // Its work will not be resumed, so the status is only for whoever reads a dump.
    if matches!(cause, Cause::CheckStop | Cause::ModelledCheckStop) {
        capture::end_check_stop(victim);
    }
    match capture::store_status(victim, &Record::of(victim).status) {
        Some(_) => cause,
        None => Cause::Gone,
    }
}

/// Tells the operator, once, that the orphan of `victim` has finished.
pub(super) fn announce_recovery(victim: Cpu) {
    let me = super::physical();
    let online = ALIVE.get();
    wto_once!(
        Record::of(victim).step(Stage::Recovered),
        Recovered,
        "recovery is complete: {me} has finished the work of {victim}; online: {online}"
    );
}
