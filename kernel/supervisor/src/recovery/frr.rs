//! Recovery routines: setting one, and going back to it after an error.
//!
//! [`protect`] and [`estae`] work like `setjmp` and `longjmp`. Each links an `Entry` into a list
//! and calls its body. After an error, the stack is cut back to the newest entry, and its routine
//! is called.
//!
//! An entry is on the stack of the call that set it, with the registers to return with. So it is
//! all in storage, and still there when a CPU's registers are lost.

use super::{Abend, Error, abend};
use crate::lock::{self, Held, SpinLock, Tested};
use crate::psa::{self, RecoveryStack, psa};
use crate::trace::{self, Event};
use crate::{cpu, disabled, dispatch};
use core::cell::Cell;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use logic::name::Name;
use zarch::stack::{self, Mark};

/// How deep functional recovery routines can nest, as in VS2.
pub const MAX_FRRS: u8 = 16;

/// What a recovery routine decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Free the locks that the body obtained, and return the error from [`protect`].
    Retry,
    /// Pass the error, and those locks, to the next older routine.
    Percolate,
}

/// What a functional recovery routine is told. VS2 calls it the system diagnostic work area (SDWA).
pub struct Sdwa {
    /// What has gone wrong.
    pub error: Error,
    /// The locks that were held when the routine was set, and so are not the body's.
    held_before: Held,
}

/// One recovery routine, while it is set.
struct Entry<'a> {
    /// The next older entry, or null.
    older: *mut (),
    /// The place on the stack to go back to.
    mark: Cell<Mark>,
    name: Name,
    is_estae: bool,
    /// How many FRRs are set, up to and including this entry.
    frrs: u8,
    body: *mut (dyn FnMut() + 'a),
    routine: &'a dyn Fn(&mut Sdwa) -> Verdict,
    /// The routine has been entered, so a further error may be its own.
    entered: AtomicBool,
    /// What the call returns: the error, if the routine has retried.
    outcome: Cell<Result<(), Error>>,

    // The caller's state, which is restored before the routine runs:
    held: Held,
    disables: u32,
    enabled: bool,
}

/// The list that this CPU is using: that of its current unit, or else its own.
fn current_list() -> &'static RecoveryStack {
    dispatch::current().map_or(&psa().recovery, |tcb| &tcb.recovery)
}

/// The routine that was set last in `list`.
fn newest(list: &RecoveryStack) -> Option<&Entry<'static>> {
    // SAFETY: an entry is unlinked before the call that made it returns.
    unsafe { list.newest.load(Acquire).cast::<Entry<'static>>().as_ref() }
}

/// SETFRR: runs `body` under a functional recovery routine (FRR).
///
/// If `body` fails, its calls are abandoned, and no destructors run. Each lock that it held and that
/// has a repair routine is repaired and freed. Then `routine` is called, with the other locks still
/// held. If the routine itself fails, the error percolates. If its CPU dies, it is called again.
/// If `body` has moved a lock's guard somewhere that outlives it, do not use that guard after a retry.
///
/// Abends 07D if [`MAX_FRRS`] are set already.
#[inline] // Or in the quick profile it takes stack of its own, and 16 FRRs overflow a task's stack.
pub fn protect<T>(
    name: Name,
    body: impl FnOnce() -> T,
    routine: impl Fn(&mut Sdwa) -> Verdict,
) -> Result<T, Error> {
    returning(body, |body| run(name, false, body, &routine))
}

/// ESTAE (extended specify task abnormal exit): as [`protect`], for a task that holds no lock. Its
/// routine is called enabled, once all locks are freed, and so it may wait.
pub fn estae<T>(
    name: Name,
    body: impl FnOnce() -> T,
    routine: impl Fn(&Error) -> Verdict,
) -> Result<T, Error> {
    if !dispatch::may_wait() {
        abend(Abend::MAY_NOT_WAIT);
    }
    returning(body, |body| run(name, true, body, &|sdwa| routine(&sdwa.error)))
}

/// Lets `run`, which takes a body with no result, run one that has a result.
///
/// An error can strike while the closure or its result is half moved, so neither is ever dropped
/// here.
#[inline] // For the same reason as `protect`.
fn returning<T>(
    body: impl FnOnce() -> T,
    run: impl FnOnce(&mut dyn FnMut()) -> Result<(), Error>,
) -> Result<T, Error> {
    let mut body = ManuallyDrop::new(body);
    let mut result = MaybeUninit::uninit();
    run(&mut || {
        // SAFETY: `run` calls this closure only once.
        let body = unsafe { ManuallyDrop::take(&mut body) };
        result.write(body());
    })?;
    // SAFETY: `run` has returned no error, so the closure has run to its end.
    Ok(unsafe { result.assume_init() })
}

