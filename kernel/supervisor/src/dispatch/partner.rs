//! Passing a CPU between two tasks of one address space, without the DISP lock.
//!
//! This is for speed. When a task posts a sibling that no other CPU has time for, this CPU takes
//! the sibling as its *partner*. The queues show both as running here, so the
//! two can change places at each WAIT and nobody else need know. Whatever else
//! brings this CPU to the dispatcher gives the partner back first.
//!
//! The PSA names a partner only after the queues have given it, and forgets it before they take it
//! back. So the worst that a failure can leave is a task that the queues show running here and
//! that is not. Recovery makes such a task ready again.

use super::current::{partner, set_partner};
use super::{Tcb, run, save_current, switch, with_queues_disabled};
use crate::cpu;
use crate::psa::psa;
use core::sync::atomic::Ordering::{Relaxed, Release};
use logic::dispatch::{Queues, Request, UnitId};

/// Wakes `waiter` for a POST by the program of `tcb`. For an interruption handler.
///
/// The program supplied that id, so nothing is done unless it is a task of the same address space.
#[inline(always)]
pub fn post_sibling(tcb: &Tcb, waiter: UnitId) {
    let partner = partner();
    if partner.is_some_and(|partner| partner.id() == waiter) {
        psa().partner_is_ready.store(true, Release);
        return;
    }
    with_queues_disabled(|queues| {
        if !queues.is_in(waiter, tcb.space()) {
            return;
        }
        if partner.is_none() && queues.take_as_partner(cpu::id(), waiter) {
            psa().partner_is_ready.store(true, Release);
            set_partner(Some(Tcb::of(waiter)));
        } else {
            queues.notify(waiter);
        }
    });
}

/// Ends a handler for a WAIT: makes the current task wait, and runs its partner if that is ready.
#[inline(always)]
pub fn wait_for_sibling(tcb: &'static Tcb) -> ! {
    match partner() {
        Some(partner) if psa().partner_is_ready.load(Relaxed) => {
            save_current(tcb);
            psa().partner_is_ready.store(false, Release);
            set_partner(Some(tcb));
            // The two share one time slice, so that they cannot keep the CPU from others.
            run(partner, false)
        }
        _ => switch(tcb, Request::AwaitNotification { until: None }),
    }
}

/// Puts this CPU's partner, if it has one, back in the queues.
#[inline(always)]
pub(super) fn give_back(queues: &mut Queues) {
    if let Some(partner) = partner() {
        set_partner(None);
        queues.give_back_partner(cpu::id(), partner.id(), psa().partner_is_ready.load(Relaxed));
    }
}
