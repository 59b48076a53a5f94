//! The dispatcher: moves units of work on and off CPUs. [`logic::dispatch`] decides which.
//!
//! A unit is the CPU's *current* one only while its registers are in the CPU
//! or the PSA. Before and after, its TCB has them, so a CPU that dies while
//! choosing or queueing harms no unit at all.

mod partner;
pub mod problem;
mod tcb;
mod wait;
mod work;

pub use logic::dispatch::{Refusal, SpaceId};
pub use logic::ecb::Ecb;
pub use partner::{post_sibling, wait_for_sibling};
pub use tcb::capacity;
pub use tcb::{Tcb, open};
pub use wait::{await_wakeup, wait_once, wake_up};
pub use wait::{post, set_affinity, sleep, wait, wait_for, wait_until, yield_now};
pub use work::{
    ENDING_PRIORITY, Task, Work, cancel, current_space, is_active, runs_a_program, set_priority,
};
pub use work::{Incarnation, alert_job, current_incarnation, current_unit};

use crate::lock::{Level, SpinLock, policy};
use crate::psa::{self, psa};
use crate::recovery::{self, Error};
use crate::signal::{self, Pendable};
use crate::trace::{self, Event};
use crate::{clock, console, cpu};
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use logic::abend::Abend;
use logic::cpus::{Cpu, CpuSet};
use logic::dispatch::{Queues, Request, UnitId};
use zarch::interruption::{self, Frame};
use zarch::lowcore::Lowcore;
use zarch::psw::{self, Mask, Psw};

static DISP: SpinLock<Queues> = SpinLock::repaired_by(Level::Disp, Queues::new(), Queues::repair);

/// The SVC by which kernel code calls the dispatcher. VS2 gives it no meaning.
const DISPATCHER_CALL: u8 = 255;

/// How often a CPU that has run out of work offers the host its core before it waits.
const LINGERING: u32 = 64;

/// Works on the queues under the DISP lock, then calls the CPUs that have new work.
pub fn with_queues<T>(work: impl FnOnce(&mut Queues) -> T) -> T {
    crate::disabled(|| with_queues_disabled(work))
}

#[inline(always)]
fn with_queues_disabled<T>(work: impl FnOnce(&mut Queues) -> T) -> T {
    let mut queues = DISP.obtain_disabled();
    let result = work(&mut queues);
    let called = queues.take_signals();
    drop(queues);
    call(called);
    result
}

#[inline(always)]
fn call(cpus: CpuSet) {
    #[inline(never)]
    fn each(cpus: CpuSet) {
        cpus.iter().for_each(|cpu| signal::pendable(cpu, Pendable::SWITCH));
    }
    if !cpus.is_empty() {
        each(cpus);
    }
}

/// Has every waiting task look again at what it waits for.
pub fn wake_everyone() {
    with_queues(Queues::repair);
}

/// After an error, which may have struck as a partner was being taken or given back.
pub(crate) fn recover() {
    match psa().current() {
        Some(current) => recall(Some(current.id())),
        // A dispatch that is still to go on may have units in hand.
        None => wake_everyone(),
    }
}

fn recall(current: Option<UnitId>) {
    with_queues(|queues| {
        psa().partner.set(None);
        queues.recall(cpu::id(), current);
    });
}

/// The CPUs that are being given work.
pub fn available() -> CpuSet {
    DISP.obtain().available()
}

pub fn spaces_in_use() -> usize {
    with_queues(|queues| SpaceId::all().filter(|&id| queues.space(id).is_some()).count())
}

/// Why the dispatcher is asked to look at a CPU, least pressing first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    Routine,
    /// More important work may be ready.
    Switch,
    /// The clock comparator has interrupted.
    Deadline,
    Tick,
}

/// Ends an I/O or external interruption.
pub(crate) fn after_interruption(reason: Reason) -> ! {
    // Ticks do this too, in case the CPU whose comparator was set has failed.
    if reason >= Reason::Deadline {
        expire_timers(reason);
    }
    let Some(tcb) = psa().current() else { dispatch(None) };
    if reason == Reason::Tick {
        tcb.problem.tick();
    }
    if reason > Reason::Routine {
        // Before its program goes on, a user's task must see whether it is to end.
        problem::leave(interruption::Level::Normal, || problem::Exit::Preempted);
    }
    let slice_over = reason == Reason::Tick && !psa().new_slice.swap(false, Relaxed);
    let must_make_way = |queues: &mut Queues| {
        partner::give_back(queues);
        queues.should_preempt(cpu::id(), tcb.id(), slice_over)
    };
    if cpu::is_orphan() && tcb.is_task()
        || reason > Reason::Routine && with_queues_disabled(must_make_way)
    {
        switch(tcb, Request::Yield);
    }
    resume()
}

/// Ends a handler, and carries on with the current unit.
#[inline(always)]
pub fn resume() -> ! {
    policy::leave_supervisor();
    // SAFETY: while a unit is current, the frame is that unit's.
    unsafe { interruption::resume(interruption::Level::Normal) }
}

fn expire_timers(reason: Reason) {
    let now = clock::steady();
    let mut queues = DISP.obtain();
    queues.expire(now);
    let (next, called) = (queues.next_deadline(), queues.take_signals());
    drop(queues);
    if reason == Reason::Deadline {
        clock::renew_alarm(now, next);
    }
    call(called.without(cpu::id()));
}

