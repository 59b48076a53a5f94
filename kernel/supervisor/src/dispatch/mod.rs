//! The dispatcher, which other systems call the scheduler: it moves units of work on and off CPUs.
//!
//! A *unit of work* is a task, which is a thread, or a service request block (SRB), which is a
//! short routine that cannot wait. All CPUs share one set of queues, under the DISP lock, and each
//! CPU runs this code for itself. [`logic::dispatch`] decides which unit is next; this module moves
//! the registers.
//!
//! A unit is a CPU's *current* one only while its registers are in that CPU or its PSA. Before and
//! after, its control block, the [`Tcb`], has them. So a CPU that dies while choosing or queueing
//! harms no unit at all.
//!
//! `work` creates units, `wait` has WAIT and POST, and [`problem`] runs a user's program. `stacks`,
//! `per_unit` and [`loan`] find the units their storage.
//!
//! Locking, waiting, waking and dispatching allocate nothing. They read no clock unless there is a
//! time limit, because Hercules takes a global lock for that.

mod current;
pub mod loan;
mod partner;
mod per_unit;
pub mod problem;
mod stacks;
mod tcb;
mod wait;
mod watcher;
mod work;

pub use current::{current, current_on};
pub use logic::dispatch::{Refusal, SpaceId};
pub use logic::ecb::Ecb;
pub use partner::{post_sibling, wait_for_sibling};
pub use per_unit::PerUnit;
pub(crate) use stacks::trim_stacks;
pub use stacks::{STACK_PAGES, capacity, lend_spare_stack, stock_stacks};
pub use tcb::Tcb;
pub(crate) use tcb::open;
pub use wait::{
    await_notification, may_wait, notify, post, set_affinity, sleep, wait, wait_for, wait_once,
    wait_until, yield_now,
};
pub(crate) use watcher::trace_waits;
pub use work::{
    ENDING_PRIORITY, Incarnation, Task, Work, cancel, current_incarnation, current_space,
    current_unit, is_active, runs_a_program, set_priority, visit_units,
};

use crate::lock::{self, Level, SpinLock};
use crate::psa::{self, psa};
use crate::signal::{self, Pendable};
use crate::trace::{self, Event};
use crate::{clock, cpu, message_queue, recovery};
use core::ptr;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use current::{set_current, set_partner};
use logic::abend::Abend;
use logic::cpus::{Cpu, CpuSet};
use logic::dispatch::{Queues, Request, UnitId};
use zarch::interruption::{self, Context, SaveArea};
use zarch::lowcore::Lowcore;
use zarch::psw::{self, Mask, Psw};

/// The dispatcher's queues. This is the highest lock, so code that holds any other can still wake a
/// task.
static DISP: SpinLock<Queues> = SpinLock::repaired_by(Level::Disp, Queues::new(), Queues::repair);

/// How many times a CPU has offered itself for work.
static ARRIVALS: AtomicU32 = AtomicU32::new(0);

/// The SVC by which kernel code calls the dispatcher. VS2 gives it no meaning.
const DISPATCHER_CALL: u8 = 255;

/// Before a CPU that has run out of work goes to sleep, it yields to the host this many times.
const LINGERING: u32 = 256;

