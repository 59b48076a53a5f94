//! The futex, from which a threads library builds its locks: sleep while a word has some value, and
//! wake those who sleep on a word.
//!
//! It needs no lock. A waiter first says in its [`Wait`] what it waits for, and then looks at the
//! word. A waker has changed the word first, and then looks at the threads. So at least one of the
//! two sees what the other has done, provided that each does a compare and swap in between: under
//! Hercules 3.13 nothing else keeps a load from passing a store.

use crate::errno::{Answer, EAGAIN, EINVAL, ETIMEDOUT, Failure, NOT_SERVED, TIMED_OUT};
use crate::process::Process;
use crate::threads::Thread;
use crate::{time, tracing, user};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use jobs::{KeptU32, KeptU64, Memo, Stop, UserTask, Way};
use logic::dispatch::{MAX_UNITS, UnitId};
use supervisor::{clock, dispatch};

// The operations, and two flags that may be added to them.
const WAIT: u32 = 0;
const WAKE: u32 = 1;
/// Wakes some waiters, and has others wait on a second word instead.
const REQUEUE: u32 = 3;
/// The same, if the first word still has some value.
const CMP_REQUEUE: u32 = 4;
/// As the first two, with a set of bits that must match, and for a wait a time and not a duration.
const WAIT_BITSET: u32 = 9;
const WAKE_BITSET: u32 = 10;
const PRIVATE: u32 = 128;
const BY_THE_DATE: u32 = 256;

const ALL_BITS: u32 = u32::MAX;

/// Each wait and each waking takes the next of these. So the longest waiter can go first.
static TICKETS: AtomicU64 = AtomicU64::new(1);

/// So that a waker need not look at every thread, the words are divided among *buckets*. Each has a
/// bit for every thread that may be waiting on one of its words. A bit that is on in vain does no harm.
static BUCKETS: [[AtomicU64; MAX_UNITS.div_ceil(64)]; 64] =
    [const { [const { AtomicU64::new(0) }; _] }; _];

fn bucket_of(word: u32) -> &'static [AtomicU64] {
    // Futexes are often evenly spaced. This multiplier scatters them.
    &BUCKETS[(word.wrapping_mul(0x9E37_79B9) >> 26) as usize]
}

/// Where the bucket of `word` has the bit for the thread of `task`.
fn place_of(task: UnitId, word: u32) -> (&'static AtomicU64, u64) {
    (&bucket_of(word)[task.index() / 64], 1 << (task.index() % 64))
}

/// Puts the thread of `task` in the bucket of `word`. That comes before its wait there can be seen.
fn enlist(task: UnitId, word: u32) {
    let (bits, bit) = place_of(task, word);
    if bits.load(Acquire) & bit == 0 {
        bits.fetch_or(bit, AcqRel);
    }
}

/// What one thread waits for.
#[derive(Default)]
pub struct Wait {
    /// Its place in the queue, or zero if it does not wait. To swap that for zero is to wake it.
    pub ticket: KeptU64,
    /// The word's address. Above that is half of the ticket, so that a requeue which was meant for
    /// one wait cannot move the thread's next.
    word: KeptU64,
    bits: KeptU32,
}

impl Wait {
    /// The address of the program's futex that the thread waits on, if it does.
    pub fn futex(&self) -> Option<u32> {
        let word = self.word.load(Acquire) as u32;
        (self.ticket.load(Acquire) != 0 && !is_the_kernels(word)).then_some(word)
    }

    /// Copies the wait of `task` to or from its checkpoint.
    pub fn carry(&self, task: UnitId, way: Way) {
        self.ticket.carry(way);
        self.word.carry(way);
        self.bits.carry(way);
        // A thread that waited for a turn asks for that afresh, and may not have to wait at all.
        match (way, self.word.load(Acquire) as u32) {
            (Way::Keep, _) => {}
            (Way::Restore, word) if is_the_kernels(word) => self.ticket.store(0, Release),
            (Way::Restore, word) => enlist(task, word),
        }
    }
}

