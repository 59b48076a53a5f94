//! WAIT and POST, which are VS2's sleep and wakeup; and waits for a time.
//!
//! A task waits on an event control block ([`Ecb`]), a word that says whether the event has
//! happened, and otherwise who is waiting. Another task or a handler posts it.
//!
//! If the waker knows which task is waiting, no ECB is needed. The task [awaits a
//! notification](await_notification), and the waker [notifies](notify) it.
//!
//! The dispatcher may wake a task for no reason, as it does all of them after a repair. So whoever
//! waits does so in a loop, and looks again at what it waits for.

use super::{Ecb, current, give_up_cpu, with_queues};
use crate::recovery::abend;
use crate::{clock, cpu, lock, psa};
use core::time::Duration;
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::dispatch::{Refusal, Request, UnitId};
use logic::tod::{self, Patience};

const SHORTEST_NAP: u64 = 50 * tod::MICROSECOND;
const LONGEST_NAP: u64 = 1000 * tod::MICROSECOND;

/// Whether the caller is an enabled task that holds no lock.
pub fn may_wait() -> bool {
    psa::is_enabled() && current().is_some_and(|tcb| tcb.is_task()) && lock::held().is_empty()
}

/// Gives up the CPU until `request` is met, or the task is woken for no reason. Abends 0F8 unless
/// the caller [may wait](may_wait).
fn block(request: Request<'_>) {
    if !may_wait() {
        abend(Abend::MAY_NOT_WAIT);
    }
    give_up_cpu(request);
}

/// Waits until `ecb` is posted, and returns the code. One task at a time may wait on it.
pub fn wait(ecb: &Ecb) -> u32 {
    loop {
        if let Some(code) = ecb.posted() {
            return code;
        }
        block(Request::Wait { ecb, until: None });
    }
}

/// Waits until `ecb` is posted, `until` comes, or the task is woken for no
/// reason. It suits a caller whose condition is not in the ECB itself.
pub fn wait_once(ecb: &Ecb, until: Option<u64>) {
    block(Request::Wait { ecb, until });
}

/// Waits until someone calls [`notify`] for this task, `until` comes, or it is woken for no
/// reason. A call that came just before this one is not lost.
pub fn await_notification(until: Option<u64>) {
    block(Request::AwaitNotification { until });
}

/// Ends the wait of `unit` in [`await_notification`], or its next if it is not in one.
pub fn notify(unit: UnitId) {
    with_queues(|queues| queues.notify(unit));
}

/// As [`wait`], but gives up after `limit`.
pub fn wait_for(ecb: &Ecb, limit: Duration) -> Option<u32> {
    wait_with_limit(limit, || ecb.posted(), |until| Request::Wait { ecb, until })
}

/// Posts `ecb` with a 30-bit code. Any code may post, except a holder of DISP and a signal's
/// routine.
pub fn post(ecb: &Ecb, code: u32) {
    // Disabled, so that it is not preempted with the waiter still asleep.
    crate::disabled(|| {
        if let Some(waiter) = ecb.mark_posted(code) {
            with_queues(|queues| queues.wake(waiter));
        }
    });
}

/// Waits for at least `time`.
pub fn sleep(time: Duration) {
    let until = clock::steady().saturating_add(tod::units(time));
    loop {
        block(Request::Sleep { until });
        if clock::steady() >= until {
            return;
        }
    }
}

/// Looks at `condition` at least every millisecond, and tells whether it came true within `limit`.
pub fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    // Most waits are short, so the naps begin short, and double.
    let mut nap = SHORTEST_NAP;
    let sleep = |_| {
        let until = clock::steady() + nap;
        nap = LONGEST_NAP.min(2 * nap);
        Request::Sleep { until }
    };
    wait_with_limit(limit, || condition().then_some(()), sleep).is_some()
}

/// Waits by `request` until `look` finds something, for at most `limit`.
///
/// It waits in short steps and adds them up, so that a pause of the whole emulator does not use up
/// the limit.
pub(super) fn wait_with_limit<'a, T>(
    limit: Duration,
    mut look: impl FnMut() -> Option<T>,
    mut request: impl FnMut(Option<u64>) -> Request<'a>,
) -> Option<T> {
    let mut patience = Patience::new(limit);
    loop {
        if let Some(found) = look() {
            return Some(found);
        }
        let now = clock::steady();
        if patience.has_run_out(now) {
            return look();
        }
        block(request(Some(now + patience.next_step())));
    }
}

/// Lets other ready work of the same priority run.
pub fn yield_now() {
    give_up_cpu(Request::Yield);
}

/// Binds the caller to a set of CPUs, and returns on one of them.
pub fn set_affinity(cpus: CpuSet) -> Result<(), Refusal> {
    let Some(tcb) = current() else { abend(Abend::MAY_NOT_WAIT) };
    with_queues(|queues| queues.set_affinity(tcb.id(), cpus))?;
    if !cpus.contains(cpu::id()) {
        yield_now();
    }
    Ok(())
}
