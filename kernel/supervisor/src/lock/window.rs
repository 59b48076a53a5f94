//! The window in every disabled spin.
//!
//! A CPU that spins may be waiting for one that has died, or for one that is
//! waiting for it. So it lets in malfunction alerts and emergency signals.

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

/// One disabled wait for another CPU.
pub struct Spin {
    turns: u32,
    patience: Patience,
    overdue: bool,
}

impl Spin {
    pub fn new(limit: Duration) -> Self {
        Self { turns: 0, patience: Patience::new(limit), overdue: false }
    }

    /// As [`Spin::turn`], for something that `holder` holds. It tells the operator itself.
    pub fn turn_for(&mut self, holder: Cpu, what: fmt::Arguments<'_>) {
        if self.turn() {
            wto!(
                LongSpin,
                "{} has spun {} s for {what}, which {holder} holds; \
                 V CPU({}),OFFLINE,FORCE removes the holder",
                cpu::id(),
                LONG_SPIN.as_secs(),
                cpu::host_of(holder).address()
            );
        }
    }

    /// Opens the window. Returns true once, when the limit has passed.
    pub fn turn(&mut self) -> bool {
        // SAFETY: whoever spins is disabled.
        let cause = unsafe { interruption::window(Cr0::MALFUNCTION_ALERT | Cr0::EMERGENCY_SIGNAL) };
        if cause.is_some_and(|cause| cause.code == External::MALFUNCTION_ALERT) {
            cpu::malfunction_alert();
        }
        cpu::share_with_orphans();
        signal::serve_immediate();
        zarch::diagnose::yield_host();

        // Sensing and reading the clock hold up all CPUs, so they are done seldom.
        self.turns = self.turns.wrapping_add(1);
        if !self.turns.is_multiple_of(128) {
            return false;
        }
        cpu::watch_peers();
        // Every CPU may be stuck like this one, and the operator must still be heard.
        console::poll_disabled();
        let has_run_out = self.patience.has_run_out(clock::hardware());
        has_run_out && !core::mem::replace(&mut self.overdue, true)
    }
}
