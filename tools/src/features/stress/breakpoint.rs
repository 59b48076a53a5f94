//! Holding a harness's CPU at one instruction, and making it fail there.

use super::harness::Hit;
use super::{Fate, Harness};
use anyhow::{Result, ensure};
use logic::cpus::CpuSet;
use std::time::{Duration, Instant};

/// How long to wait before starting a CPU again, in case the last start came too soon.
const START_AGAIN: Duration = Duration::from_millis(50);

impl Harness {
    /// Sets the breakpoint. The first `passes` CPUs that come to it go on, and the next is held.
    pub fn set_breakpoint(&mut self, address: u64, passes: usize) -> Result<()> {
        self.hits.clear();
        self.passes = passes;
        self.breakpoint = address;
        self.abandoned.take_if(|abandoned| *abandoned == address);
        self.machine.controls().break_at(address)
    }

    pub fn is_at_breakpoint(&self) -> bool {
        self.hits.len() > self.passes
    }

    /// Takes the breakpoint away, and tells which CPU it has held, if any.
    pub fn remove_breakpoint(&mut self) -> Result<Option<u16>> {
        self.machine.controls().remove_breakpoints()?;
        // A CPU may have come to it at the last moment.
        self.watch(Duration::ZERO, |_| true)?;
        let held = self.hits.first().map(|hit| hit.cpu);
        // Or it may even now be about to stop there, and is then to go on.
        if held.is_none() {
            self.abandoned = Some(self.breakpoint);
        }
        self.passes = 0;
        Ok(held)
    }

    /// Waits until a CPU that has logged a breakpoint has stopped. If it was fencing, a peer may have detained it since.
    pub fn await_held(&mut self, cpu: u16) -> Result<()> {
        let deadline = self.machine.deadline();
        while !self.machine.has_stopped(cpu)? {
            if self
                .machine
                .psw(cpu)?
                .is_some_and(|psw| self.symbols.detention.contains(&psw.address()))
            {
                break;
            }
            ensure!(!deadline.has_run_out(), self.machine.timeout("a CPU to stop"));
            self.machine.poll(Duration::from_micros(200))?;
        }
        Ok(())
    }

    /// Stops a CPU that is at a breakpoint, which lets it execute that one instruction.
    /// Hercules 3.13 would give no service signal to one that had only been started again.
    pub fn hold_in_the_ordinary_way(&mut self, cpu: u16) -> Result<()> {
        self.await_held(cpu)?;
        self.fail(cpu, Fate::Stopped)?;
        self.stopped.remove(&cpu);
        self.machine.await_stop(cpu)
    }

    /// Starts a CPU that has been so held. Hyperion has left it at the breakpoint, and would lose a
    /// service signal that came before the CPU had woken. So there it is stopped once more on its way.
    pub(super) fn start_after_breakpoint(&mut self, cpu: u16) -> Result<()> {
        if self.machine.controls().is_hyperion()? {
            self.step_past_breakpoint(cpu)?;
        }
        self.start(cpu)
    }

    /// Lets the CPUs run until `cpu` comes to `address`, and leaves that one held there.
    /// The address must be under a lock, so that no other CPU can then come to it.
    pub(super) fn hold_at(&mut self, cpu: u16, address: u64) -> Result<()> {
        self.recover_only(CpuSet::NONE)?;
        self.forget();
        self.set_breakpoint(address, 0)?;
        let deadline = self.machine.deadline();
        loop {
            self.expect("a CPU to come to the lock", Self::is_at_breakpoint)?;
            let Hit { cpu: held, address: found } = self.hits.remove(0);
            if found != address {
                continue; // It is the last line of a trace.
            }
            self.machine.await_stop(held)?;
            if held == cpu {
                return self.machine.controls().remove_breakpoints();
            }
            ensure!(!deadline.has_run_out(), self.machine.timeout("the right CPU to come"));
            self.let_go(held)?;
        }
    }