/// Queues the unit that is `leaving`, if any, and runs the most important one that is ready.
#[inline(never)]
fn dispatch(leaving: Option<(UnitId, &Request<'_>)>) -> ! {
    let me = cpu::id();
    let mut queues = DISP.obtain_disabled();

    // Put back any second task that this CPU has kept at hand, and the unit that is leaving.
    partner::give_back(&mut queues);
    let new_deadline = leaving.and_then(|(id, request)| queues.leave(id, *request));

    // It now holds no unit, so this is where a CPU can end.
    if cpu::is_orphan() || !queues.available().contains(me) {
        drop(queues);
        retire(me);
    }

    // Choose. If the unit that left is still ready, another CPU may have time for it.
    let next = queues.pick(me).map(|id| (id, queues.unit(id).needs_attention()));
    if let Some((id, _)) = leaving {
        queues.call_cpu_for(id);
    }
    let to_signal = queues.take_signals();
    drop(queues);

    // What is slow is done after the lock has been released.
    if let Some(deadline) = new_deadline {
        clock::set_alarm(deadline);
    }
    signal_cpus(to_signal.without(me));
    let Some((id, needs_attention)) = next else { idle(leaving.is_some()) };
    psa().new_slice.store(true, Relaxed);
    run(Tcb::of(id), needs_attention)
}

/// Makes `tcb` the current unit, and goes on where it left off. It `needs_attention` if it has been
/// cancelled or alerted.
#[inline(always)]
fn run(tcb: &'static Tcb, needs_attention: bool) -> ! {
    trace::detail(|| Event::Dispatch { unit: tcb.name(), key: tcb.key() });
    tcb.problem.restore();
    // SAFETY: the queues have given the unit to this CPU, so no other uses its context.
    unsafe { Context::copy(tcb.context(), Lowcore::OWN.context(SaveArea::Normal)) };
    set_current(Some(tcb));
    if needs_attention {
        deliver_pending(tcb);
    }
    resume()
}

/// Brings the current unit out of its program, if it is in one, and delivers its abend, if it has one.
#[cold]
fn deliver_pending(tcb: &Tcb) {
    problem::leave(SaveArea::Normal, || problem::Exit::Preempted);
    if let Some(code) = with_queues(|queues| queues.take_abend(tcb.id())) {
        // SAFETY: `run` has just copied the current unit's registers there.
        let saved = unsafe { &*Lowcore::OWN.context(SaveArea::Normal) };
        recovery::enter(code, saved.psw, saved.stack_pointer());
    }
}

/// With nothing to run, loads a PSW that waits, enabled, for a signal or a tick.
fn idle(has_just_worked: bool) -> ! {
    trace::detail(|| Event::Idle {});
    lock::leave_handler();
    // SAFETY: the next interruption finds no current unit, and enters the dispatcher.
    unsafe {
        // More work often follows at once, and the host is slow to wake a thread that has gone to sleep.
        if has_just_worked {
            psw::enable();
            for _ in 0..LINGERING {
                zarch::diagnose::yield_host();
            }
        }
        Psw::new(cpu::ENABLED | Mask::WAIT, 0).load()
    }
}

/// Ends a logical CPU that has failed or been varied offline. It holds nothing: `dispatch` is never
/// entered with a spin lock held, its unit is back on the queues, and suspend locks go with the
/// unit.
fn retire(me: Cpu) -> ! {
    with_queues(|queues| queues.remove_cpu(me, cpu::online()));
    message_queue::recover(me);
    lock::leave_handler();
    cpu::retire()
}

/// Calls `work` on the queues, under the DISP lock. Then it signals the CPUs that have new work.
pub fn with_queues<T>(work: impl FnOnce(&mut Queues) -> T) -> T {
    crate::disabled(|| with_queues_disabled(work))
}

/// As [`with_queues`], for a caller that is disabled already.
#[inline(always)]
fn with_queues_disabled<T>(work: impl FnOnce(&mut Queues) -> T) -> T {
    let mut queues = DISP.obtain_disabled();
    let result = work(&mut queues);
    let to_signal = queues.take_signals();
    drop(queues);
    signal_cpus(to_signal);
    result
}

/// Tells `cpus` to look at the queues. DISP has been released, so that they do not spin for it.
#[inline(always)]
fn signal_cpus(cpus: CpuSet) {
    #[inline(never)]
    fn each(cpus: CpuSet) {
        for cpu in cpus.iter() {
            signal::pendable(cpu, Pendable::SWITCH);
        }
    }
    if !cpus.is_empty() {
        each(cpus);
    }
}

/// Rebuilds the queues, which also wakes every waiting task to look again at what it waits for. That
/// makes good any wake-up that was lost.
pub fn repair_queues() {
    with_queues(Queues::repair);
}

/// After an error: makes good what the abandoned code may have owed the queues.
pub(crate) fn recover() {
    match current() {
        Some(current) => recall(Some(current.id())),
        // With no current unit, the error may have come inside a dispatch that
        // will go on. The unit that it has chosen must not be taken from it.
        None => repair_queues(),
    }
}

/// Makes ready every unit that the queues show running here, other than `current`. The error may
/// have struck as a partner was being taken or given back.
fn recall(current: Option<UnitId>) {
    with_queues(|queues| {
        set_partner(None);
        queues.recall(cpu::id(), current);
    });
}

/// The CPUs that are being given work.
pub fn available() -> CpuSet {
    DISP.obtain().available()
}

/// A count that rises whenever a CPU has joined those that are [`available`]. It needs no lock.
pub(crate) fn arrivals() -> u32 {
    ARRIVALS.load(Acquire)
}

/// How many address spaces there are.
pub fn spaces_in_use() -> usize {
    with_queues(|queues| SpaceId::all().filter(|&id| queues.space(id).is_some()).count())
}

/// Why the dispatcher is asked to look at a CPU, least pressing first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    /// Any other interruption. A unit that is running goes on.
    Routine,
    /// More important work may be ready.
    Switch,
    /// The clock comparator has interrupted.
    Deadline,
    /// The CPU timer has interrupted, so a time slice may be over.
    Tick,
}

