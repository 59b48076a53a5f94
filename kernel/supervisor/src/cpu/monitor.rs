//! The monitor: the little that a physical CPU does as itself.
//!
//! It fences failed CPUs and chooses which logical CPU to run. It is never
//! resumed, only started again from the top, and each of its steps can be
//! repeated. So a CPU that dies here loses nothing.

use super::{ALIVE, AREAS, STACKS, fence, watch};
use crate::trace::{self, Event};
use crate::{dispatch, recovery, signal};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::time::Duration;
use logic::cpus::{Cpu, CpuSet, MAX_CPUS};
use logic::tod;
use zarch::park::{self, Berth};
use zarch::sigp::Order;
use zarch::{lowcore, stack};

/// How long a logical CPU runs enabled before the next has a turn.
const TURN: Duration = Duration::from_micros(500);

// Where a logical CPU is, when its berth is neither live nor parked:
/// In the status that was stored for `stopped_on`.
const CAPTURED: u32 = Berth::PARKED + 1;
/// Nowhere: its registers are lost.
const LOST: u32 = CAPTURED + 1;
/// It has yet to start.
const FRESH: u32 = LOST + 1;
/// It holds nothing, and has nothing to do.
const RETIRED: u32 = FRESH + 1;

/// What other CPUs know of a logical CPU: VS2's LCCA.
struct Logical {
    berth: Berth,
    /// The physical CPU that has claimed it, or [`UNCLAIMED`].
    host: AtomicU32,
    stopped_on: AtomicU32,
    /// It is an orphan, and the trace does not yet show it adopted.
    newly_orphaned: AtomicBool,
}

const UNCLAIMED: u32 = 0;

static LOGICAL: [Logical; MAX_CPUS] = [const {
    Logical {
        berth: Berth::live(),
        host: AtomicU32::new(UNCLAIMED),
        stopped_on: AtomicU32::new(0),
        newly_orphaned: AtomicBool::new(false),
    }
}; _];

pub(super) fn claim_of(physical: Cpu) -> u32 {
    0x40 | u32::from(physical.address())
}

pub(super) fn prepare(cpu: Cpu) {
    LOGICAL[cpu.index()].berth.set_state(RETIRED);
}

pub(super) fn claim_for_ipl(me: Cpu) {
    LOGICAL[me.index()].berth.set_state(Berth::LIVE);
}

/// Abandons the IPL stack, and starts this CPU as any other is started.
pub fn leave_ipl(me: Cpu) -> ! {
    LOGICAL[me.index()].berth.set_state(FRESH);
    run_monitor()
}

/// Where a restarted CPU begins.
pub(super) extern "C" fn peer_entry() -> ! {
    let me = super::physical();
    super::take_home(me);
    leave_ipl(me)
}

pub fn has_retired(cpu: Cpu) -> bool {
    LOGICAL[cpu.index()].berth.state() == RETIRED
}

/// The physical CPU that is running `cpu`: its home, unless it is an orphan.
pub fn host_of(cpu: Cpu) -> Cpu {
    let host = LOGICAL[cpu.index()].host.load(Acquire);
    if host == UNCLAIMED { cpu } else { Cpu::from_bits(host.into()) }
}

/// Whether a logical CPU is running here, rather than the monitor.
pub fn is_live() -> bool {
    LOGICAL[super::id().index()].berth.state() == Berth::LIVE
}

/// Lets this physical CPU fence any suspect, and give any orphan a turn. The
/// caller is disabled, and may find itself on another physical CPU afterwards.
pub fn share_with_orphans() {
    if fence::has_work() || !super::orphans().is_empty() {
        // SAFETY: the monitor moves to its own stack before it gives up the claim.
        unsafe { park::park(&LOGICAL[super::id().index()].berth, run_monitor) };
    }
}

/// Ends the logical CPU, which must hold nothing.
pub fn retire() -> ! {
    if super::is_orphan() {
        fence::announce_recovery(super::id());
    }
    trace::record(Event::Retire {});
    LOGICAL[super::id().index()].berth.set_state(RETIRED);
    run_monitor()
}

pub extern "C" fn run_monitor() -> ! {
    // SAFETY: nothing on the monitor's stack is ever returned to.
    unsafe { stack::start_over(STACKS[super::physical().index()].monitor.top(), monitor) }
}

