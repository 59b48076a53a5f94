//! The LOCAL and CMS locks, which a task or SRB holds, enabled. A requester
//! that must wait gives up its CPU, and lends its priority to the holder.

use super::Mode;
use crate::dispatch::{self, Tcb};
use crate::psa::{self, psa};
use crate::recovery::abend;
use crate::trace::{self, Event};
use core::marker::PhantomData;
use core::ptr;
use logic::abend::Abend;
use logic::dispatch::{MAX_SPACES, Request};
use logic::lock::{Held, Level, NotObtained, SuspendWord};

/// One for each address space.
pub static LOCAL: [SuspendWord; MAX_SPACES] = [const { SuspendWord::new() }; _];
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

pub fn try_local() -> Result<SuspendGuard, NotObtained> {
    setlock(Level::Local, Mode::Conditional)
}

pub fn try_cms() -> Result<SuspendGuard, NotObtained> {
    setlock(Level::Cms, Mode::Conditional)
}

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
        Mode::Conditional => (held & (Held::LOCAL | Held::CMS)).permits(level),
        Mode::Unconditional => held.permits(level) && psa::is_enabled(),
    };
    let Some(tcb) = psa().current().filter(|_| in_order) else { abend(Abend::LOCK_ORDER) };
    let word = lockword(level, tcb);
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
        if self.level == Level::Local && held().contains(Held::CMS) {
            abend(Abend::LOCK_ORDER);
        }
        release(self.level);
    }
}

fn release(level: Level) {
    let Some(tcb) = psa().current() else { return };
    let word = lockword(level, tcb);
    trace::detail(|| Event::Release { level, lockword: address(word) });
    // Disabled, so that it is not preempted with the waiters still asleep.
    crate::disabled(|| {
        if word.holder() == Some(tcb.id()) && word.release() {
            dispatch::with_queues(|queues| queues.wake_suspended(word, tcb.id()));
        }
    });
}

pub(super) fn held() -> Held {
    let mut held = Held::empty();
    if let Some(tcb) = psa().current() {
        for level in [Level::Local, Level::Cms] {
            held.set(level.bit(), lockword(level, tcb).holder() == Some(tcb.id()));
        }
    }
    held
}

pub(super) fn free_abandoned(keep: Held) {
    (held() - keep).levels().for_each(release);
}
