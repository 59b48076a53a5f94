//! MODELLED: the locks of VS2's predecessors, laid over VS2's own.
//!
//! The Model 65 MP has one supervisor lock, which covers every spin lock and
//! the I/O, external and SVC handlers. The Model 67 Duplex has a few, which
//! cover only the spin locks. Both are spun on with no window, so a CPU that
//! waits for one hears of no malfunction alert.

use super::{LONG_SPIN, Level};
use crate::psa::psa;
use crate::signal::ANSWER_TIME;
use crate::trace::{self, Watch};
use crate::{clock, cpu, system};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Relaxed, Release};
use logic::lock::SpinWord;
use logic::policy::{COARSE_LOCKS, Policy};
use logic::tod::Patience;
use logic::wait::WaitCode;

static POLICY: AtomicU8 = AtomicU8::new(0);
static COARSE: [SpinWord; COARSE_LOCKS] = [const { SpinWord::new() }; _];

pub fn policy() -> Policy {
    Policy::ALL[usize::from(POLICY.load(Relaxed))]
}

/// For IPL, while no lock is held.
pub fn choose(policy: Policy) {
    POLICY.store(policy as u8, Relaxed);
    trace::watch(Watch::PREDECESSOR, policy != Policy::Vs2);
}

/// Tries once for the lock that covers `level`, unless this CPU has it or there is none.
pub(super) fn try_cover(level: Level) -> bool {
    let (word, me) = (&COARSE[policy().coarse_lock(level)], cpu::id());
    policy() == Policy::Vs2 || word.holder().map_or_else(|| word.try_obtain(me), |cpu| cpu == me)
}

pub(super) fn cover(level: Level) {
    if !try_cover(level) {
        spin_blind(level);
    }
}

/// The real systems would spin for ever. The model stops, so that nothing hangs in silence.
#[inline(never)]
fn spin_blind(level: Level) {
    super::note_contention(level, (&raw const COARSE[policy().coarse_lock(level)]).addr() as u64);
    let (mut short, mut long) = (Patience::new(LONG_SPIN / 3), Patience::new(ANSWER_TIME));
    loop {
        for _ in 0..128 {
            if (0..100).any(|_| try_cover(level)) {
                return;
            }
            zarch::diagnose::yield_host();
        }
        let (now, holder) = (clock::steady(), COARSE[policy().coarse_lock(level)].holder());
        let Some(holder) = holder else { continue };
        if short.has_run_out(now) && cpu::has_halted(holder) || long.has_run_out(now) {
            let (me, policy) = (cpu::id(), policy());
            let why = format_args!("{policy}: {me} spins with no window, for a lock of {holder}");
            system::stop(WaitCode::EndlessSpin, why);
        }
    }
}

/// Releases those that cover nothing any more.
pub(super) fn uncover() {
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

/// For the start of a handler.
pub fn enter_supervisor() {
    if policy() == Policy::Model65 {
        psa().in_supervisor.store(true, Release);
        cover(Level::Disp);
    }
}

/// For the end of a handler, and for one that is about to wait for other CPUs.
#[inline(always)]
pub fn leave_supervisor() {
    #[cold]
    fn leave() {
        psa().in_supervisor.store(false, Release);
        uncover();
    }
    if psa().in_supervisor.load(Relaxed) {
        leave();
    }
}
