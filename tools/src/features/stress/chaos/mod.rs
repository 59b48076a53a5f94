//! Chaos: failures and VARY commands at random, under the LEDGER workload, a job that
//! does I/O, and jobs that check the services.

pub mod command;

use super::scene::JOURNAL;
use super::{Fate, Rig};
use crate::emulators::hercules::debug;
use crate::formats::Program;
use crate::formats::job::JobOptions;
use anyhow::{Context, Result, anyhow, ensure};
use logic::cpus::MAX_CPUS;
use logic::job::JobCard;
use logic::message::Id;
use std::fmt;
use std::time::Duration;

/// In megabytes. A smaller machine has no room for the oracles' tasks beside the rest.
pub const STORAGE_FOR_ORACLES: u32 = 12;
const ORACLES: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Stop,
    Remove,
    /// Two CPUs, each stopped or removed, with no wait for recovery in between.
    TwoAtOnce,
    /// DEMO FAILOVER: a check-stop in mid-transfer, beside the workload.
    CheckStop,
    Force,
    RestartKey,
    VaryOffline,
    /// A path to the job's disk is detached, and attached again after the next fault.
    Detach,
    VaryPath,
    Swap,
    VaryStorage,
    /// A CPU is stopped, and started again before, during or after its fence.
    StopAndStart,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Stop => "stop",
            Self::StopAndStart => "stop, then start",
            Self::Remove => "cf off",
            Self::TwoAtOnce => "two at once",
            Self::CheckStop => "check-stop",
            Self::Force => "OFFLINE,FORCE",
            Self::RestartKey => "restart key",
            Self::VaryOffline => "OFFLINE",
            Self::Detach => "detach",
            Self::VaryPath => "V PATH",
            Self::Swap => "SWAP",
            Self::VaryStorage => "V STOR",
        })
    }
}

/// The seed fixes which faults strike which CPUs. Where in the kernel they land is up to the host.
pub struct Chaos {
    pub rig: Rig,
    random: fastrand::Rng,
    online: Vec<u16>,
    offline: Vec<u16>,
    /// How many abends each CPU may yet be blamed for. A task that is preempted
    /// in its recovery reports its abend only after later faults.
    excuses: [u64; MAX_CPUS],
    /// The CPUs whose work the present fault may abend, and the kernel's count of errors before it.
    at_risk: Vec<u16>,
    errors_before: u64,
    program: Program,
    /// What the last fault did to the devices or storage, and is undone after the next.
    disorder: Option<(Fault, u16)>,
    job_is_running: bool,
    job_abends: u64,
}

impl Chaos {
    pub fn new(mut rig: Rig, program: &Program, seed: u64) -> Result<Self> {
        let cpus = rig.machine.config().cpus;
        ensure!(cpus > 1, "chaos needs at least two CPUs");
        rig.ask("S LEDGER", &[Id::Started])?;
        if rig.machine.config().storage >= STORAGE_FOR_ORACLES {
            (0..ORACLES).try_for_each(|_| rig.start_oracle(&[]))?;
        }
        Ok(Self {
            at_risk: Vec::new(),
            errors_before: rig.errors_entered()?,
            rig,
            random: fastrand::Rng::with_seed(seed),
            online: (0..cpus).collect(),
            offline: Vec::new(),
            excuses: [0; _],
            program: program.clone(),
            disorder: None,
            job_is_running: false,
            job_abends: 0,
        })
    }