/// Builds an entry on this call's stack, and runs `body` under it.
fn run(
    name: Name,
    is_estae: bool,
    body: &mut dyn FnMut(),
    routine: &dyn Fn(&mut Sdwa) -> Verdict,
) -> Result<(), Error> {
    // Recovery runs below the entry, and must not itself run out of stack.
    stack::probe::<2048>();
    let list = current_list();
    let frrs = newest(list).map_or(0, |older| older.frrs) + u8::from(!is_estae);
    // A signal's routine is let past the limit, as it may interrupt code that has reached it.
    if frrs > MAX_FRRS && name != crate::signal::RECOVERY {
        abend(Abend::FRR_OVERFLOW);
    }
    let entry = Entry {
        older: list.newest.load(Relaxed),
        mark: Cell::new(Mark(0)),
        name,
        is_estae,
        frrs,
        body,
        routine,
        entered: AtomicBool::new(false),
        outcome: Cell::new(Ok(())),
        held: lock::held(),
        disables: psa().disables.load(Relaxed),
        enabled: psa::is_enabled() || psa().reenable.load(Relaxed),
    };
    // SAFETY: `attempt` expects an Entry, and unlinks it before it returns.
    unsafe { stack::mark(ptr::from_ref(&entry).cast_mut().cast(), attempt) };
    entry.outcome.get()
}

/// Links the entry, runs its body, and unlinks it. `mark` is the way back to the end of `run`.
unsafe extern "C" fn attempt(data: *mut (), mark: Mark) {
    // SAFETY: `run` passes its Entry.
    let entry = unsafe { &*data.cast::<Entry<'_>>() };
    let list = current_list();
    entry.mark.set(mark);
    list.newest.store(data, Release);
    // SAFETY: `run` lent the body for as long as the entry lives.
    unsafe { (*entry.body)() };
    list.newest.store(entry.older, Release);
}

/// Goes to the newest routine that can take the error in the PSA, and returns if there is none.
///
/// If a routine is running already, the error is its own fault, and it is passed over. But an error
/// that `is_external`, such as a CPU's death, is nobody's fault, so the routine is then run again.
///
/// `supervisor_only` says that a handler has failed. The routines of the unit that it had
/// interrupted are then not used.
pub(super) fn unwind_to_newest(is_external: bool, supervisor_only: bool) {
    let list = current_list();
    while let Some(entry) = newest(list) {
        if supervisor_only && !cpu::is_on_cpu_stack(entry.mark.get().0) {
            return;
        }
        if !entry.entered.swap(true, Relaxed) || is_external {
            // SAFETY: a linked entry's mark is still live, and `recover` expects the entry.
            unsafe { stack::unwind(list.newest.load(Relaxed), recover, entry.mark.get()) };
        }
        trace::record(Event::Percolate { routine: entry.name });
        list.newest.store(entry.older, Release);
    }
}

/// Runs an entry's routine, once the stack has been cut back. To return from here is to return from
/// `run`.
unsafe extern "C" fn recover(data: *mut (), _: Mark) {
    // SAFETY: unwind_to_newest passes a live Entry.
    let entry = unsafe { &*data.cast::<Entry<'_>>() };
    let error = super::restore_cpu(entry.held, entry.disables, entry.enabled);
    let mut sdwa = Sdwa { error, held_before: entry.held };
    if entry.is_estae {
        sdwa.free_locks();
    }
    trace::record(Event::Recover { routine: entry.name });
    let unlink = || current_list().newest.store(entry.older, Release);
    // The entry stays linked while its routine runs, so that the routine is run again if its CPU dies.
    let verdict = (entry.routine)(&mut sdwa);
    if verdict == Verdict::Retry && error.may_retry() {
        sdwa.free_locks();
        super::log_retry(&error, entry.name);
        entry.outcome.set(Err(error));
        unlink();
        return;
    }
    disabled(|| {
        trace::record(Event::Percolate { routine: entry.name });
        unlink();
        super::percolate(error, stack::pointer())
    })
}

impl Sdwa {
    /// The data of `lock`, if the body held it when it failed.
    pub fn inherited<'a, T>(&'a mut self, lock: &'a SpinLock<T>) -> Option<&'a mut T> {
        let ours = lock.test() == Tested::Held && !self.held_before.contains(lock.level().bit());
        // SAFETY: this CPU holds the lock, and its guard was abandoned with the body.
        ours.then(|| unsafe { &mut *lock.data() })
    }

    /// Frees the locks that the body obtained, so that older routines do not get them.
    pub fn free_locks(&mut self) {
        lock::free_all_but(self.held_before);
    }
}