/// Whether `word` is a key for [`sleep_while`], and so is the address of no futex of the program's.
fn is_the_kernels(word: u32) -> bool {
    !word.is_multiple_of(4)
}

/// A thread's wait, as it is found in the table.
struct Waiter {
    id: UnitId,
    wait: &'static Wait,
    ticket: u64,
}

fn marked(word: u32, ticket: u64) -> u64 {
    ticket << 32 | u64::from(word)
}

pub fn futex(task: &UserTask, arguments: [u64; 6]) -> Answer {
    let [address, operation, value, time_or_count, second_address, last] = arguments;
    let [operation, value, last] = [operation as u32, value as u32, last as u32];
    let clock = if operation & BY_THE_DATE == 0 { time::MONOTONIC } else { time::REALTIME };
    let operation = operation & !(PRIVATE | BY_THE_DATE);
    let bits = if matches!(operation, WAIT_BITSET | WAKE_BITSET) { last } else { ALL_BITS };
    if bits == 0 {
        return Err(EINVAL);
    }
    match operation {
        WAIT | WAIT_BITSET => {
            let is_absolute = operation == WAIT_BITSET;
            let deadline = || time::deadline(task, clock, is_absolute, time_or_count);
            let until = (time_or_count != 0).then(deadline).transpose()?;
            let word = word_at(address)?;
            wait(task, word, bits, until, &|| Ok(task.fetch_word(word as usize)? == value))
        }
        // Linux wakes one even if it is asked for none.
        WAKE | WAKE_BITSET => Ok(wake_matching(task, word_at(address)?, bits, value.max(1))),
        REQUEUE | CMP_REQUEUE => {
            let word = word_at(address)?;
            let second_word = word_at(second_address)?;
            if (value as i32) < 0 || (time_or_count as i32) < 0 {
                return Err(EINVAL);
            }
            if operation == CMP_REQUEUE && task.fetch_word(word as usize)? != last {
                return Err(EAGAIN);
            }
            let woken = wake(task, word, value);
            Ok(woken + requeue(task, word, second_word, time_or_count as u32))
        }
        _ => Err(NOT_SERVED),
    }
}

/// Checks the address of a word that the kernel is to use with one instruction.
pub fn word_at(address: u64) -> Result<u32, Failure> {
    if !address.is_multiple_of(4) {
        return Err(EINVAL);
    }
    Ok(user::area(address, 4)?.address as u32)
}

/// Sleeps until it is woken at `word`, unless `must_wait` is false once it is in the queue.
fn wait(
    task: &UserTask,
    word: u32,
    bits: u32,
    until: Option<u64>,
    must_wait: &dyn Fn() -> Result<bool, Failure>,
) -> Answer {
    let own = &Thread::of(task).wait;
    // A thread that has been rolled back into its wait has its old place in the queue, or its waking.
    let is_queued = !is_the_kernels(word) && task.recall(Memo::FirstTime).is_some();
    if !is_queued {
        // It stays in a bucket until it waits in another, as it often comes back to the same word.
        let last_word = own.word.load(Acquire) as u32;
        if last_word != word {
            let (bits, bit) = place_of(task.id(), last_word);
            bits.fetch_and(!bit, AcqRel);
        }
        enlist(task.id(), word);
        let ticket = TICKETS.fetch_add(1, AcqRel);
        own.word.store(marked(word, ticket), Release);
        own.bits.store(bits, Release);
        own.ticket.swap(ticket, AcqRel);
    }
    if !is_the_kernels(word) {
        task.remember(Memo::FirstTime, Some(1));
    }
    let sleep = || {
        if !is_queued && !must_wait()? {
            return Err(EAGAIN);
        }
        if !is_the_kernels(word) {
            tracing::futex_wait(word);
        }
        while own.ticket.load(Acquire) != 0 {
            if until.is_some_and(|until| clock::monotonic() >= until) {
                return Err(ETIMEDOUT);
            }
            task.wait(until)?;
        }
        Ok(0)
    };
    let slept = sleep();
    tracing::futex_end();
    let was_woken = own.ticket.swap(0, AcqRel) == 0;
    match slept {
        // A waker that has counted this thread must not have its waking lost to a time-out.
        Err(Failure::Error(TIMED_OUT)) if was_woken => Ok(0),
        // Nor to a thread that was never going to sleep, so the waking is passed on.
        Err(error) if was_woken => {
            wake_matching(task, own.word.load(Acquire) as u32, bits, 1);
            Err(error)
        }
        other => other,
    }
}

