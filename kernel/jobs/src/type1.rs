//! Type 1 service calls: as in VS2, the shortest run in the interruption handler, with
//! interruptions disabled. That saves the trip to the task's kernel code and back.
//!
//! Each does only its common case, and then does not return. For anything else it returns, having
//! changed nothing that the program can see, and [`crate::services`] carries out the call.

use crate::{mended, services};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use logic::dispatch::{Request, UnitId};
use logic::ecb::{POSTED, WAITING};
use mending::trap;
use supervisor::dispatch::{self, Tcb};
use upper_logic::svc;
use zarch::interruption::{Context, SaveArea};
use zarch::lowcore::Lowcore;

/// Calls `work` with the program's registers and PSW, as the interruption has saved them. No
/// reference to them is kept, as the dispatcher reads them by their address.
#[inline(always)]
fn with_context<T>(work: impl FnOnce(&mut Context) -> T) -> T {
    // SAFETY: this file runs only in the SVC handler, disabled, so nothing else uses this CPU's
    // save area. No `work` calls this function again, so the reference is the only one.
    work(unsafe { &mut *Lowcore::OWN.context(SaveArea::Normal) })
}

#[inline(always)]
fn register(number: usize) -> u64 {
    with_context(|context| context.registers[number])
}

/// Carries out SVC `number` for the program of `tcb`, and does not return, if the call is a short
/// one. Only the SVC interruption handler may call this.
#[inline(always)]
pub fn serve_at_once(number: u8, tcb: &'static Tcb) {
    // Any program may have these, whichever system's calls it makes.
    if trap::may_be_fence(number) {
        return fence(number);
    }
    if tcb.problem.has_no_short_calls.load(Relaxed) {
        return;
    }
    match number {
        // With an empty set of CPUs, the call only asks.
        svc::AFFINITY if register(2) == 0 => answer(services::affinity_result()),
        svc::YIELD => {
            with_context(|context| context.registers[2] = 0);
            dispatch::switch(tcb, Request::Yield)
        }
        svc::WAIT => wait(tcb),
        svc::POST => post(tcb),
        _ => {}
    }
}

/// The call that has taken the place of a fence. One that comes by way of an EXECUTE is longer, and
/// needs more care.
fn fence(number: u8) {
    if matches!(number, trap::LIGHT_FENCE | trap::FULL_FENCE)
        && Lowcore::OWN.svc_length() == 2
        && mended::mends_fences()
    {
        mended::serialize();
        dispatch::resume()
    }
}

/// Goes back to the program, with `result` in register 2.
#[inline(always)]
fn answer(result: u64) -> ! {
    with_context(|context| context.registers[2] = result);
    dispatch::resume()
}

/// Applies `change` to the ECB that register 2 names, and returns what it held before. Gives `None`
/// if the ECB is not aligned, its page is not in storage and writable, or another CPU changes it
/// meanwhile.
#[inline(always)]
fn update_ecb(tcb: &Tcb, change: impl Fn(u32) -> u32) -> Option<u32> {
    let ecb = register(2) as usize;
    if !ecb.is_multiple_of(4) {
        return None;
    }
    // The page is the job's own, so its key would allow the store, and need not be tried.
    let update = |real: usize| {
        // SAFETY: the word is aligned, as checked above. `touch_resident` has found it in a page
        // that the job may store into, and keeps the page there until this returns.
        let ecb = unsafe { AtomicU32::from_ptr(real as *mut u32) };
        let word = ecb.load(Acquire);
        if change(word) == word {
            return Some(word);
        }
        ecb.compare_exchange(word, change(word), AcqRel, Acquire).ok()
    };
    // SAFETY: the handler is disabled. The task is running, so its job's tables still exist.
    unsafe { paging::touch_resident(tcb.problem.space(), ecb, update)? }
}

/// WAIT, on an ECB that is posted, is clear, or names this task already.
fn wait(tcb: &'static Tcb) {
    let ecb = register(2) as usize;
    let mine = WAITING | tcb.id().to_bits();
    tcb.problem.set_awaited(Some(ecb));
    match update_ecb(tcb, |word| if word == 0 { mine } else { word }) {
        Some(word) if word & POSTED != 0 => {
            tcb.problem.set_awaited(None);
            answer((word % POSTED).into())
        }
        Some(word) if word == 0 || word == mine => {
            // Move the PSW back, so that when the task wakes it executes the SVC again, and so
            // looks at the ECB again.
            let length = Lowcore::OWN.svc_length();
            with_context(|context| context.psw.address = context.psw.address.wrapping_sub(length));
            dispatch::wait_for_sibling(tcb)
        }
        _ => {}
    }
}

/// POST. The waiter that the ECB names is woken only if it is a task of the same job.
fn post(tcb: &Tcb) {
    let code = register(3) as u32 % POSTED;
    let Some(word) = update_ecb(tcb, |_| POSTED | code) else { return };
    if word & WAITING != 0 {
        dispatch::post_sibling(tcb, UnitId::from_bits(word));
    }
    answer(0)
}