    /// Stops `victim`, and lets its recovery run as far as a breakpoint. Tells which CPU that has
    /// held, if any. Only the victim is recovered afterwards, so the held CPU is not taken for dead.
    pub fn recover_as_far_as(
        &mut self,
        victim: u16,
        address: u64,
        passes: usize,
    ) -> Result<Option<u16>> {
        self.recover_only(CpuSet::NONE)?;
        self.forget();
        self.fail(victim, Fate::Stopped)?;
        self.machine.await_stop(victim)?;
        self.set_breakpoint(address, passes)?;
        self.recover_only(CpuSet(1 << victim))?;
        self.expect("the victim's recovery", |harness| {
            harness.is_at_breakpoint() || harness.has_recovered(victim)
        })?;
        self.remove_breakpoint()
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
            self.hits.iter().map(|hit| hit.cpu).filter(|&cpu| cpu != victim).collect();
        for other in others {
            self.machine.await_stop(other)?;
            self.step_past_breakpoint(other)?;
        }
        self.victim = Some(victim);
        self.watch(Duration::ZERO, |_| false)?;
        Ok(())
    }

    /// Once there is a victim, starts any other CPU that the breakpoint has held.
    pub(super) fn start_all_but_victim(&mut self, last_start: &mut Instant) -> Result<()> {
        let Some(victim) = self.victim else { return Ok(()) };
        // Hercules logs a breakpoint before the CPU stops, so a start can come too soon.
        let is_overdue = last_start.elapsed() > START_AGAIN;
        if self.hits_handled >= self.hits.len() && !is_overdue {
            return Ok(());
        }
        self.hits_handled = self.hits.len();
        *last_start = Instant::now();
        for cpu in 0..self.machine.config().cpus {
            let may_be_held = self.has_hit(cpu) || is_overdue && !self.stopped.contains(&cpu);
            if may_be_held && cpu != victim && !self.has_failed(cpu) {
                self.start(cpu)?;
            }
        }
        Ok(())
    }

    /// Whether `cpu` has come to the breakpoint.
    pub(super) fn has_hit(&self, cpu: u16) -> bool {
        self.hits.iter().any(|hit| hit.cpu == cpu)
    }

    /// Starts the CPUs that have come to the breakpoint too early to be held, or too late.
    pub(super) fn let_pass(&mut self) -> Result<()> {
        while let Some(cpu) = self.latecomers.pop() {
            self.machine.await_stop(cpu)?;
            self.let_go(cpu)?;
        }
        while self.passes > 0 && !self.hits.is_empty() {
            let cpu = self.hits.remove(0).cpu;
            self.passes -= 1;
            self.machine.await_stop(cpu)?;
            self.let_go(cpu)?;
        }
        Ok(())
    }

    /// Lets a CPU go on from a breakpoint.
    ///
    /// While it was held, Hercules has left it out of any purge of the TLBs. An ordinary stop
    /// makes up for that. Hyperion ignores such a stop.
    pub(super) fn let_go(&mut self, cpu: u16) -> Result<()> {
        if !self.machine.controls().is_hyperion()? {
            self.step_past_breakpoint(cpu)?;
        }
        self.start(cpu)
    }

    /// Stops a CPU that has come to the breakpoint. On Hercules 3.13, that lets it execute one instruction.
    ///
    /// If another CPU has purged the TLBs just as it came, Hercules leaves its PSW at that instruction.
    fn step_past_breakpoint(&mut self, cpu: u16) -> Result<()> {
        let is_hyperion = self.machine.controls().is_hyperion()?;
        // Hyperion ignores a stop of a CPU that is at a breakpoint.
        if is_hyperion {
            self.start(cpu)?;
        }
        self.machine.controls().stop(cpu)?;
        self.machine.await_stop(cpu)?;
        if !is_hyperion {
            let psw = self.machine.psw(cpu)?;
            self.has_executed_twice |= psw.is_some_and(|psw| psw.address() == self.breakpoint);
        }
        Ok(())
    }
}