    /// Brings back some CPUs, inflicts one fault, and waits until it is dealt with.
    pub fn strike(&mut self) -> Result<Fault> {
        use Fault::*;
        while self.online.len() < 2 || !self.offline.is_empty() && self.random.bool() {
            let cpu = self.offline.swap_remove(self.random.usize(..self.offline.len()));
            self.rig.bring_online(cpu)?;
            self.online.push(cpu);
        }
        // A job could not find its disk on the other drive.
        if !matches!(self.disorder, Some((Swap, _))) {
            self.keep_a_job_running()?;
        }
        // One time in four, a CPU's fault comes on top of one of these.
        let disorder = [Detach, VaryPath, Swap, VaryStorage].get(self.random.usize(..16)).copied();
        if let Some(fault) = disorder.filter(|_| self.disorder.is_none()) {
            let path = [0x130, 0x230][self.random.usize(..2)];
            self.disorder = Some((fault, path));
            return self.reconfigure(fault, path, false).map(|()| fault);
        }
        self.rig.watch(Duration::from_micros(self.random.u64(..4000)), |_| false)?;
        self.account_for_abends()?;
        let faults = [
            Stop,
            Stop,
            Remove,
            Remove,
            StopAndStart,
            CheckStop,
            Force,
            RestartKey,
            VaryOffline,
            TwoAtOnce,
        ];
        let fault = faults[self.random.usize(..faults.len() - usize::from(self.online.len() < 3))];
        let cpu = self.online[self.random.usize(..self.online.len())];
        if matches!(fault, CheckStop | Force | RestartKey) {
            self.at_risk.push(cpu);
        }
        // So that the fault may strike a command on its way.
        self.rig.send_a_reply()?;
        match fault {
            StopAndStart => {
                self.rig.fail(cpu, Fate::Stopped)?;
                self.rig.watch(Duration::from_micros(self.random.u64(..12_000)), |_| false)?;
                self.rig.order(cpu, debug::START)?;
                self.rig.bring_online(cpu)?;
            }
            Stop => self.fail(&[(cpu, Fate::Stopped)])?,
            Remove => self.fail(&[(cpu, Fate::Gone)])?,
            TwoAtOnce => {
                let others: Vec<_> = self.online.iter().filter(|&&other| other != cpu).collect();
                let pair = [cpu, *others[self.random.usize(..others.len())]];
                let victims = pair
                    .map(|cpu| (cpu, if self.random.bool() { Fate::Stopped } else { Fate::Gone }));
                self.fail(&victims)?;
            }
            CheckStop => {
                let result =
                    self.rig.ask(&format!("DEMO FAILOVER,CPU={cpu}"), &[Id::DemoResult])?;
                ensure!(result.text.ends_with("PASSED"), "{result}");
            }
            RestartKey => {
                self.rig.press_restart(cpu)?;
                // This waits until the restart has been taken. One still pending would undo a stop.
                self.rig.bring_online(cpu)?;
            }
            Force | VaryOffline => {
                let answers = [Id::Offline, Id::LastCpu, Id::BoundWork, Id::VaryRefused];
                let answer = self.rig.ask(&format!("V CPU({cpu}),{fault}"), &answers)?;
                ensure!(answer.id == Id::Offline, "{answer}");
                self.note_offline(cpu);
            }
            Detach | VaryPath | Swap | VaryStorage => unreachable!("they are not among the faults"),
        }
        self.rig.settle()?;
        self.account_for_errors(fault)?;
        if let Some((earlier, path)) = self.disorder.take() {
            self.reconfigure(earlier, path, true)?;
        }
        Ok(fault)
    }

    fn reconfigure(&mut self, fault: Fault, path: u16, undoes: bool) -> Result<()> {
        let (rig, way) = (&mut self.rig, if undoes { "ONLINE" } else { "OFFLINE" });
        let vary_path = format!("V PATH({path:04X}),{way}");
        let command = match fault {
            Fault::Detach if !undoes => return rig.detach(path, &self.program),
            Fault::Detach => {
                rig.machine.attach(path, path)?;
                let attached = format!("{path:04X} has been attached");
                rig.expect(&attached, |rig| {
                    rig.said(Id::ChannelReport).any(|text| text == attached)
                })?;
                vary_path
            }
            Fault::Swap => if undoes { "SWAP 0131,0130" } else { "SWAP 0130,0131" }.to_owned(),
            Fault::VaryStorage => {
                let range = rig.stretches.first().context("the machine has no storage to vary")?;
                format!("V STOR({range}),{way}")
            }
            _ => vary_path,
        };
        let good =
            [Id::PathOnline, Id::PathOffline, Id::Swapped, Id::StorageOnline, Id::StorageOffline];
        let bad = [Id::DeviceRefused, Id::LastPath, Id::NoSuchPath, Id::StorageNeeded];
        let answer = rig.ask(&command, &[&good[..], &bad].concat())?;
        ensure!(good.contains(&answer.id), "{answer}");
        Ok(())
    }

