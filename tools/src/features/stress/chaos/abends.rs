//! Keeps count of the kernel's abends, so that each is explained by some fault.

use super::Fault;
use crate::features::stress::Harness;
use crate::formats::{Fact, Message};
use anyhow::{Result, bail, ensure};
use logic::abend::Abend;
use logic::cpus::MAX_CPUS;

pub struct AbendAccount {
    /// How many abends each CPU may yet be blamed for. A task that is preempted
    /// in its recovery reports its abend only after later faults.
    allowed: [u64; MAX_CPUS],
    /// The CPUs whose work the present fault may abend.
    at_risk: Vec<u16>,
    /// The kernel's count of errors before that fault.
    errors_before: u64,
}

impl AbendAccount {
    pub fn open(harness: &mut Harness) -> Result<Self> {
        Ok(Self { allowed: [0; _], at_risk: Vec::new(), errors_before: harness.errors_entered()? })
    }

    /// The present fault may abend the work of `cpu`.
    pub fn put_at_risk(&mut self, cpu: u16) {
        self.at_risk.push(cpu);
    }

    /// Checks that the fault has caused no more errors than it may. Their reports can come later.
    pub fn end_fault(&mut self, harness: &mut Harness, fault: Fault) -> Result<()> {
        let errors_now = harness.errors_entered()?;
        let errors = errors_now - self.errors_before;
        self.errors_before = errors_now;
        ensure!(errors <= self.at_risk.len() as u64, "'{fault}' has caused {errors} abends");
        for cpu in self.at_risk.drain(..) {
            self.allowed[usize::from(cpu)] += errors;
        }
        Ok(())
    }

    /// Checks that a fault explains the report of an abend, and that the work was retried.
    pub fn explain(&mut self, report: &Message) -> Result<()> {
        if let Some(Fact::SystemAbend { code, cpu, is_retried: true }) = report.fact()
            && is_from_a_fault(code)
            && let Some(allowed @ 1..) = self.allowed.get_mut(usize::from(cpu))
        {
            *allowed -= 1;
            return Ok(());
        }
        bail!("no fault explains this: {}", report.text)
    }
}

/// Whether this is one of the two abends that a fault may cause.
fn is_from_a_fault(code: Abend) -> bool {
    code == Abend::CPU_FAILED || code == Abend::RESTART_KEY
}
