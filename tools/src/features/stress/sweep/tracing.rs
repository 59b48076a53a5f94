//! Finding the instructions that a workload executes, by the emulator's trace.

use super::Sweep;
use super::journal::{Busiest, Traced};
use crate::emulators::Config;
use crate::features::stress::job::SweptJob;
use crate::features::stress::workload::{Action, Step};
use crate::features::stress::{Fate, Harness};
use anyhow::{Context, Result};
use logic::cpus::CpuSet;
use std::collections::{BTreeMap, HashMap};

impl Sweep<'_> {
    /// Traces the workload, and returns each instruction executed with the step that executes it most.
    pub fn survey(&self) -> Result<BTreeMap<u64, Step>> {
        let steps = self.workload.steps;
        Ok(self.trace()?.into_iter().map(|(address, it)| (address, steps[it.step])).collect())
    }

    fn boot_for_tracing(&self) -> Result<Harness> {
        self.boot(&Config {
            timeout: self.config.timeout.saturating_mul(10),
            ..self.config.clone()
        })
    }

    pub(super) fn trace(&self) -> Result<Traced> {
        let mut harness = self.boot_for_tracing()?;
        let mut best = Traced::new();
        for (number, &step) in self.workload.steps.iter().enumerate() {
            self.prepare(&mut harness, step)?;
            match self.job.as_ref().zip(self.linux_entry) {
                Some((job, entry)) => self.trace_from_entry(&mut harness, job, entry)?,
                None => self.trace_step(&mut harness, step)?,
            }
            harness.machine.controls().end_trace()?;
            harness.machine.controls().slow_clock(1)?;
            harness.take_in();
            let mut counts = HashMap::new();
            for hit in &harness.hits {
                *counts.entry(hit.address).or_insert(0) += 1;
            }
            for (address, times) in counts {
                let is_better = |it: &Busiest| times > it.times && step != [Action::Fence];
                if best.get(&address).is_none_or(is_better) {
                    best.insert(address, Busiest { step: number, times });
                }
            }
        }
        if self.workload.fates() == [Fate::Held] {
            best.retain(|_, it| self.workload.steps[it.step] == [Action::Fence]);
        }
        Ok(best)
    }

    /// Traces an IPL as far as where it starts a second CPU. No CPU can fail there and be survived.
    pub(super) fn trace_boot(&self) -> Result<Traced> {
        let end = self.program.code_of("supervisor::vary_cpu::start")?.start;
        let mut harness = self.boot_for_tracing()?;
        harness.machine.stop_all()?;
        harness.forget();
        harness.machine.controls().slow_clock(Action::Ipl.trace_slowness())?;
        harness.machine.controls().start_trace(self.code()?)?;
        harness.machine.begin_ipl(0)?;
        let mut traced = Traced::new();
        while !traced.contains_key(&end) {
            harness.expect("the IPL", |harness| !harness.hits.is_empty())?;
            for hit in harness.hits.drain(..) {
                traced.insert(hit.address, Busiest { step: 0, times: 1 });
                if hit.address == end {
                    break;
                }
            }
        }
        Ok(traced)
    }

    fn trace_step(&self, harness: &mut Harness, step: Step) -> Result<()> {
        let slowness = step[0].trace_slowness();
        harness.machine.controls().slow_clock(slowness)?;
        harness.forget();
        harness.machine.controls().start_trace(self.code()?)?;
        for action in step {
            action.perform(harness, self.program, self.job.as_ref(), slowness, |_| false)?;
        }
        Ok(())
    }

    /// Loads `job` at full speed, holds it at its `entry`, and traces it from there to its end.
    fn trace_from_entry(&self, harness: &mut Harness, job: &SweptJob, entry: u64) -> Result<()> {
        // The CPU that is held must not be taken for dead.
        harness.recover_only(CpuSet::NONE)?;
        harness.forget();
        harness.set_breakpoint(entry, 0)?;
        job.submit(harness)?;
        harness.expect("the program's first instruction", Harness::is_at_breakpoint)?;
        let held = harness.remove_breakpoint()?.context("no CPU is held")?;
        harness.machine.await_stop(held)?;
        harness.hits.clear();

        harness.machine.controls().slow_clock(Action::Job.trace_slowness())?;
        harness.machine.controls().start_trace(self.code()?)?;
        harness.let_go(held)?;
        harness.expect("the job's end", |harness| Action::Job.is_over(harness, 0))
    }
}