/// Gives up the CPU, and returns when the caller is dispatched again.
pub(crate) fn give_up_cpu(request: Request<'_>) {
    if !psa::is_enabled() {
        recovery::abend(Abend::MAY_NOT_WAIT);
    }
    // SAFETY: supervisor_call expects this, and the request outlives the call.
    unsafe {
        interruption::supervisor_call::<DISPATCHER_CALL>(
            ptr::from_ref(&request).expose_provenance(),
        )
    };
}

#[inline(never)]
pub(crate) fn supervisor_call(number: u16) -> ! {
    let exit =
        || problem::Exit::ServiceCall { number: number as u8, length: Lowcore::OWN.svc_length() };
    if problem::leave(interruption::Level::Normal, exit) {
        resume();
    }
    // SAFETY: the interruption has just filled the frame.
    let frame = unsafe { &*Lowcore::OWN.frame(interruption::Level::Normal) };
    match psa().current() {
        Some(tcb) if number == DISPATCHER_CALL.into() => {
            // SAFETY: give_up_cpu put the address of a Request in register 2.
            switch(tcb, unsafe { *ptr::with_exposed_provenance(frame.registers[2] as usize) })
        }
        _ => recovery::enter(Error::new(Abend::OPERATION, frame.psw), frame.stack_pointer()),
    }
}

/// Ends a handler, and takes the current unit off the CPU.
#[inline(always)]
pub fn switch(tcb: &'static Tcb, request: Request<'_>) -> ! {
    put_aside(tcb);
    dispatch(Some((tcb.id(), &request)))
}

#[inline(always)]
fn put_aside(tcb: &Tcb) {
    // SAFETY: a running unit's context belongs to its CPU.
    unsafe { Frame::copy(Lowcore::OWN.frame(interruption::Level::Normal), tcb.context()) };
    tcb.problem.save();
    psa().set_current(None);
}

/// Where a logical CPU starts.
pub(crate) extern "C" fn first_entry() -> ! {
    trace::record(Event::Online {});
    with_queues(|queues| queues.add_cpu(cpu::id()));
    dispatch(None)
}

/// Where a CPU starts over after an error that struck while it had no current unit.
pub(crate) fn start_over() -> ! {
    recall(None);
    dispatch(None)
}

/// Queues the unit that is `leaving`, if any, and runs the next.
#[inline(never)]
fn dispatch(leaving: Option<(UnitId, &Request<'_>)>) -> ! {
    let me = cpu::id();
    let mut queues = DISP.obtain_disabled();
    partner::give_back(&mut queues);
    let new_deadline = leaving.and_then(|(id, request)| queues.leave(id, *request));
    if cpu::is_orphan() || !queues.available().contains(me) {
        drop(queues);
        retire(me);
    }
    let next = queues.pick(me).map(|id| (id, queues.unit(id).needs_attention()));
    if let Some((id, _)) = leaving {
        queues.call_cpu_for(id);
    }
    let called = queues.take_signals();
    drop(queues);
    if let Some(deadline) = new_deadline {
        clock::set_alarm(deadline);
    }
    call(called.without(me));
    let Some((id, needs_attention)) = next else { idle(leaving.is_some()) };
    psa().new_slice.store(true, Relaxed);
    run(Tcb::of(id), needs_attention)
}

#[inline(always)]
fn run(tcb: &'static Tcb, needs_attention: bool) -> ! {
    trace::detail(|| Event::Dispatch { unit: tcb.name() });
    tcb.problem.restore();
    // SAFETY: the unit is ours, and its context says where it left off.
    unsafe { Frame::copy(tcb.context(), Lowcore::OWN.frame(interruption::Level::Normal)) };
    psa().set_current(Some(tcb));
    if needs_attention {
        attend_to(tcb);
    }
    resume()
}

/// Brings the current unit out of its program, if it is in one, and delivers its abend, if it has one.
#[cold]
fn attend_to(tcb: &Tcb) {
    problem::leave(interruption::Level::Normal, || problem::Exit::Preempted);
    if let Some(code) = with_queues(|queues| queues.take_abend(tcb.id())) {
        // SAFETY: the frame is the current unit's.
        let frame = unsafe { &*Lowcore::OWN.frame(interruption::Level::Normal) };
        recovery::enter(Error::new(code, frame.psw), frame.stack_pointer());
    }
}

/// An enabled wait, until a signal or a tick.
fn idle(has_just_worked: bool) -> ! {
    trace::detail(|| Event::Idle {});
    policy::leave_supervisor();
    // SAFETY: the next interruption finds no current unit, and enters the dispatcher.
    unsafe {
        // More work often follows at once, and the host is slow to wake a thread that has gone to sleep.
        if has_just_worked {
            psw::enable();
            (0..LINGERING).for_each(|_| zarch::diagnose::yield_host());
        }
        Psw::new(cpu::ENABLED | Mask::WAIT, 0).load()
    }
}

/// The end of a logical CPU that has failed or been varied offline.
fn retire(me: Cpu) -> ! {
    with_queues(|queues| queues.remove_cpu(me, cpu::online()));
    console::recover(me);
    policy::leave_supervisor();
    cpu::retire()
}
