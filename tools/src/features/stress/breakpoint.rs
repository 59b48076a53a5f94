//! Holding a rig's CPU at one instruction, and making it fail there.

use super::{Fate, Rig};
use crate::emulators::hercules::debug;
use anyhow::{Result, ensure};
use std::time::Duration;

impl Rig {
    /// Sets the breakpoint. The first `passes` CPUs that come to it go on, and the next is held.
    pub fn set_breakpoint(&mut self, address: u64, passes: usize) -> Result<()> {
        self.instructions.clear();
        self.passes = passes;
        self.machine.hercules(&debug::break_at(address)).map(drop)
    }

    pub fn is_at_breakpoint(&self) -> bool {
        self.instructions.len() > self.passes
    }

    /// Takes the breakpoint away, and tells which CPU it has held, if any.
    pub fn remove_breakpoint(&mut self) -> Result<Option<u16>> {
        self.machine.hercules(debug::BREAK_OFF)?;
        // A CPU may have come to it at the last moment.
        self.watch(Duration::ZERO, |_| true)?;
        self.passes = 0;
        Ok(self.instructions.first().map(|&(cpu, _)| cpu))
    }

    /// Waits until a CPU that has logged a breakpoint has stopped. If it was fencing, a peer may have detained it since.
    pub fn await_held(&mut self, cpu: u16) -> Result<()> {
        let deadline = self.machine.deadline();
        while !self.machine.has_stopped(cpu)? {
            if self.machine.psw(cpu)?.is_some_and(|psw| self.detention.contains(&psw.address())) {
                break;
            }
            ensure!(!deadline.has_run_out(), self.machine.timeout("a CPU to stop"));
            self.machine.poll(Duration::from_micros(200))?;
        }
        Ok(())
    }

    /// Makes `victim` fail at its breakpoint, and lets any other CPU that came to it run on.
    pub fn fail_at_breakpoint(&mut self, victim: u16, fate: Fate) -> Result<()> {
        self.await_held(victim)?;
        if fate == Fate::Gone {
            self.fail(victim, fate)?;
        }
        // Hercules loses a service signal that comes while all CPUs are at
        // breakpoints, until one of them has been stopped in the ordinary way.
        self.take_in();
        let others: Vec<_> =
            self.instructions.iter().map(|hit| hit.0).filter(|&cpu| cpu != victim).collect();
        for other in others {
            self.machine.await_stop(other)?;
            // Hyperion ignores a stop of a CPU that is at a breakpoint.
            if self.machine.is_hyperion()? {
                self.start(other)?;
            }
            self.order(other, debug::STOP)?;
            self.machine.await_stop(other)?;
        }
        self.victim = Some(victim);
        self.watch(Duration::ZERO, |_| false)?;
        Ok(())
    }

    /// Starts the CPUs that have come to the breakpoint too early to be held.
    pub(super) fn let_pass(&mut self) -> Result<()> {
        while self.passes > 0 && !self.instructions.is_empty() {
            let (cpu, _) = self.instructions.remove(0);
            self.passes -= 1;
            self.machine.await_stop(cpu)?;
            self.start(cpu)?;
        }
        Ok(())
    }
}
