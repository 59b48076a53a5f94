//! Noticing that a CPU has failed.
//!
//! A slow CPU is not a dead one. A missed heartbeat only prompts a SIGP sense,
//! and only the hardware's answer makes a CPU a suspect.

use super::fence::{self, Cause, Detector};
use super::{ALIVE, quiesce};
use crate::lock::policy;
use crate::psa::psa;
use core::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};
use core::time::Duration;
use logic::cpus::{Cpu, CpuSet, MAX_CPUS};
use logic::tod;
use zarch::sigp::{self, Condition, Order, Reply};

/// How often the CPU timer interrupts. A time slice is one or two ticks.
pub const TICK: Duration = Duration::from_millis(10);

static HEARTBEATS: [AtomicU32; MAX_CPUS] = [const { AtomicU32::new(0) }; _];
/// What each CPU last saw of each heartbeat.
static SEEN: [[AtomicU32; MAX_CPUS]; MAX_CPUS] = [const { [const { AtomicU32::new(0) }; _] }; _];
/// The CPUs whose failure starts recovery. The name lets a debugger change it.
#[unsafe(export_name = "vs2mp_automatic_recovery")]
static AUTOMATIC: AtomicU8 = AtomicU8::new(CpuSet::ALL.0);

/// While this is off, a CPU may be stopped and stepped, and the others wait for it.
pub fn set_automatic_recovery(on: bool) {
    AUTOMATIC.store(if on { CpuSet::ALL } else { CpuSet::NONE }.0, Relaxed);
}

pub fn recovery_is_automatic() -> bool {
    AUTOMATIC.load(Relaxed) != 0
}

pub fn tick() {
    zarch::clock::set_timer(tod::units(TICK));
    // An orphan that can be preempted is about to retire, and should not be held up.
    if !super::is_orphan() || psa().current().is_some_and(|tcb| !tcb.is_task()) {
        watch_peers();
    }
}

/// Called on each tick, and now and then in a spin.
pub fn watch_peers() {
    policy::leave_supervisor();
    let me = super::physical();
    let heartbeat = &HEARTBEATS[me.index()];
    heartbeat.store(heartbeat.load(Relaxed).wrapping_add(1), Relaxed);
    crate::system::stop_if_stopping();
    quiesce::pause_if_ordered();
    for peer in ALIVE.get().without(me).iter() {
        let (beat, seen) =
            (HEARTBEATS[peer.index()].load(Relaxed), &SEEN[me.index()][peer.index()]);
        if beat == seen.load(Relaxed) {
            // SAFETY: sense changes nothing. If it is busy, the next tick will do.
            judge(peer, unsafe { sigp::signal(peer.address(), Order::Sense, 0) }, Detector::Sense);
        }
        seen.store(beat, Relaxed);
    }
    super::share_with_orphans();
}

/// Hercules does not say whom an alert is from, so every peer is sensed.
pub fn malfunction_alert() {
    policy::leave_supervisor();
    sense_peers(super::physical(), Detector::Alert);
    super::share_with_orphans();
}

pub(super) fn sense_peers(me: Cpu, detector: Detector) {
    for peer in ALIVE.get().without(me).iter() {
        judge(peer, super::sense(peer), detector);
    }
}

fn judge(peer: Cpu, sensed: Reply, detector: Detector) {
    let is_watched = CpuSet(AUTOMATIC.load(Relaxed)).contains(peer);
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
