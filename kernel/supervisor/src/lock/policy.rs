//! MODELLED: the locks of VS2's predecessors, laid over VS2's own.
//!
//! The Model 65 MP has one supervisor lock, which covers every spin lock and
//! the I/O, external and SVC handlers. The Model 67 Duplex has a few, which
//! cover only the spin locks. Both are spun on with no window, so a CPU that
//! waits for one hears of no malfunction alert.
//!
//! This is for `vs2mp compare` and `--policy`. These locks are taken only from `with_extras.rs`.

use super::{LONG_SPIN, Level};
use crate::extras::{self, Extra};
use crate::psa::psa;
use crate::signal::ANSWER_TIME;
use crate::{clock, cpu, system};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Relaxed, Release};
use logic::lock::SpinWord;
use logic::policy::{COARSE_LOCKS, Policy};
use logic::tod::Patience;
use logic::wait::WaitCode;

static POLICY: AtomicU8 = AtomicU8::new(0);
/// The predecessor's own few locks. Each is obtained before any of the VS2 locks that it covers.
static COARSE: [SpinWord; COARSE_LOCKS] = [const { SpinWord::new() }; _];

/// Whose locks the system is using.
pub fn policy() -> Policy {
    Policy::ALL[usize::from(POLICY.load(Relaxed))]
}

/// Chooses whose locks to use. For IPL, while no lock is held.
pub(crate) fn choose_policy(policy: Policy) {
    POLICY.store(policy as u8, Relaxed);
    extras::switch(Extra::PredecessorsLocks, policy != Policy::Vs2);
}

/// Tries once for the coarse lock that covers `level`. Tells whether this CPU now has it, or needs
/// none.
pub(super) fn try_obtain_coarse(level: Level) -> bool {
    if policy() == Policy::Vs2 {
        return true;
    }
    let word = &COARSE[policy().coarse_lock(level)];
    match word.holder() {
        Some(holder) => holder == cpu::id(),
        None => word.try_obtain(cpu::id()),
    }
}

/// Obtains the coarse lock that covers `level`, if there is one.
pub(super) fn obtain_coarse(level: Level) {
    if !try_obtain_coarse(level) {
        spin_blind(level);
    }
}

/// Spins with no window. If the holder is dead, the real systems would spin for ever. The model
/// stops the system, so that nothing hangs in silence.
#[inline(never)]
fn spin_blind(level: Level) {
    let word = &COARSE[policy().coarse_lock(level)];
    super::note_contention(level, core::ptr::from_ref(word).addr() as u64);
    let mut for_a_dead_holder = Patience::new(LONG_SPIN / 3);
    let mut for_any_holder = Patience::new(ANSWER_TIME);
    loop {
        for _ in 0..128 {
            if (0..100).any(|_| try_obtain_coarse(level)) {
                return;
            }
            zarch::diagnose::yield_host();
        }
        let now = clock::steady();
        let Some(holder) = word.holder() else { continue };
        let is_dead = for_a_dead_holder.has_run_out(now) && cpu::has_halted(holder);
        if is_dead || for_any_holder.has_run_out(now) {
            let why = format_args!(
                "{}: {} spins with no window, for a lock of {holder}",
                policy(),
                cpu::id()
            );
            system::stop(WaitCode::EndlessSpin, why);
        }
    }
}

/// Releases this CPU's coarse locks that no longer cover anything that it holds.
pub(super) fn release_coarse() {
    let psa = psa();
    for (number, word) in COARSE.iter().enumerate() {
        if word.holder() == Some(psa.logical()) && !psa.in_supervisor.load(Relaxed) {
            let covers = |level| policy().coarse_lock(level) == number;
            if psa.held().is_empty() || !psa.held().levels().any(covers) {
                word.release(psa.logical());
            }
        }
    }
}

/// At the start of a handler: obtains the Model 65 MP's supervisor lock.
pub(super) fn enter_supervisor() {
    if policy() == Policy::Model65 {
        psa().in_supervisor.store(true, Release);
        obtain_coarse(Level::Disp);
    }
}

/// Releases that lock: at the end of a handler, and in one that is about to wait for other CPUs.
#[inline(always)]
pub(super) fn leave_supervisor() {
    #[cold]
    fn leave() {
        psa().in_supervisor.store(false, Release);
        release_coarse();
    }
    if psa().in_supervisor.load(Relaxed) {
        leave();
    }
}