/// The key for a `word` of the kernel's. It is odd, and so is the address of no futex of the program's.
pub fn key_of(word: &KeptU32) -> u32 {
    word.as_ptr().addr() as u32 | 1
}

/// For the kernel's own use: if `must_wait` is true, sleeps until it is woken at `key` or `until` has come.
pub fn sleep_while(
    task: &UserTask,
    key: u32,
    until: Option<u64>,
    must_wait: &dyn Fn() -> bool,
) -> Result<(), Stop> {
    match wait(task, key, ALL_BITS, until, &|| Ok(must_wait())) {
        Err(Failure::Stop(stop)) => Err(stop),
        _ => Ok(()),
    }
}

/// Wakes up to `most` of the threads that wait on `word`, and returns how many it has.
pub fn wake(task: &UserTask, word: u32, most: u32) -> u64 {
    wake_matching(task, word, ALL_BITS, most)
}

/// The same, for those whose waits have one of `bits`.
fn wake_matching(task: &UserTask, word: u32, bits: u32, most: u32) -> u64 {
    for_longest_waiters(task, word, bits, most, &|Waiter { id, wait, ticket }| {
        let is_woken = wait.ticket.compare_exchange(ticket, 0, AcqRel, Acquire).is_ok();
        if is_woken {
            dispatch::notify(id);
        }
        is_woken
    })
}

/// Has up to `most` of the threads that wait on `from` wait on `to`, and returns how many it has.
fn requeue(task: &UserTask, from: u32, to: u32, most: u32) -> u64 {
    for_longest_waiters(task, from, ALL_BITS, most, &|Waiter { id, wait, ticket }| {
        enlist(id, to);
        let moved =
            wait.word.compare_exchange(marked(from, ticket), marked(to, ticket), AcqRel, Acquire);
        moved.is_ok() && wait.ticket.load(Acquire) == ticket
    })
}

/// Calls `act` with each thread that waits on `word`, the longest first, until it has succeeded
/// `most` times. It can fail because a thread has timed out, or been woken by another, meanwhile.
fn for_longest_waiters(
    task: &UserTask,
    word: u32,
    bits: u32,
    most: u32,
    act: &dyn Fn(Waiter) -> bool,
) -> u64 {
    // A thread that takes a later ticket sees the word as it is now, so it needs no waking.
    let mut tickets = 1..TICKETS.fetch_add(1, AcqRel);
    let mut count = 0;
    while count < most {
        let Some(waiter) = longest_waiter(task, word, bits, tickets.clone()) else { break };
        tickets.start = waiter.ticket + 1;
        count += u32::from(act(waiter));
    }
    count.into()
}

/// The thread that has waited longest on `word`, of those that have one of these `tickets`.
fn longest_waiter(
    task: &UserTask,
    word: u32,
    bits: u32,
    mut tickets: core::ops::Range<u64>,
) -> Option<Waiter> {
    let run = Process::of(task).run.load(Acquire);
    let mut longest = None;
    for (first, members) in (0..Thread::count()).step_by(64).zip(bucket_of(word)) {
        let mut members = members.load(Acquire);
        while members != 0 {
            let id = UnitId::from_bits(first + members.trailing_zeros());
            members &= members - 1;
            let Some(Thread { wait, .. }) = Thread::in_run(id, run) else { continue };
            // The ticket is read first. If it is still the same later, the rest belongs with it.
            let ticket = wait.ticket.load(Acquire);
            if tickets.contains(&ticket)
                && wait.word.load(Acquire) as u32 == word
                && wait.bits.load(Acquire) & bits != 0
            {
                longest = Some(Waiter { id, wait, ticket });
                tickets.end = ticket;
            }
        }
    }
    longest
}