/// Ends an I/O or external interruption: goes back to the current unit, or preempts it.
pub(crate) fn after_interruption(reason: Reason) -> ! {
    // Ticks do this too, in case the CPU whose comparator was set has failed.
    if reason >= Reason::Deadline {
        expire_timers(reason);
    }
    // With no current unit, the CPU was idle.
    let Some(tcb) = current() else { dispatch(None) };
    if reason == Reason::Tick {
        tcb.problem.tick();
    }
    if reason > Reason::Routine {
        // Before its program goes on, a user's task must see whether it is to end.
        problem::leave(SaveArea::Normal, || problem::Exit::Preempted);
    }

    // A task that was dispatched since the last tick has not yet had a whole slice.
    let slice_over = reason == Reason::Tick && !psa().new_slice.swap(false, Relaxed);
    // An orphan hands its task to the survivors at the first chance. An SRB must be finished.
    if cpu::is_orphan() && tcb.is_task() {
        switch(tcb, Request::Yield);
    }
    if reason > Reason::Routine {
        let must_make_way = with_queues_disabled(|queues| {
            partner::give_back(queues);
            queues.should_preempt(cpu::id(), tcb.id(), slice_over)
        });
        if must_make_way {
            switch(tcb, Request::Yield);
        }
    }
    resume()
}

/// Ends a handler, and goes on with the current unit, from the registers in the save area.
#[inline(always)]
pub fn resume() -> ! {
    lock::leave_handler();
    // SAFETY: while a unit is current, the save area has that unit's registers.
    unsafe { interruption::resume(SaveArea::Normal) }
}

/// Makes ready the tasks whose time has come.
fn expire_timers(reason: Reason) {
    let now = clock::steady();
    let mut queues = DISP.obtain();
    queues.expire(now);
    let next = queues.next_deadline();
    let to_signal = queues.take_signals();
    drop(queues);
    if reason == Reason::Deadline {
        clock::renew_alarm(now, next);
    }
    signal_cpus(to_signal.without(cpu::id()));
}

/// Gives up the CPU, and returns when the caller is dispatched again.
///
/// It does so by an SVC, so that the registers are saved just as for any other interruption.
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

/// Handles an SVC that no upper layer has served at once.
#[inline(never)]
pub(crate) fn supervisor_call(number: u16) -> ! {
    // A user's program goes back to its task's kernel code, which carries out the service.
    let exit =
        || problem::Exit::ServiceCall { number: number as u8, length: Lowcore::OWN.svc_length() };
    if problem::leave(SaveArea::Normal, exit) {
        resume();
    }

    // The kernel itself uses only one SVC, and any other is an error.
    // SAFETY: the interruption has just filled the save area.
    let saved = unsafe { &*Lowcore::OWN.context(SaveArea::Normal) };
    match current() {
        Some(tcb) if number == DISPATCHER_CALL.into() => {
            // SAFETY: give_up_cpu put the address of a Request in register 2, and is still waiting.
            let request = unsafe { *ptr::with_exposed_provenance(saved.registers[2] as usize) };
            switch(tcb, request)
        }
        _ => recovery::enter(Abend::OPERATION, saved.psw, saved.stack_pointer()),
    }
}

/// Ends a handler: takes the current unit off the CPU, does `request` with it, and runs the next.
#[inline(always)]
pub fn switch(tcb: &'static Tcb, request: Request<'_>) -> ! {
    save_current(tcb);
    dispatch(Some((tcb.id(), &request)))
}

/// Moves the current unit's registers to its TCB. After the last store, this CPU's death cannot
/// harm it.
#[inline(always)]
fn save_current(tcb: &Tcb) {
    // SAFETY: only the CPU that is running a unit uses its context, and that is this one.
    unsafe { Context::copy(Lowcore::OWN.context(SaveArea::Normal), tcb.context()) };
    tcb.problem.save();
    set_current(None);
}

/// Where a logical CPU starts: it offers itself for work.
pub(crate) extern "C" fn first_entry() -> ! {
    trace::record(Event::Online {});
    with_queues(|queues| queues.add_cpu(cpu::id()));
    ARRIVALS.fetch_add(1, AcqRel);
    dispatch(None)
}

/// Where a CPU starts over after an error that struck while it had no current unit.
pub(crate) fn start_over() -> ! {
    recall(None);
    dispatch(None)
}
