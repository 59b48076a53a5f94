//! Noticing that a CPU has failed.
//!
//! Each CPU counts its own ticks, as a heartbeat, and looks at the counts of its peers. But a slow
//! CPU is not a dead one. So a count that stands still only prompts a SIGP *sense*, which asks the
//! hardware whether that CPU is running. A check-stop prompts one at once, by a malfunction alert.
//! Apart from the operator's FORCE, only the answer "stopped", "check-stopped" or "gone" makes a
//! CPU a *suspect*. `fence` takes it from there.
//!
//! A CPU that only ever answers "busy" cannot be fenced. It is *stuck*, and the operator is told.

use super::{ALIVE, Cause, Detector, fence, quiesce};
use crate::lock::{self, LONG_SPIN};
use crate::recovery::Progress;
use crate::{clock, dispatch, wto_once};
use core::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};
use core::time::Duration;
use logic::cpus::{Cpu, CpuSet, MAX_CPUS};
use logic::tod::{self, Patience};
use zarch::sigp::{self, Condition, Order, Reply};

/// How often the CPU timer interrupts. A time slice is one or two ticks.
pub const TICK: Duration = Duration::from_millis(10);

/// A count that each physical CPU raises while it runs.
static HEARTBEATS: [AtomicU32; MAX_CPUS] = [const { AtomicU32::new(0) }; _];
/// What each CPU last saw of each heartbeat.
static SEEN: [[AtomicU32; MAX_CPUS]; MAX_CPUS] = [const { [const { AtomicU32::new(0) }; _] }; _];
/// For each CPU, it is at [`REPORTED`] while that one is stuck and the operator has been told.
static STUCK: [Progress; MAX_CPUS] = [const { Progress::new() }; _];
const REPORTED: u64 = 1;
/// The CPUs whose failure starts recovery. It has a fixed name so that a debugger can change it.
#[unsafe(export_name = "vs2mp_automatic_recovery")]
static AUTOMATIC: AtomicU8 = AtomicU8::new(CpuSet::ALL.0);

/// Switches automatic recovery. While it is off, a CPU may be stopped and stepped, and the others
/// wait for it.
pub fn set_automatic_recovery(on: bool) {
    AUTOMATIC.store(if on { CpuSet::ALL } else { CpuSet::NONE }.0, Relaxed);
}

/// Whether the failure of a CPU starts its recovery.
pub fn recovery_is_automatic() -> bool {
    AUTOMATIC.load(Relaxed) != 0
}

/// Handles an interruption of the CPU timer: sets it again, and looks at the peers.
pub fn tick() {
    zarch::clock::set_timer(tod::units(TICK));
    // An orphan that is idle or is running a task retires at the end of this interruption, and
    // should not be held up. One that is running an SRB must finish it, which may take long.
    let is_running_srb = || dispatch::current().is_some_and(|tcb| !tcb.is_task());
    if !super::is_orphan() || is_running_srb() {
        watch_peers();
    }
}

/// Beats this CPU's heart, senses any peer whose own has not moved, and starts whatever recovery is
/// due. It is called on each tick, and now and then in a spin.
pub fn watch_peers() {
    lock::leave_handler();
    let me = super::physical();
    let heartbeat = &HEARTBEATS[me.index()];
    heartbeat.store(heartbeat.load(Relaxed).wrapping_add(1), Relaxed);
    STUCK[me.index()].reset();

    // Two orders for all CPUs are also noticed here, as every CPU comes by.
    crate::system::stop_if_stopping();
    quiesce::pause_if_ordered();

    for peer in ALIVE.get().without(me).iter() {
        let beat = HEARTBEATS[peer.index()].load(Relaxed);
        let seen = &SEEN[me.index()][peer.index()];
        if beat == seen.load(Relaxed) {
            judge(peer, sense_silent(peer), Detector::Sense);
        }
        seen.store(beat, Relaxed);
    }
    super::share_with_orphans();
}

/// Senses a peer whose heartbeat stands still. It is busy for a moment while it is being stopped.
/// If it stays so, that is reported, and it is not waited for again.
fn sense_silent(peer: Cpu) -> Reply {
    let mut patience = Patience::new(LONG_SPIN);
    loop {
        // SAFETY: sense changes nothing.
        let sensed = unsafe { sigp::signal(peer.address(), Order::Sense, 0) };
        if sensed != Reply::Busy {
            STUCK[peer.index()].reset();
            return sensed;
        }
        if is_stuck(peer) || patience.has_run_out(clock::hardware()) {
            wto_once!(
                STUCK[peer.index()].step(REPORTED),
                CpuStuck,
                "{peer} has no heartbeat, and has been busy to SIGP for {} s; its work waits until it stops or runs",
                LONG_SPIN.as_secs()
            );
            return sensed;
        }
        zarch::diagnose::yield_host();
    }
}

/// Whether `cpu` has been reported as busy for too long, and has shown no other sign since.
pub fn is_stuck(cpu: Cpu) -> bool {
    STUCK[cpu.index()].step(REPORTED).is_done()
}

/// Handles the interruption by which the hardware says that a CPU has check-stopped. Hercules does
/// not say which, so every peer is sensed.
pub fn malfunction_alert() {
    lock::leave_handler();
    sense_peers(super::physical(), Detector::Alert);
    super::share_with_orphans();
}

/// Senses every other CPU that is online, whatever its heartbeat.
pub(super) fn sense_peers(me: Cpu, detector: Detector) {
    for peer in ALIVE.get().without(me).iter() {
        judge(peer, super::sense(peer), detector);
    }
}

/// Makes `peer` a suspect, if the hardware has said that it is not running.
fn judge(peer: Cpu, sensed: Reply, detector: Detector) {
    let is_watched = CpuSet(AUTOMATIC.load(Relaxed)).contains(peer);
    // A paused peer is looked at even with recovery off, because that is how a quiesce ends.
    if failure_of(sensed).is_some() && (is_watched || quiesce::is_paused(peer)) {
        fence::suspect(peer, detector);
    }
}

/// What the reply to a sense says is wrong, if anything.
pub(super) fn failure_of(sensed: Reply) -> Option<Cause> {
    match sensed {
        Reply::NotOperational => Some(Cause::Gone),
        _ if sensed.shows(Condition::CHECK_STOP) => Some(Cause::CheckStop),
        _ if sensed.shows(Condition::STOPPED) => Some(Cause::Stopped),
        _ => None,
    }
}
