//! Signals, as far as they go with no handlers.
//!
//! A program may ignore a signal, block it or set a handler for it, and all that is kept. Nothing
//! sends one but the program itself. If one then comes that Linux would act on, the job ends. That
//! goes for one with a handler too, since to go on without calling it would give a wrong result.

use crate::errno::{Answer, EINVAL, ENOMEM, ESRCH, Failure, NOT_SERVED};
use crate::notes::{self, ACTIONS, ALARM_INTERVAL};
use crate::process::{self, Process};
use crate::threads::{self, Thread};
use crate::time::{self, Unit};
use crate::user;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use jobs::{KeptU64, Memo, UserTask, Way};
use logic::abend::Abend;
use logic::message::Id;
use logic::tod;
use supervisor::{clock, dispatch};
use upper_logic::job::Ending;

const SIGNALS: u64 = 64;
const ABORT: u64 = 6;
/// SIGKILL and SIGSTOP cannot be blocked, ignored or handled.
const UNSTOPPABLE: u64 = bit(9) | bit(19);
/// SIGCHLD, SIGCONT, SIGURG and SIGWINCH do nothing unless they are handled.
const HARMLESS: u64 = bit(17) | bit(18) | bit(23) | bit(28);

// What an action has in place of a handler's address.
const DEFAULT: u64 = 0;
const IGNORE: u64 = 1;
/// An action is its handler, its flags, and two more doublewords.
type Action = [[u8; 8]; 4];

/// What one thread has to do with signals.
#[derive(Default)]
pub struct Signals {
    /// The set that it blocks.
    pub mask: KeptU64,
    /// Those that have been sent to it, and have not been acted on.
    pending: KeptU64,
    /// The address and size of the stack that its handlers would run on. The size is zero for none.
    stack: [KeptU64; 2],
}

impl Signals {
    pub fn carry(&self, way: Way) {
        for word in [&self.mask, &self.pending, &self.stack[0], &self.stack[1]] {
            word.carry(way);
        }
    }

    /// Makes them those of a new thread.
    pub fn reset(&self, mask: u64) {
        self.mask.store(mask & !UNSTOPPABLE, Release);
        self.pending.store(0, Release);
        self.stack[0].store(0, Release);
        self.stack[1].store(0, Release);
    }
}

/// The bit for `signal` in a set.
const fn bit(signal: u64) -> u64 {
    1 << (signal - 1)
}

/// Checks a signal's number, which may be 0 if the caller only asks whether it could send one.
fn number(signal: u64) -> Result<u64, Failure> {
    Some(signal as u32 as u64).filter(|&signal| signal <= SIGNALS).ok_or(EINVAL)
}

/// Where the action for `signal` is, in the notes.
fn place_of(signal: u64) -> usize {
    ACTIONS.start + (signal as usize - 1) * size_of::<Action>()
}

fn is_ignored(signal: u64, handler: u64) -> bool {
    handler == IGNORE || handler == DEFAULT && bit(signal) & HARMLESS != 0
}

pub fn sigaction(task: &UserTask, signal: u64, new: u64, old: u64) -> Answer {
    let signal = number(signal)?;
    if signal == 0 || new != 0 && bit(signal) & UNSTOPPABLE != 0 {
        return Err(EINVAL);
    }
    let _turn = Process::of(task).noting.take(task)?;
    let mut before = Action::default();
    notes::fetch(task, place_of(signal), before.as_flattened_mut())?;
    if new != 0 {
        let mut action = Action::default();
        user::fetch_bytes(task.space(), new, action.as_flattened_mut())?;
        notes::store(task, place_of(signal), action.as_flattened())?;
        if is_ignored(signal, u64::from_be_bytes(action[0])) {
            Process::of(task).pending_signals.fetch_and(!bit(signal), AcqRel);
            for (_, thread) in threads::siblings(task) {
                thread.signals.pending.fetch_and(!bit(signal), AcqRel);
            }
        }
    }
    user::store_if_wanted(task.space(), old, before.map(u64::from_be_bytes))?;
    Ok(0)
}

