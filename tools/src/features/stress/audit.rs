//! Checking that the kernel in a harness has come to no harm.

use super::Harness;
use crate::formats::{Fact, Message};
use anyhow::{Result, bail, ensure};
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::message::Id;
use std::time::Duration;
use upper_logic::ledger::{Books, EYE_CATCHER, TOTAL, WORDS};

/// How long a task that is ready may take to run, on a busy host.
const REPORT_TIME: Duration = Duration::from_secs(2);

impl Harness {
    /// Has the kernel check itself and its workloads' progress, then audits the
    /// ledger in the emulator's storage. Returns how many transfers it holds.
    pub fn audit(&mut self) -> Result<i64> {
        self.verify()?;
        let storage = self.read_ledger()?;
        let words: Vec<i64> =
            storage.as_chunks().0.iter().map(|&word| i64::from_be_bytes(word)).collect();
        let Some(words) = words.array_windows::<WORDS>().find(|words| words[0] == EYE_CATCHER)
        else {
            // LEDGER has never been started.
            return Ok(0);
        };
        let mut books = Books::from_words(*words);
        // The CPUs may have stopped in the middle of a transfer.
        books.roll_back();
        ensure!(
            books.balances_are_right(),
            "the balances in storage are wrong; the total is {} of {TOTAL}",
            books.total()
        );
        Ok(books.transfers())
    }

    /// As [`Harness::audit`], for a machine on which LEDGER does not run. It is much quicker.
    pub(super) fn audit_without_ledger(&mut self) -> Result<()> {
        self.verify()?;
        self.start_every_cpu()
    }

    fn verify(&mut self) -> Result<()> {
        let verdict = self.ask("VERIFY", &[Id::VerifyResult])?;
        if verdict.fact() != Some(Fact::VerifyEnded { has_passed: true }) {
            let details: Vec<_> = self.said(Id::VerifyDetail).collect();
            bail!("{}: {}", verdict.text, details.join("; "));
        }
        Ok(())
    }

    /// The dead ones are started too, which must do no harm.
    fn start_every_cpu(&mut self) -> Result<()> {
        // One by one, as starting all at once passes over a CPU that has yet to stop.
        for cpu in 0..self.machine.config().cpus {
            self.start(cpu)?;
        }
        Ok(())
    }

    /// Stops the CPUs for as long as it takes to copy the ledger.
    fn read_ledger(&mut self) -> Result<Vec<u8>> {
        self.recover_only(CpuSet::NONE)?;
        self.machine.controls().stop_all()?;

        // Nothing says when the CPUs have stopped, but then two readings are the same.
        let deadline = self.machine.deadline();
        let mut storage = self.read(self.symbols.ledger.clone())?;
        loop {
            ensure!(!deadline.has_run_out(), self.machine.timeout("the CPUs to stop"));
            let again = self.read(self.symbols.ledger.clone())?;
            if again == storage {
                break;
            }
            storage = again;
        }

        self.start_every_cpu()?;
        self.recover_only(CpuSet::ALL)?;
        Ok(storage)
    }

    /// How many errors have gone to recovery since IPL.
    pub fn errors_entered(&mut self) -> Result<u64> {
        self.read_number(self.symbols.errors_entered.clone())
    }

    /// Waits for the report of each error so far, so that none is blamed on a later failure.
    ///
    /// A task reports its abend when it next runs, which can be after its CPU is back online.
    /// A unit that had finished its work reports none, so the wait has a limit.
    pub(super) fn await_reports(&mut self, interrupted: fn(&Self) -> bool) -> Result<()> {
        let entered = self.errors_entered()?;
        self.watch(REPORT_TIME, |harness| {
            harness.errors_reported >= entered || interrupted(harness)
        })?;
        if !interrupted(self) {
            self.has_overdue_report |= self.errors_reported < entered;
            self.errors_reported = self.errors_reported.max(entered);
        }
        Ok(())
    }

    /// Waits until the program of each task that has abended has been told of it, or rolled back.
    pub(super) fn await_jobs_reports(&mut self) -> Result<()> {
        self.expect("a job to hear of its abend", |harness| {
            let of_tasks = harness.said(Id::Abend).filter(|text| text.starts_with("JOB:"));
            harness.job_abends().count() + harness.said(Id::JobRolledBack).count()
                >= of_tasks.count()
        })
    }

    /// Checks that abend 0F3 has come only to tasks that have asked for it, with an ESTAE routine.
    pub(super) fn check_no_task_is_lost(&self) -> Result<()> {
        for message in &self.messages {
            if let Some(Fact::JobAbend { code: Abend::CPU_FAILED, is_caught: false, .. }) =
                message.fact()
            {
                bail!("a job has not been rolled back: {}", message.text);
            }
        }
        Ok(())
    }

    /// Checks that no more units have abended than `lost` CPUs were running, and that each retried.
    pub fn check_abends(&self, lost: usize) -> Result<()> {
        self.check_abends_but(None, lost)
    }

    /// As [`Harness::check_abends`], but passes over those with a code that was `provoked`.
    pub(super) fn check_abends_but(&self, provoked: Option<Abend>, lost: usize) -> Result<()> {
        let is_provoked = |abend: &Message| matches!(abend.fact(), Some(Fact::SystemAbend { code, .. }) if Some(code) == provoked);
        let is_excused = |abend: &Message| {
            let Some(Fact::SystemAbend { code, is_retried, .. }) = abend.fact() else {
                return false;
            };
            // A unit that was being cancelled rightly ends.
            code == Abend::CPU_FAILED && (is_retried || provoked == Some(Abend::CANCELLED))
        };
        let abends = self.messages.iter().filter(|it| it.id == Id::Abend && !is_provoked(it));
        let texts: Vec<_> = abends.clone().map(|abend| &*abend.text).collect();
        let failures: Vec<_> = self.said(Id::CpuFailed).collect();
        ensure!(
            texts.len() <= lost && abends.into_iter().all(is_excused),
            "{} (after: {})",
            texts.join("; "),
            failures.join("; ")
        );
        Ok(())
    }
}
