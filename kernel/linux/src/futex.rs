//! The futex, from which a threads library builds its locks: sleep while a word has some value, and
//! wake those who sleep on a word.
//!
//! It needs no lock. A waiter first says in its [`Thread`] what it waits for, and then looks at the
//! word. A waker has changed the word first, and then looks at the threads. So at least one of the
//! two sees what the other has done, provided that each does a compare and swap in between: under
//! Hercules 3.13 nothing else keeps a load from passing a store.

use crate::errno::{Answer, EAGAIN, EINVAL, ETIMEDOUT, Failure, TIMED_OUT};
use crate::threads::{self, Thread};
use crate::{time, user};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use jobs::UserTask;
use logic::dispatch::UnitId;
use supervisor::{clock, dispatch};

// The operations, and two flags that may be added to them.
const WAIT: u64 = 0;
const WAKE: u64 = 1;
/// As the first two, with a set of bits that must match, and for a wait a time and not a duration.
const WAIT_BITSET: u64 = 9;
const WAKE_BITSET: u64 = 10;
const PRIVATE: u64 = 128;
const BY_THE_DATE: u64 = 256;

/// Each wait and each waking takes the next of these. So the longest waiter can go first.
static TICKETS: AtomicU64 = AtomicU64::new(1);

/// A thread's wait, as it is found in the table.
struct Waiter {
    id: UnitId,
    thread: &'static Thread,
    ticket: u64,
}

pub fn futex(
    task: &UserTask,
    address: u64,
    operation: u64,
    value: u32,
    timeout: u64,
    bits: u32,
) -> Answer {
    let clock = if operation & BY_THE_DATE == 0 { time::MONOTONIC } else { time::REALTIME };
    let operation = operation as u32 as u64 & !(PRIVATE | BY_THE_DATE);
    if matches!(operation, WAIT_BITSET | WAKE_BITSET) && bits != u32::MAX {
        return Err(Failure::NotServed);
    }
    match operation {
        WAIT | WAIT_BITSET => {
            let is_absolute = operation == WAIT_BITSET;
            let until = (timeout != 0).then(|| time::deadline(task, clock, is_absolute, timeout));
            wait(task, word_at(address)?, value, until.transpose()?)
        }
        WAKE | WAKE_BITSET => Ok(wake(task, word_at(address)?, value)),
        _ => Err(Failure::NotServed),
    }
}

/// Checks the address of a word that the kernel is to use with one instruction.
pub fn word_at(address: u64) -> Result<usize, Failure> {
    if !address.is_multiple_of(4) {
        return Err(EINVAL);
    }
    Ok(user::area(address, 4)?.address)
}

fn wait(task: &UserTask, word: usize, expected: u32, until: Option<u64>) -> Answer {
    let thread = Thread::of(task);
    let awaited = &thread.ticket;
    thread.futex.store(word as u32, Release);
    awaited.swap(TICKETS.fetch_add(1, AcqRel), AcqRel);
    let sleep = || {
        if task.fetch_word(word)? != expected {
            return Err(EAGAIN);
        }
        while awaited.load(Acquire) != 0 {
            if until.is_some_and(|until| clock::monotonic() >= until) {
                return Err(ETIMEDOUT);
            }
            task.may_go_on()?;
            dispatch::await_notification(until);
        }
        Ok(0)
    };
    let slept = sleep();
    let was_woken = awaited.swap(0, AcqRel) == 0;
    match slept {
        // A waker that has counted this thread must not have its waking lost to a time-out.
        Err(Failure::Error(TIMED_OUT)) if was_woken => Ok(0),
        // Nor to a thread that was never going to sleep, so the waking is passed on.
        Err(error) if was_woken => {
            wake(task, word, 1);
            Err(error)
        }
        other => other,
    }
}

/// Wakes up to `most` of the threads that wait on `word`, and returns how many it has.
pub fn wake(task: &UserTask, word: usize, most: u32) -> u64 {
    // A thread that takes a later ticket sees the word as it is now, so it needs no waking.
    let own_ticket = TICKETS.fetch_add(1, AcqRel);
    let mut woken = 0;
    while woken < most {
        let Some(waiter) = longest_waiter(task, word, own_ticket) else { break };
        let Waiter { id, thread, ticket } = waiter;
        // It may have timed out, or been woken by another, meanwhile.
        if thread.ticket.compare_exchange(ticket, 0, AcqRel, Acquire).is_ok() {
            dispatch::notify(id);
            woken += 1;
        }
    }
    woken.into()
}

/// The thread that has waited longest on `word`, of those whose tickets are `before` this one.
fn longest_waiter(task: &UserTask, word: usize, mut before: u64) -> Option<Waiter> {
    let mut longest = None;
    for (id, thread) in threads::siblings(task) {
        // The ticket is read before the word. If it is still the same later, the two belong together.
        let ticket = thread.ticket.load(Acquire);
        if ticket != 0 && ticket < before && thread.futex.load(Acquire) as usize == word {
            longest = Some(Waiter { id, thread, ticket });
            before = ticket;
        }
    }
    longest
}
