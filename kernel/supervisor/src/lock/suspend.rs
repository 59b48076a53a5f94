//! The suspend locks, LOCAL and CMS, which a task or an SRB holds, enabled.
//!
//! Each address space has a LOCAL lock, for what only that space uses. The one cross-memory
//! services (CMS) lock is for what several spaces share. A holder can be preempted, so spinning for
//! it could last for ever. In place of that, a requester gives up its CPU, and lends its priority
//! to the holder.

use super::Mode;
use crate::dispatch::{self, Tcb};
use crate::psa;
use crate::recovery::abend;
use crate::trace::{self, Event};
use core::marker::PhantomData;
use core::ptr;
use logic::abend::Abend;
use logic::dispatch::{MAX_SPACES, Request};
use logic::lock::{Held, Level, NotObtained, SuspendWord};

/// The LOCAL lock of each address space.
pub static LOCAL: [SuspendWord; MAX_SPACES] = [const { SuspendWord::new() }; _];
/// The cross-memory services lock.
pub static CMS: SuspendWord = SuspendWord::new();

/// Proves that the running task or SRB holds the lock, on whichever CPU it is.
pub struct SuspendGuard {
    level: Level,
    _in_this_unit: PhantomData<*const ()>,
}

/// Obtains the LOCAL lock of the caller's address space. Abends 073 if the
/// caller holds any lock.
pub fn local() -> SuspendGuard {
    setlock(Level::Local, Mode::Unconditional).unwrap_or_else(|_| abend(Abend::LOCK_ORDER))
}

/// Obtains the cross-memory services lock. Abends 073 unless the caller holds
/// LOCAL and nothing else.
pub fn cms() -> SuspendGuard {
    setlock(Level::Cms, Mode::Unconditional).unwrap_or_else(|_| abend(Abend::LOCK_ORDER))
}

/// As [`local`], but gives up at once if the lock is held.
pub fn try_local() -> Result<SuspendGuard, NotObtained> {
    setlock(Level::Local, Mode::Conditional)
}

/// As [`cms`], but gives up at once if the lock is held.
pub fn try_cms() -> Result<SuspendGuard, NotObtained> {
    setlock(Level::Cms, Mode::Conditional)
}

/// The lockword that `tcb` uses at `level`.
fn lockword(level: Level, tcb: &Tcb) -> &'static SuspendWord {
    if level == Level::Cms { &CMS } else { &LOCAL[tcb.space().index()] }
}

fn address(word: &SuspendWord) -> u64 {
    ptr::from_ref(word).addr() as u64
}

fn setlock(level: Level, mode: Mode) -> Result<SuspendGuard, NotObtained> {
    let held = super::held();
    if held.contains(level.bit()) {
        return Err(NotObtained::AlreadyHeld);
    }
    let in_order = match mode {
        // It will not wait, so spin locks do not matter. But CMS still needs LOCAL.
        Mode::Conditional => (held & (Held::LOCAL | Held::CMS)).permits(level),
        // It may wait, which only enabled code can.
        Mode::Unconditional => held.permits(level) && psa::is_enabled(),
    };
    let Some(tcb) = dispatch::current() else { abend(Abend::LOCK_ORDER) };
    let word = lockword(level, tcb);
    if !in_order {
        super::refuse(level, address(word));
    }
    while !word.try_obtain(tcb.id()) {
        if mode == Mode::Conditional {
            return Err(NotObtained::HeldByAnother);
        }
        crate::disabled(|| super::note_contention(level, address(word)));
        dispatch::give_up_cpu(Request::Suspend(word));
    }
    trace::detail(|| Event::Obtain { level, lockword: address(word) });
    Ok(SuspendGuard { level, _in_this_unit: PhantomData })
}

impl Drop for SuspendGuard {
    fn drop(&mut self) {
        // CMS is held only with LOCAL, so it must be released first.
        if self.level == Level::Local && held().contains(Held::CMS) {
            abend(Abend::LOCK_ORDER);
        }
        release(self.level);
    }
}

/// Frees the caller's lock at `level`, if it holds it, and wakes those who wait for it.
fn release(level: Level) {
    let Some(tcb) = dispatch::current() else { return };
    let word = lockword(level, tcb);
    trace::detail(|| Event::Release { level, lockword: address(word) });
    // Disabled, so that it is not preempted with the waiters still asleep.
    crate::disabled(|| {
        if word.holder() == Some(tcb.id()) && word.release() {
            dispatch::with_queues(|queues| queues.wake_suspended(word, tcb.id()));
        }
    });
}

/// The suspend locks that the caller holds, as their lockwords say.
pub(super) fn held() -> Held {
    let mut held = Held::empty();
    if let Some(tcb) = dispatch::current() {
        for level in [Level::Local, Level::Cms] {
            held.set(level.bit(), lockword(level, tcb).holder() == Some(tcb.id()));
        }
    }
    held
}

/// After an error: frees the caller's suspend locks, other than `keep`.
pub(super) fn free_abandoned(keep: Held) {
    for level in (held() - keep).levels() {
        release(level);
    }
}