pub fn sigprocmask(task: &UserTask, how: u64, new: u64, old: u64) -> Answer {
    const BLOCK: u32 = 0;
    const UNBLOCK: u32 = 1;
    const SET: u32 = 2;
    let thread = Thread::of(task);
    let before = thread.signals.mask.load(Acquire);
    if new != 0 {
        let [set] = user::fetch(task.space(), new)?;
        let mask = match how as u32 {
            BLOCK => before | set,
            UNBLOCK => before & !set,
            SET => set,
            _ => return Err(EINVAL),
        };
        // A swap, so that a sender either sees the new mask, or has its signal seen below.
        thread.signals.mask.swap(mask & !UNSTOPPABLE, AcqRel);
        act_on_pending(task, thread)?;
    }
    user::store_if_wanted(task.space(), old, [before])?;
    Ok(0)
}

/// Carries out `call` while the caller blocks just the set of signals at `mask`, if there is one.
pub fn with_mask(task: &UserTask, mask: u64, call: &dyn Fn() -> Answer) -> Answer {
    const SET: u64 = 2;
    let own = &Thread::of(task).signals.mask;
    let before = task.once(Memo::FirstTime, || Ok::<_, Failure>(own.load(Acquire)))?;
    sigprocmask(task, SET, mask, 0)?;
    let answer = call();
    own.store(before, Release);
    act_on_pending(task, Thread::of(task))?;
    answer
}

pub fn sigpending(task: &UserTask, result: u64) -> Answer {
    let own = Thread::of(task).signals.pending.load(Acquire);
    user::store(task.space(), result, [own | Process::of(task).pending_signals.load(Acquire)])?;
    Ok(0)
}

pub fn sigaltstack(task: &UserTask, new: u64, old: u64) -> Answer {
    /// The flag that says that there is no such stack. It has 32 bits, at the left of its doubleword.
    const DISABLED: u64 = 2;
    const SMALLEST: u64 = 2048;
    let stack = &Thread::of(task).signals.stack;
    let [address_before, size_before] = stack.each_ref().map(|it| it.load(Acquire));
    if new != 0 {
        let [address, flags, size] = user::fetch(task.space(), new)?;
        let (address, size) = match flags >> 32 {
            DISABLED => (0, 0),
            3.. => return Err(EINVAL),
            _ if size < SMALLEST => return Err(ENOMEM),
            _ => (address, size),
        };
        stack[0].store(address, Release);
        stack[1].store(size, Release);
    }
    let flags = if size_before == 0 { DISABLED << 32 } else { 0 };
    user::store_if_wanted(task.space(), old, [address_before, flags, size_before])?;
    Ok(0)
}

/// Sends a signal to a process, which can only be the caller's. Any thread that does not block it takes it.
pub fn kill(task: &UserTask, target: u64, signal: u64) -> Answer {
    let signal = number(signal)?;
    // Zero is the caller's group, and a negative number a group that is named.
    if (target as i32).unsigned_abs() > process::ID {
        return Err(ESRCH);
    }
    if signal != 0 {
        Process::of(task).pending_signals.fetch_or(bit(signal), AcqRel);
        for (_, thread) in threads::siblings(task) {
            act_on_pending(task, thread)?;
        }
    }
    Ok(0)
}

/// Sends a signal to one thread.
pub fn tgkill(task: &UserTask, target: u64, tid: u64, signal: u64) -> Answer {
    let signal = number(signal)?;
    if tid as i32 <= 0 {
        return Err(EINVAL);
    }
    if target as u32 != process::ID {
        return Err(ESRCH);
    }
    let (_, thread) = threads::find(task, tid)?;
    if signal != 0 {
        thread.signals.pending.fetch_or(bit(signal), AcqRel);
        act_on_pending(task, thread)?;
    }
    Ok(0)
}

