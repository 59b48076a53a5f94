//! The monitor: the little that a physical CPU does as itself, outside any logical CPU.
//!
//! It fences failed CPUs, and chooses which logical CPU to run: its own, or an orphan. To run one
//! it needs only SET PREFIX (SPX). That gives it the orphan's PSA, and so its current task, its
//! recovery routines and its locks, since a lockword names a logical CPU.
//!
//! An orphan cannot simply be run to its end, because it may need a lock that the survivor's own
//! logical CPU holds. So the two take turns: whichever spins, or uses up its turn, comes back here.
//!
//! The monitor is never resumed, only started again from the top, and each of its steps can be
//! repeated. So a CPU that dies here loses nothing. While no CPU fails, it runs only when one is
//! started, quiesced or varied offline.

use super::record::{Cause, Record};
use super::{ALIVE, AREAS, Detector, STACKS, SUPERVISOR, fence, watch};
use crate::trace::{self, Event};
use crate::{dispatch, recovery, signal};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::time::Duration;
use logic::cpus::{Cpu, CpuSet, MAX_CPUS};
use logic::tod;
use zarch::lowcore;
use zarch::park::{self, Thread};
use zarch::psw::{self, Mask};
use zarch::sigp::Order;
use zarch::stack::{self, Top};

/// How long a logical CPU runs before the next has a turn.
///
/// The monitor sets the CPU timer to this. The timer can interrupt only once the logical CPU is
/// enabled, and by then it holds no spin lock. An orphan then puts its task back on the queues, for
/// any survivor to run, and retires. If it is running an SRB, it finishes that first.
const TURN: Duration = Duration::from_micros(500);

/// Where a logical CPU's registers are, and so how it is to be continued.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
enum State {
    /// In the physical CPU that has claimed it.
    Live = Thread::LIVE,
    /// On its own stack, where it put them to give another a turn.
    Parked = Thread::PARKED,
    /// In the status that was stored when its physical CPU was found stopped.
    Captured,
    /// Nowhere: they went with its physical CPU. It goes on in its newest recovery routine.
    Lost,
    /// It needs none, as it has yet to start. It begins in the dispatcher.
    Fresh,
    /// It needs none, as it holds nothing and has nothing to do.
    Retired,
}

/// What other CPUs know of a logical CPU. VS2's is the logical configuration communication area (LCCA).
struct Logical {
    /// Its [`State`], and its stack pointer while it is parked.
    thread: Thread,
    /// The claim of the physical CPU that is running it, or [`UNCLAIMED`].
    claim: AtomicU32,
    /// While it is captured, the physical CPU whose record has its registers.
    stopped_on: AtomicU32,
    /// It is an orphan, and the trace does not yet show it adopted.
    newly_orphaned: AtomicBool,
}

const UNCLAIMED: u32 = 0;

static LOGICAL: [Logical; MAX_CPUS] = [const {
    Logical {
        thread: Thread::live(),
        claim: AtomicU32::new(UNCLAIMED),
        stopped_on: AtomicU32::new(0),
        newly_orphaned: AtomicBool::new(false),
    }
}; _];

impl Logical {
    fn of(cpu: Cpu) -> &'static Self {
        &LOGICAL[cpu.index()]
    }

    fn state(&self) -> State {
        use State::*;
        [Live, Parked, Captured, Lost, Fresh, Retired][self.thread.state() as usize]
    }

    fn set_state(&self, state: State) {
        self.thread.set_state(state as u32);
    }
}

/// The word by which a physical CPU claims something. The extra bit keeps CPU 0's from being zero.
pub(super) fn claim_of(physical: Cpu) -> u32 {
    0x40 | u32::from(physical.address())
}

/// Marks a logical CPU as unused. IPL does so for all eight.
pub(super) fn prepare(cpu: Cpu) {
    Logical::of(cpu).set_state(State::Retired);
}

/// Marks the IPL CPU's logical CPU as running, so that IPL's errors are reported as any others.
pub(super) fn claim_for_ipl(me: Cpu) {
    Logical::of(me).set_state(State::Live);
}

