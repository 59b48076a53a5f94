//! Chaos: failures and VARY commands at random, under the LEDGER workload, a job that
//! does I/O, jobs that check the services, and jobs that check their own rollbacks.

mod abends;
pub mod command;
mod fault;

pub use fault::Fault;

use super::printout::is_journal;
use super::{Fate, Harness};
use crate::formats::carried::JOURNAL;
use crate::formats::job::JobOptions;
use crate::formats::{Fact, Program};
use abends::AbendAccount;
use anyhow::{Result, anyhow, ensure};
use fault::{CpuFault, Reconfiguration};
use logic::abend::Abend;
use logic::message::Id;
use std::time::Duration;
use upper_logic::job::{Abi, Ending};

/// In megabytes. A smaller machine has no room for the oracles' tasks beside the rest.
pub const STORAGE_FOR_ORACLES: u32 = 12;
const ORACLES: usize = 2;

/// What the faults so far have done to a machine.
///
/// The seed fixes which faults strike which CPUs. Where in the kernel they land is up to the host.
pub struct Chaos {
    program: Program,
    random: fastrand::Rng,
    online: Vec<u16>,
    offline: Vec<u16>,
    abends: AbendAccount,
    /// It is undone after the next CPU fault.
    reconfiguration: Option<Reconfiguration>,
    /// It is the job that does I/O.
    journal_is_running: bool,
    /// How many bytes had been printed when that was submitted.
    printed_before: u64,
}

impl Chaos {
    pub fn begin(harness: &mut Harness, program: &Program, seed: u64) -> Result<Self> {
        let cpus = harness.machine.config().cpus;
        ensure!(cpus > 1, "chaos needs at least two CPUs");
        harness.ask("S LEDGER", &[Id::Started])?;
        if harness.machine.config().storage >= STORAGE_FOR_ORACLES {
            for _ in 0..ORACLES {
                harness.start_oracle(&[])?;
            }
            harness.start_chain(Abi::Vs2)?;
            harness.start_chain(Abi::Linux)?;
        }
        Ok(Self {
            program: program.clone(),
            random: fastrand::Rng::with_seed(seed),
            online: (0..cpus).collect(),
            offline: Vec::new(),
            abends: AbendAccount::open(harness)?,
            reconfiguration: None,
            journal_is_running: false,
            printed_before: 0,
        })
    }

    /// Brings back some CPUs, inflicts one fault, and waits until it is dealt with.
    pub fn strike(&mut self, harness: &mut Harness) -> Result<Fault> {
        while self.online.len() < 2 || !self.offline.is_empty() && self.random.bool() {
            let cpu = self.offline.swap_remove(self.random.usize(..self.offline.len()));
            harness.bring_online(cpu)?;
            self.online.push(cpu);
        }
        harness.renew_chains()?;
        // After a swap, a new job would not find its disk.
        if self.reconfiguration != Some(Reconfiguration::Swap) {
            self.keep_journal_running(harness)?;
        }
        if let Some(reconfiguration) = self.choose_reconfiguration() {
            if reconfiguration == Reconfiguration::Swap {
                self.await_journals_disk(harness)?;
            }
            self.reconfiguration = Some(reconfiguration);
            reconfiguration.apply(harness, &self.program)?;
            return Ok(reconfiguration.kind());
        }

        harness.watch(Duration::from_micros(self.random.u64(..4000)), |_| false)?;
        self.check_messages(harness)?;
        let fault = self.choose_cpu_fault();
        let cpu = self.online[self.random.usize(..self.online.len())];
        // So that the fault may strike a command on its way.
        harness.send_a_reply()?;
        self.inflict(harness, fault, cpu)?;
        harness.settle()?;
        self.abends.end_fault(harness, fault.kind())?;
        if let Some(reconfiguration) = self.reconfiguration.take() {
            reconfiguration.undo(harness)?;
        }
        Ok(fault.kind())
    }

    /// Gives one a quarter of the time, unless one is in force already.
    fn choose_reconfiguration(&mut self) -> Option<Reconfiguration> {
        let choice = self.random.usize(..16);
        if choice >= 4 || self.reconfiguration.is_some() {
            return None;
        }
        let path = [0x130, 0x230][self.random.usize(..2)];
        let choices = [
            Reconfiguration::Detach { path },
            Reconfiguration::VaryPath { path },
            Reconfiguration::Swap,
            Reconfiguration::VaryStorage,
        ];
        Some(choices[choice])
    }

    fn choose_cpu_fault(&mut self) -> CpuFault {
        use CpuFault::*;
        let mut faults = vec![
            Stop,
            Stop,
            Remove,
            Remove,
            StopAndStart,
            CheckStop,
            Force,
            RestartKey,
            VaryOffline,
        ];
        if self.online.len() >= 3 {
            faults.push(TwoAtOnce);
        }
        faults[self.random.usize(..faults.len())]
    }