    fn keep_a_job_running(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.job_is_running, true) {
            let arguments = ["300", "130", "print"].map(String::from).into();
            let options = JobOptions { priority: 9, arguments, ..JobOptions::default() };
            let started = self.rig.machine.submit(&options.deck(JOURNAL)?)?;
            started.map_err(|why| anyhow!("{why}"))?;
        }
        Ok(())
    }

    fn fail(&mut self, victims: &[(u16, Fate)]) -> Result<()> {
        victims.iter().try_for_each(|&(cpu, fate)| self.rig.fail(cpu, fate))?;
        self.rig
            .expect("recovery", |rig| victims.iter().all(|&(cpu, _)| rig.has_recovered(cpu)))?;
        victims.iter().for_each(|&(cpu, _)| self.note_offline(cpu));
        // One that is gone may have been acting as the other.
        if victims.iter().any(|&(_, fate)| fate == Fate::Gone) {
            self.at_risk.extend(victims.iter().map(|&(cpu, _)| cpu));
        }
        Ok(())
    }

    /// Checks that the fault has caused no more errors than it may. Their reports can come later.
    fn account_for_errors(&mut self, fault: Fault) -> Result<()> {
        let errors_now = self.rig.errors_entered()?;
        let errors = errors_now - std::mem::replace(&mut self.errors_before, errors_now);
        ensure!(errors <= self.at_risk.len() as u64, "'{fault}' has caused {errors} abends");
        for cpu in self.at_risk.drain(..) {
            self.excuses[usize::from(cpu)] += errors;
        }
        Ok(())
    }

    fn account_for_abends(&mut self) -> Result<()> {
        for text in self.rig.said(Id::Abend) {
            let is_retried = (text.contains("abend 0F3") || text.contains("abend 071"))
                && text.ends_with("retries");
            let cpu = (0..MAX_CPUS).find(|cpu| text.contains(&format!(") on CPU {cpu}")));
            let cpu = cpu.filter(|&cpu| is_retried && self.excuses[cpu] > 0);
            self.excuses[cpu.with_context(|| format!("no fault explains this: {text}"))?] -= 1;
        }
        self.job_abends += self.rig.said(Id::JobAbend).filter(is_journals).count() as u64;
        for ending in self.rig.said(Id::JobEnded).filter(is_journals) {
            // It has no ESTAE routine at its very start and end.
            let is_sound =
                ["RC=0", "ABEND=0F3", "ABEND=071"].iter().any(|code| ending.contains(code));
            ensure!(is_sound, "{ending}");
            self.job_is_running = false;
        }
        self.rig.messages.clear();
        Ok(())
    }

    /// As [`Rig::audit`], and checks the abends so far, the oracles, the job and what it has printed.
    pub fn audit(&mut self) -> Result<i64> {
        if self.job_is_running {
            let has_ended = |rig: &Rig| rig.said(Id::JobEnded).any(|text| is_journals(&text));
            self.rig.expect("the job to end", has_ended)?;
        }
        self.rig.consult_oracles()?;
        let transfers = self.rig.audit()?;
        self.account_for_abends()?;
        self.rig.paper.check(std::mem::take(&mut self.job_abends)).map(|()| transfers)
    }

    fn note_offline(&mut self, cpu: u16) {
        self.online.retain(|&other| other != cpu);
        self.offline.push(cpu);
    }
}

/// Whether a message about a job is about the one that does I/O, which has no name of its own.
fn is_journals(text: &&str) -> bool {
    text.split([' ', ':']).nth(1) == Some(JobCard::DEFAULT.name.as_str())
}