/// Where a peer goes on after its restart. It has a stack, but no prefix yet.
pub(crate) extern "C" fn peer_entry() -> ! {
    let me = super::physical();
    super::take_own_prefix(me);
    leave_ipl(me)
}

/// Ends the start-up of a CPU. Its monitor will start its logical CPU in the dispatcher.
pub fn leave_ipl(me: Cpu) -> ! {
    Logical::of(me).set_state(State::Fresh);
    run_monitor()
}

/// Whether the logical `cpu` holds nothing and has nothing to do.
pub fn has_retired(cpu: Cpu) -> bool {
    Logical::of(cpu).thread.state() == State::Retired as u32
}

/// The physical CPU that is running the logical `cpu`. It has the same number, unless `cpu` is an orphan.
pub fn physical_cpu_of(cpu: Cpu) -> Cpu {
    let claim = Logical::of(cpu).claim.load(Acquire);
    if claim == UNCLAIMED { cpu } else { Cpu::from_bits(claim.into()) }
}

/// Whether the caller is a logical CPU, rather than the monitor.
pub fn is_live() -> bool {
    Logical::of(super::id()).state() == State::Live
}

/// Lets this physical CPU fence any suspect, and give any orphan a turn. With neither, it does nothing.
///
/// The caller is disabled. It is parked meanwhile, and may find itself on another physical CPU afterwards.
pub fn share_with_orphans() {
    if fence::has_suspects() || !super::orphans().is_empty() {
        // SAFETY: the monitor moves to its own stack before it lets any other CPU claim this one.
        unsafe { park::park(&Logical::of(super::id()).thread, run_monitor) };
    }
}

/// Ends the caller's logical CPU, which must hold nothing.
pub fn retire() -> ! {
    if super::is_orphan() {
        fence::announce_recovery(super::id());
    }
    trace::record(Event::Retire {});
    Logical::of(super::id()).set_state(State::Retired);
    run_monitor()
}

/// The top of the stack that the monitor of the physical `cpu` runs on.
pub(crate) fn stack_of(cpu: Cpu) -> Top {
    STACKS[cpu.index()].monitor.top()
}

/// Starts this physical CPU's monitor from the top, on its own stack.
pub extern "C" fn run_monitor() -> ! {
    let top = stack_of(super::physical());
    // SAFETY: nothing on the monitor's stack is ever returned to.
    unsafe { stack::start_over(top, monitor) }
}

extern "C" fn monitor() -> ! {
    let me = super::physical();
    let previous = super::id();

    // Go back to this CPU's own prefix, and only then let others have what it was running.
    // SAFETY: while this CPU is alive, no other runs its logical CPU.
    unsafe { lowcore::set_prefix(&AREAS[me.index()]) };
    release_claims(me);

    loop {
        fence::fence_suspects(me);
        if has_retired(me) {
            // Its own logical CPU has ended, so the operator has varied it offline.
            leave(me);
        }
        // Offer each logical CPU a turn. The one that has just had a turn is asked last.
        for distance in 1..=MAX_CPUS as u64 {
            try_to_run(me, Cpu::from_bits(u64::from(previous.address()) + distance));
        }
        // None could be had. Whoever has claimed them may have died.
        watch::sense_peers(me, Detector::Sense);
    }
}