    fn inflict(&mut self, harness: &mut Harness, fault: CpuFault, cpu: u16) -> Result<()> {
        match fault {
            CpuFault::Stop => self.fail(harness, &[(cpu, Fate::Stopped)]),
            CpuFault::Remove => self.fail(harness, &[(cpu, Fate::Gone)]),
            CpuFault::TwoAtOnce => {
                let others: Vec<_> = self.online.iter().filter(|&&other| other != cpu).collect();
                let pair = [cpu, *others[self.random.usize(..others.len())]];
                let victims = pair
                    .map(|cpu| (cpu, if self.random.bool() { Fate::Stopped } else { Fate::Gone }));
                self.fail(harness, &victims)
            }
            CpuFault::StopAndStart => {
                harness.fail(cpu, Fate::Stopped)?;
                harness.watch(Duration::from_micros(self.random.u64(..12_000)), |_| false)?;
                harness.machine.controls().start(cpu)?;
                harness.bring_online(cpu)
            }
            CpuFault::CheckStop => {
                self.abends.put_at_risk(cpu);
                harness.pass_demo(&format!("DEMO FAILOVER,CPU={cpu}"))
            }
            CpuFault::RestartKey => {
                self.abends.put_at_risk(cpu);
                harness.press_restart(cpu)?;
                // This waits until the restart has been taken. One still pending would undo a stop.
                harness.bring_online(cpu)
            }
            CpuFault::Force => {
                self.abends.put_at_risk(cpu);
                self.vary_offline(harness, cpu, "OFFLINE,FORCE")
            }
            CpuFault::VaryOffline => self.vary_offline(harness, cpu, "OFFLINE"),
        }
    }

    /// Makes the CPUs fail together, and waits until all have been recovered from.
    fn fail(&mut self, harness: &mut Harness, victims: &[(u16, Fate)]) -> Result<()> {
        for &(cpu, fate) in victims {
            harness.fail(cpu, fate)?;
        }
        harness.expect("recovery", |harness| {
            victims.iter().all(|&(cpu, _)| harness.has_recovered(cpu))
        })?;
        // One that is gone may have been acting as the other, so the work of both is at risk.
        let is_any_gone = victims.iter().any(|&(_, fate)| fate == Fate::Gone);
        for &(cpu, _) in victims {
            self.note_offline(cpu);
            if is_any_gone {
                self.abends.put_at_risk(cpu);
            }
        }
        Ok(())
    }

    fn vary_offline(&mut self, harness: &mut Harness, cpu: u16, operands: &str) -> Result<()> {
        let answers = [Id::Offline, Id::LastCpu, Id::BoundWork, Id::VaryRefused];
        let answer = harness.ask(&format!("V CPU({cpu}),{operands}"), &answers)?;
        ensure!(answer.id == Id::Offline, "{answer}");
        self.note_offline(cpu);
        Ok(())
    }

    fn note_offline(&mut self, cpu: u16) {
        self.online.retain(|&other| other != cpu);
        self.offline.push(cpu);
    }

    fn keep_journal_running(&mut self, harness: &mut Harness) -> Result<()> {
        if self.journal_is_running {
            return Ok(());
        }
        self.journal_is_running = true;
        self.printed_before = harness.printout.length();
        let arguments = ["300", "130", "print"].map(String::from).into();
        let options = JobOptions { priority: 9, arguments, ..JobOptions::default() };
        harness.machine.submit(&options.deck(JOURNAL)?)?.map_err(|why| anyhow!("{why}"))?;
        Ok(())
    }

    /// Waits until the journal has allocated its disk, which it has done by its first printed line.
    fn await_journals_disk(&self, harness: &mut Harness) -> Result<()> {
        harness.expect("the journal to print", |harness| {
            harness.printout.length() > self.printed_before || harness.facts().any(is_journals_end)
        })
    }

    /// Checks the abends and the endings that have been reported, and then drops all the messages.
    fn check_messages(&mut self, harness: &mut Harness) -> Result<()> {
        harness.check_no_task_is_lost()?;
        for report in harness.messages.iter().filter(|message| message.id == Id::Abend) {
            self.abends.explain(report)?;
        }
        for message in &harness.messages {
            if let Some(Fact::JobEnded { name, ending, .. }) = message.fact()
                && is_journal(name)
            {
                let is_sound = match ending {
                    Ending::Returned(code) => code == 0,
                    // It has no ESTAE routine at its very start and end.
                    Ending::Abended(code) => code == Abend::RESTART_KEY,
                };
                ensure!(is_sound, "{}", message.text);
                self.journal_is_running = false;
            }
        }
        harness.messages.clear();
        Ok(())
    }

    /// As [`Harness::audit`], and checks the abends so far, the oracles, the job and what it has printed.
    pub fn audit(&mut self, harness: &mut Harness) -> Result<i64> {
        if self.journal_is_running {
            harness.expect("the job to end", |harness| harness.facts().any(is_journals_end))?;
        }
        harness.consult_oracles()?;
        harness.consult_chains()?;
        let transfers = harness.audit()?;
        self.check_messages(harness)?;
        harness.printout.check()?;
        Ok(transfers)
    }
}

fn is_journals_end(fact: Fact) -> bool {
    matches!(fact, Fact::JobEnded { name, .. } if is_journal(name))
}