extern "C" fn monitor() -> ! {
    let (me, previous) = (super::physical(), super::id());
    // SAFETY: while this CPU is alive, no other runs its logical CPU.
    unsafe { lowcore::set_prefix(&AREAS[me.index()]) };
    release_claims(me);
    loop {
        fence::fence_suspects(me);
        if has_retired(me) {
            leave(me);
        }
        let turns =
            (1..=MAX_CPUS as u64).map(|n| Cpu::from_bits(u64::from(previous.address()) + n));
        turns.for_each(|next| try_to_run(me, next));
        // Nothing could be had. Whoever has claimed it may have died.
        watch::sense_peers(me, fence::Detector::Sense);
    }
}

/// Returns only if `cpu` is not for this physical CPU to run.
fn try_to_run(me: Cpu, cpu: Cpu) {
    let logical = &LOGICAL[cpu.index()];
    let eligible = || (cpu == me || !ALIVE.contains(cpu)) && !has_retired(cpu);
    if !eligible()
        || logical.host.compare_exchange(UNCLAIMED, claim_of(me), AcqRel, Relaxed).is_err()
    {
        return;
    }
    if !eligible() {
        return logical.host.store(UNCLAIMED, Release);
    }
    if cpu != me && logical.newly_orphaned.swap(false, Relaxed) {
        trace::record(Event::Adopt { orphan: cpu });
    }
    zarch::clock::set_timer(tod::units(TURN));
    let (berth, stacks) = (&logical.berth, &STACKS[cpu.index()]);
    // SAFETY: the claim makes the prefix area, the berth and the stacks ours,
    // and each way in is the one that the berth's state calls for.
    unsafe {
        lowcore::set_prefix(&AREAS[cpu.index()]);
        match berth.state() {
            Berth::PARKED => park::unpark(berth),
            CAPTURED => {
                let stopped_on = Cpu::from_bits(logical.stopped_on.load(Acquire).into());
                park::adopt(berth, fence::status_of(stopped_on).as_ptr())
            }
            LOST => park::begin(berth, stacks.check.top(), recovery::enter_for_lost_cpu),
            _ => park::begin(berth, stacks.normal.top(), dispatch::first_entry),
        }
    }
}

/// Takes this physical CPU offline, unless it turns out to be the last.
fn leave(me: Cpu) {
    let last = fence::exclusively(me, || {
        // A CPU whose fence has begun may be running, but only in the loop that detains it.
        let is_lost = |cpu| super::has_halted(cpu) || fence::failure(cpu).is_some();
        let last = ALIVE.get().without(me).iter().all(is_lost);
        if !last {
            ALIVE.remove(me);
        }
        last
    });
    match last {
        Some(true) => LOGICAL[me.index()].berth.set_state(FRESH),
        Some(false) => loop {
            // SAFETY: this CPU has nothing more to do.
            unsafe { signal::direct(me, Order::InitialCpuReset, 0) };
        },
        None => zarch::diagnose::yield_host(),
    }
}

/// Records where the logical CPU is that `victim`, now reset, was running.
pub(super) fn record_orphans(victim: Cpu, registers_sound: bool) {
    let status = fence::status_of(victim).read();
    for cpu in claimed_by(victim) {
        let logical = &LOGICAL[cpu.index()];
        if logical.berth.state() != Berth::LIVE {
            continue;
        }
        // A wrong prefix shows that the operator has reset or replaced the CPU.
        if !registers_sound || status.prefix as usize != super::prefix_of(cpu) {
            logical.berth.set_state(LOST);
            continue;
        }
        if !park::was_adopting(&status) {
            logical.stopped_on.store(victim.address().into(), Release);
        }
        logical.berth.set_state(CAPTURED);
    }
    LOGICAL[victim.index()].newly_orphaned.store(true, Relaxed);
    release_claims(victim);
}

fn claimed_by(physical: Cpu) -> impl Iterator<Item = Cpu> {
    CpuSet::ALL
        .iter()
        .filter(move |cpu| LOGICAL[cpu.index()].host.load(Acquire) == claim_of(physical))
}

fn release_claims(physical: Cpu) {
    claimed_by(physical).for_each(|cpu| LOGICAL[cpu.index()].host.store(UNCLAIMED, Release));
}