/// Runs the logical `cpu` on the physical CPU `me`. Returns only if it is not for `me` to run.
fn try_to_run(me: Cpu, cpu: Cpu) {
    let logical = Logical::of(cpu);
    let is_eligible = || (cpu == me || !ALIVE.contains(cpu)) && !has_retired(cpu);
    if !is_eligible() {
        return;
    }
    // Several survivors may want the same orphan, and one swap decides.
    if logical.claim.compare_exchange(UNCLAIMED, claim_of(me), AcqRel, Relaxed).is_err() {
        return;
    }
    // Another may have run it to its end between the test and the swap.
    if !is_eligible() {
        logical.claim.store(UNCLAIMED, Release);
        return;
    }
    if cpu != me && logical.newly_orphaned.swap(false, Relaxed) {
        trace::record(Event::Adopt { orphan: cpu });
    }
    zarch::clock::set_timer(tod::units(TURN));

    let thread = &logical.thread;
    let stacks = &STACKS[cpu.index()];
    // SAFETY: the claim makes the prefix area, the thread and the stacks this CPU's,
    // and each way in is the one that the state calls for.
    unsafe {
        // The victim may have been stopped as it noted a channel report, with its way back still in
        // the prefix area. So no report may overwrite that, until the victim's own PSW allows one.
        if logical.state() == State::Captured {
            psw::set_mask(SUPERVISOR - Mask::MACHINE_CHECK);
        }
        // With this one instruction, `me` becomes `cpu`.
        lowcore::set_prefix(&AREAS[cpu.index()]);
        match logical.state() {
            State::Parked => park::unpark(thread),
            State::Captured => {
                let stopped_on = Cpu::from_bits(logical.stopped_on.load(Acquire).into());
                let record = Record::of(stopped_on);
                park::adopt(thread, record.status.as_ptr(), record.float.get())
            }
            State::Lost => park::begin(thread, stacks.check.top(), recovery::enter_for_lost_cpu),
            // It is fresh: a live one has a claim on it, and a retired one is not eligible.
            _ => park::begin(thread, stacks.normal.top(), dispatch::first_entry),
        }
    }
}

/// What a CPU finds when it tries to go offline.
enum Departure {
    Left,
    /// All the others have failed meanwhile, so it must stay.
    IsLast,
}

/// Takes this physical CPU offline. Returns if it must stay, or must try again.
fn leave(me: Cpu) {
    // As the fencer, so that two CPUs cannot each leave the system to the other.
    let departure = fence::exclusively(me, || {
        // A CPU whose fence has begun may be running, but only in the loop that detains it.
        let is_lost = |cpu| super::has_halted(cpu) || super::failure(cpu).is_some();
        if ALIVE.get().without(me).iter().all(is_lost) {
            return Departure::IsLast;
        }
        ALIVE.remove(me);
        Departure::Left
    });
    match departure {
        Some(Departure::IsLast) => Logical::of(me).set_state(State::Fresh),
        Some(Departure::Left) => loop {
            // SAFETY: this CPU has left the system, and holds nothing.
            unsafe { signal::direct(me, Order::InitialCpuReset, 0) };
        },
        // Another CPU is the fencer just now.
        None => zarch::diagnose::yield_host(),
    }
}

/// Hands the survivors whatever logical CPU `victim` was running, with a note of where its registers
/// now are. The victim has been reset.
///
/// It was usually running its own logical CPU, but may have been running another's orphan.
#[inline(never)] // so that the stepper can stop here
pub(super) fn record_orphans(victim: Cpu, cause: Cause) {
    let status = Record::of(victim).status.read();
    for cpu in claimed_by(victim) {
        let logical = Logical::of(cpu);
        // In any other state it was not in the victim's registers, and the state is still true.
        if logical.state() != State::Live {
            continue;
        }
        // A wrong prefix shows that the operator has reset or replaced the CPU.
        if cause != Cause::Stopped || status.prefix as usize != super::prefix_of(cpu) {
            logical.set_state(State::Lost);
            continue;
        }
        // If the victim was just loading an earlier victim's registers, those are the ones to keep.
        if !park::was_adopting(&status) {
            logical.stopped_on.store(victim.address().into(), Release);
        }
        logical.set_state(State::Captured);
    }

    // The operator's FORCE is to end the work. But a CPU in a spin sees that order too, and parks.
    // If its work went on from there, so would the deadlock that it may be in.
    let own = Logical::of(victim);
    if cause == Cause::Removed && own.state() == State::Parked {
        own.set_state(State::Lost);
    }
    own.newly_orphaned.store(true, Relaxed);
    release_claims(victim);
}

fn claimed_by(physical: Cpu) -> impl Iterator<Item = Cpu> {
    CpuSet::ALL
        .iter()
        .filter(move |&cpu| Logical::of(cpu).claim.load(Acquire) == claim_of(physical))
}

fn release_claims(physical: Cpu) {
    for cpu in claimed_by(physical) {
        Logical::of(cpu).claim.store(UNCLAIMED, Release);
    }
}
