//! The window in every disabled spin.
//!
//! A CPU that spins is disabled, and so is deaf. That could deadlock in two ways that no order of
//! locks prevents. The holder may have died, and only this CPU may be left to recover it. Or the
//! holder may have sent this CPU a signal, and be spinning for the answer.
//!
//! So on each turn of its loop the CPU opens a *window*: it enables itself for one instruction, and
//! for two interruptions only: a *malfunction alert*, which says that a CPU has check-stopped, and
//! an *emergency signal*, by which a CPU wants a routine run now. No handler runs. `zarch` notes
//! the cause and comes straight back, and [`Spin::turn`] acts on it. Ticks and I/O stay masked, as
//! their handlers take locks.

use crate::trace::{self, Event};
use crate::{clock, console, cpu, signal, wto};
use core::fmt;
use core::time::Duration;
use logic::cpus::Cpu;
use logic::tod::Patience;
use zarch::control::Cr0;
use zarch::interruption;
use zarch::lowcore::External;

/// After this long, a spinning CPU tells the operator.
pub const LONG_SPIN: Duration = Duration::from_secs(3);
/// How many turns a spin makes between two looks at its peers, the console and the clock.
const TURNS_PER_CHECK: u32 = 128;

/// One disabled wait for another CPU. Whoever waits calls [`Spin::turn`] each time round its loop.
pub struct Spin {
    turns: u32,
    patience: Patience,
    /// The limit has passed, and `turn` has said so.
    overdue: bool,
}

impl Spin {
    /// Begins a wait that is overdue after `limit`.
    pub fn new(limit: Duration) -> Self {
        Self { turns: 0, patience: Patience::new(limit), overdue: false }
    }

    /// As [`Spin::turn`], in a wait for `what`, which `holder` holds. When the wait is overdue, it
    /// tells the operator how to end it.
    pub fn turn_for(&mut self, holder: Cpu, what: fmt::Arguments<'_>) {
        if self.turn() {
            wto!(
                LongSpin,
                "{} has spun {} s for {what}, which {holder} holds; \
                 V CPU({}),OFFLINE,FORCE removes the holder",
                cpu::id(),
                LONG_SPIN.as_secs(),
                cpu::physical_cpu_of(holder).address()
            );
        }
    }

    /// Does all that a spinning CPU owes the others. Returns true once, when the wait has become
    /// overdue.
    pub fn turn(&mut self) -> bool {
        // Open the window, and close it again.
        // SAFETY: whoever spins is disabled.
        let cause = unsafe { interruption::window(Cr0::MALFUNCTION_ALERT | Cr0::EMERGENCY_SIGNAL) };
        if let Some(External { code, source, .. }) = cause {
            trace::detail(|| Event::External { code: code.into(), source: source.into() });
            if code == External::MALFUNCTION_ALERT {
                cpu::malfunction_alert();
            }
        }
        // If a CPU is known to have failed, it may be the holder. So park this spin, fence that
        // CPU, and give its orphan a turn, in which it may free the lock.
        cpu::share_with_orphans();
        // The holder may be waiting for this CPU to run a routine.
        signal::serve_immediate();
        // The holder may be a thread of the emulator that needs this one's core.
        zarch::diagnose::yield_host();

        // Sensing and reading the clock hold up all CPUs, so they are done seldom.
        self.turns = self.turns.wrapping_add(1);
        if !self.turns.is_multiple_of(TURNS_PER_CHECK) {
            return false;
        }
        // A CPU that is merely stopped gives no alert, and this one takes no ticks.
        cpu::watch_peers();
        // Every CPU may be stuck like this one, and the operator must still be heard. This is one
        // of the two calls from the cycle up to the console. It never waits, and so cannot spin.
        console::poll_disabled();

        if !self.patience.has_run_out(clock::hardware()) || self.overdue {
            return false;
        }
        self.overdue = true;
        true
    }
}