/// Sends the caller the signal for a write to a pipe that nobody reads.
pub fn raise_for_broken_pipe(task: &UserTask) -> Result<(), Failure> {
    const BROKEN_PIPE: u64 = 13;
    let thread = Thread::of(task);
    thread.signals.pending.fetch_or(bit(BROKEN_PIPE), AcqRel);
    act_on_pending(task, thread)
}

/// Acts on each signal that is pending for `thread` or its process, and that it does not block.
fn act_on_pending(task: &UserTask, thread: &Thread) -> Result<(), Failure> {
    let mask = thread.signals.mask.load(Acquire);
    for pending in [&thread.signals.pending, &Process::of(task).pending_signals] {
        if pending.load(Acquire) & !mask != 0 {
            let due = pending.fetch_and(mask, AcqRel) & !mask;
            for signal in (1..=SIGNALS).filter(|&signal| due & bit(signal) != 0) {
                act_on(task, signal)?;
            }
        }
    }
    Ok(())
}

/// Ends the job, unless `signal` is to be ignored.
fn act_on(task: &UserTask, signal: u64) -> Result<(), Failure> {
    let mut handler = [0; 8];
    notes::fetch(task, place_of(signal), &mut handler)?;
    let why = match u64::from_be_bytes(handler) {
        handler if is_ignored(signal, handler) => return Ok(()),
        DEFAULT if signal == ABORT => return Err(Failure::Stop(Abend::ABORTED.into())),
        DEFAULT => "that ends it",
        _ => "signal handlers are not served, and pthread_cancel needs one",
    };
    // The job's end comes first, so that no rollback can repeat the message.
    task.end_job(Ending::Abended(Abend::SIGNALLED));
    task.note(Id::CallNotServed, &[format_args!("it has sent itself signal {signal}; {why}")])?;
    Err(Failure::Stop(Abend::SIGNALLED.into()))
}

/// Has the job end after `length`, or with zero not at all. Returns what was left of the last alarm.
fn set_alarm(task: &UserTask, length: Duration) -> Duration {
    let time = if length.is_zero() { 0 } else { time::after(length) };
    let before = task.set_alarm(time);
    // A thread that is waiting must come to know of it, as the caller may end first.
    for (unit, _) in threads::siblings(task) {
        dispatch::notify(unit);
    }
    tod::duration(before.saturating_sub(clock::monotonic()))
}

pub fn alarm(task: &UserTask, seconds: u64) -> u64 {
    let left = set_alarm(task, Duration::from_secs(seconds as u32 as u64));
    // To the nearest second, but an alarm that was still set never shows as none.
    (left + Duration::from_millis(500)).as_secs().max((!left.is_zero()).into())
}

/// Serves the timer that `alarm` uses. Its first signal ends the job, so its interval is only kept.
pub fn setitimer(task: &UserTask, which: u64, new: u64, old: u64) -> Answer {
    const REAL: u32 = 0;
    const INTERVAL_BYTES: u64 = 16;
    if which as u32 != REAL {
        return Err(NOT_SERVED);
    }
    let interval: [u64; 2] = user::fetch(task.space(), new)?;
    let length = time::fetch(task, new.wrapping_add(INTERVAL_BYTES), Unit::Microseconds)?;

    // The wait for this comes before any change, so that the call can be made again.
    let _turn = Process::of(task).noting.take(task)?;
    let [seconds, microseconds] = Unit::Microseconds.split(set_alarm(task, length));
    let mut before = [[0; 8]; 2];
    notes::fetch(task, ALARM_INTERVAL.start, before.as_flattened_mut())?;
    let interval = if length.is_zero() { [0; 2] } else { interval };
    notes::store(task, ALARM_INTERVAL.start, interval.map(u64::to_be_bytes).as_flattened())?;
    let [whole, part] = before.map(u64::from_be_bytes);
    user::store_if_wanted(task.space(), old, [whole, part, seconds, microseconds])?;
    Ok(0)
}
