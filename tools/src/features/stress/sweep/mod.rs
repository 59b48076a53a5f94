//! The sweep: a CPU fails at each instruction that the workloads execute.
//!
//! In a trial, automatic recovery is off until the CPU has failed, so that no peer acts too soon.

pub mod command;
mod coverage;
mod driver;
pub(super) mod held;
mod journal;
mod once;
mod report;
pub mod stores;
mod tracing;
mod workers;

use super::job::{Outcome, SweptJob};
use super::workload::{Action, JOBS, Load, SPARE, Step, Workload};
use super::{Fate, Harness, spooled};
use crate::emulators::{Config, Failure, hercules};
use crate::formats::{Fact, Program};
use crate::host::Deadline;
use anyhow::{Context, Result, anyhow, bail, ensure};
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::message::Id;
use logic::wait::WaitCode;
use once::{check_answered_once, check_told_once};
use std::fmt;
use std::ops::Range;
use std::time::Duration;
use upper_logic::job::{Abi, Deck};
use upper_logic::link::Carries;

/// How often to try when the kernel is quicker than the sweep, and meets another failure than was meant.
const MOST_TRIALS: usize = 8;
/// How often the emulator looks at its timers. At its usual 50 µs, an idle machine takes a sixth of a core.
const TIMER_INTERVAL: Duration = Duration::from_micros(500);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// No CPU came to the breakpoint.
    NotReached,
    Survived,
    /// The system has survived, but not a job that takes no checkpoints or is bound.
    JobLost,
    CodedWait(WaitCode),
    Failed(String),
}

impl Verdict {
    /// A wait code is a failure too, although it is an orderly one.
    fn is_failure(&self) -> bool {
        matches!(self, Self::CodedWait(_) | Self::Failed(_))
    }

    /// Reads what `Display` has written.
    fn parse(text: &str) -> Option<Self> {
        if let Some(why) = text.strip_prefix("FAILED: ") {
            return Some(Self::Failed(why.into()));
        }
        let waits = WaitCode::ALL.iter().copied().map(Self::CodedWait);
        [Self::NotReached, Self::Survived, Self::JobLost]
            .into_iter()
            .chain(waits)
            .find(|it| it.to_string() == text)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotReached => f.write_str("not reached"),
            Self::Survived => f.write_str("survived"),
            Self::JobLost => f.write_str("the job was lost"),
            Self::CodedWait(code) => write!(f, "wait code {:03X}", *code as u16),
            Self::Failed(why) => write!(f, "FAILED: {why}"),
        }
    }
}

/// One workload on one machine, which is replaced whenever it does not survive.
pub struct Sweep<'a> {
    config: Config,
    program: &'a Program,
    workload: &'static Workload,
    job: Option<SweptJob>,
    /// Whether that job is the user's, who may print anything.
    has_users_job: bool,
    /// Where the user's Linux program begins. Its trace begins there too, as its loading takes millions of instructions.
    linux_entry: Option<u64>,
    harness: Option<Harness>,
    /// How many arrivals at each breakpoint are let pass before a CPU fails there.
    pub passes: usize,
    /// The end of the transcript of the last machine that did not survive.
    pub last_words: Vec<String>,
    /// Trials that were made again because the emulator mishandled its breakpoint.
    pub repeats: usize,
}

/// The action that a breakpoint interrupted.
struct Interrupted {
    action: Action,
    /// How many messages came before it.
    from: usize,
}

/// How a trial ended, if the system survived it.
enum Trial {
    Survived,
    JobLost,
    NotReached,
    /// The failure was not the one that was meant, so the trial is to be made again.
    Spoilt,
}

impl<'a> Sweep<'a> {
    pub fn new(config: &Config, program: &'a Program, workload: &'static Workload) -> Self {
        Self {
            config: workload.machine(config),
            program,
            workload,
            job: SweptJob::exercise().ok(),
            has_users_job: false,
            linux_entry: None,
            harness: None,
            passes: 0,
            last_words: Vec::new(),
            repeats: 0,
        }
    }

    /// A sweep of a user's job, in the storage that `config` gives. It first runs the job
    /// with no failure, and also returns a sentence about what it will require of it.
    pub fn of_job(
        config: &Config,
        program: &'a Program,
        mut job: SweptJob,
    ) -> Result<(Self, String)> {
        let mut sweep = Self::new(config, program, &JOBS);
        let link = if job.folder.is_some() { Carries::Folders } else { Carries::Nothing };
        sweep.config = Config { cpus: JOBS.cpus, ipl_cpu: 0, link, ..config.clone() };

        // A breakpoint holds a CPU in any address space, so the job must not share the kernel's addresses.
        let deck = Deck::parse(&job.deck).map_err(|why| anyhow!("{why}"))?;
        let start = deck.program.addresses().start;
        let kernel_end = sweep.code()?.end;
        ensure!(
            start as u64 >= kernel_end,
            "the program is linked at {start:X}, among the kernel's addresses; link it above {kernel_end:X}"
        );

        if deck.abi_in(&job.deck).is_ok_and(|abi| abi == Abi::Linux) {
            sweep.linux_entry = Some(deck.program.entry as u64);
        }

        let mut harness = sweep.boot(&sweep.config)?;
        let requirement = job.rehearse(&mut harness)?;
        sweep.job = Some(job);
        sweep.has_users_job = true;
        sweep.harness = Some(harness);
        Ok((sweep, requirement))
    }

    /// The addresses of the kernel's instructions.
    fn code(&self) -> Result<Range<u64>> {
        let ends = self.program.functions.first().zip(self.program.functions.last());
        let (first, last) = ends.context("the kernel has no code")?;
        Ok(first.addresses.start..last.addresses.end)
    }

    fn boot(&self, config: &Config) -> Result<Harness> {
        let mut harness = self.workload.boot(config, self.program)?;
        harness.machine.controls().set_timer_interval(TIMER_INTERVAL)?;
        Ok(harness)
    }

    /// Takes the machine to where `step` can begin, if that is not where the last one left it.
    /// Tells whether it had to. Such a step cannot be repeated while a breakpoint is set.
    fn prepare(&self, harness: &mut Harness, step: Step) -> Result<bool> {
        if step == [Action::Ipl] {
            harness.ipl_as_far_as_the_peer(self.program)?;
        } else if let Some((cpu, function)) = step[0].needs_held() {
            harness.hold_at(cpu, self.program.code_of(function)?.start)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Repeats `step` for up to `limit`, and makes the first CPU that comes to `address` fail there.
    pub fn strike(
        &mut self,
        address: u64,
        step: Step,
        fate: Fate,
        limit: Duration,
    ) -> Result<Verdict> {
        let is_a_job = matches!(step, [Action::Job | Action::Submit(_) | Action::Chain(_)]);
        for _ in 0..MOST_TRIALS {
            let is_new = self.harness.is_none();
            let mut harness = self.harness.take().map_or_else(|| self.boot(&self.config), Ok)?;
            let error = match self.trial(&mut harness, address, step, fate, limit) {
                // Whatever has come of it, the emulator has done what no CPU would.
                _ if harness.has_executed_twice => {
                    self.repeats += 1;
                    continue;
                }
                Ok(trial) => {
                    // A report that may yet come must not be laid to the next trial.
                    self.harness = Some(harness).filter(|it| !it.has_overdue_report);
                    match trial {
                        Trial::Survived => return Ok(Verdict::Survived),
                        Trial::JobLost => return Ok(Verdict::JobLost),
                        // Some code is run only for a machine's first job.
                        Trial::NotReached if is_a_job && !is_new => {
                            self.harness = None;
                            continue;
                        }
                        Trial::NotReached => return Ok(Verdict::NotReached),
                        Trial::Spoilt => continue,
                    }
                }
                Err(error) => error,
            };
            self.last_words = harness.last_words();
            // If another CPU purges the TLBs just as the victim comes to its breakpoint, Hercules
            // executes the instruction but leaves the PSW at it, so that it is executed twice.
            if let Some(victim) = harness.hits.first().map(|hit| hit.cpu)
                && harness.has_failed(victim)
                && fate == Fate::Stopped
                && harness.stored_address(victim).is_ok_and(|stored| stored == address)
            {
                self.repeats += 1;
                continue;
            }
            match error.downcast_ref() {
                Some(Failure::Wait(code)) => return Ok(Verdict::CodedWait(*code)),
                Some(failure) if hercules::hung_removing_a_cpu(failure) => self.repeats += 1,
                _ => return Ok(Verdict::Failed(format!("{error:#}"))),
            }
        }
        Ok(Verdict::NotReached)
    }

    /// Makes a CPU fail once. It is an error if the system does not survive.
    fn trial(
        &self,
        harness: &mut Harness,
        address: u64,
        step: Step,
        fate: Fate,
        limit: Duration,
    ) -> Result<Trial> {
        if fate == Fate::Held {
            return held::trial(harness, address, self.passes);
        }
        let is_prepared = self.prepare(harness, step)?;
        // Otherwise a peer may adopt the victim's work while it is still only stopped.
        harness.recover_only(if is_prepared { CpuSet::NONE } else { CpuSet(1 << SPARE) })?;
        let limit = if is_prepared { Duration::ZERO } else { limit };
        harness.forget();
        harness.set_breakpoint(address, self.passes)?;
        let Interrupted { action, from } = self.run_to_breakpoint(harness, step, limit)?;
        let Some(victim) = harness.remove_breakpoint()? else {
            return Ok(Trial::NotReached);
        };

        // The workload's own stop and a breakpoint together leave Hercules refusing every SIGP.
        // And a CPU that has met the breakpoint is started again, so it may never be missed.
        // And a report that is overdue already must not be laid to this failure.
        let was_overdue = harness.has_overdue_report;
        let is_spoilt =
            |harness: &Harness| was_overdue || action.needs_the_spare() && harness.has_hit(SPARE);
        if is_spoilt(harness) {
            *harness = self.boot(&self.config)?;
            // A job that is bound to the spare CPU would only come there on that one again.
            let is_hopeless = victim == SPARE && matches!(action, Action::Submit(_));
            return Ok(if is_hopeless { Trial::NotReached } else { Trial::Spoilt });
        }
        // The victim may have failed earlier in this step. What was said of that does not count.
        let before = harness.messages.len();
        let has_told = |harness: &Harness, fact| {
            harness.messages[before..].iter().any(|message| message.fact() == Some(fact))
        };
        let is_recovered = |harness: &Harness| has_told(harness, Fact::Recovered { cpu: victim });
        harness.fail_at_breakpoint(victim, fate)?;
        harness.recover_only(CpuSet::ALL)?;
        if action == Action::Command("QUIESCE") {
            // A CPU that is stopped within its pause cannot be told from the rest, and goes on with them.
            harness.expect("the end of the pause", |harness| action.is_over(harness, from))?;
            if fate == Fate::Gone || harness.machine.has_stopped(victim)? {
                harness.expect("the victim's recovery", is_recovered)?;
            }
        } else if self.workload.reconfigures {
            // A CPU on its way in or out has no work to recover.
            harness.watch(Duration::from_millis(100), is_recovered)?;
        } else {
            harness.expect("the victim's recovery", is_recovered)?;
        }
        harness.expect("the end of what was interrupted", |harness| {
            is_spoilt(harness) || action.is_over(harness, from)
        })?;
        if is_spoilt(harness) {
            *harness = self.boot(&self.config)?;
            return Ok(Trial::Spoilt);
        }
        harness.settle()?;
        if action.is_command() {
            let may_be_refused = self.workload.reconfigures || matches!(action, Action::Refused(_));
            check_answered_once(action, &harness.messages[from..], may_be_refused)?;
        }
        if self.workload.load == Load::Ledger {
            harness.audit()?;
        } else {
            harness.audit_without_ledger()?;
        }
        if matches!(action, Action::Plug(_)) {
            // The disk's task may have yet to start again. A VARY ends only when it has run.
            harness.tell("V 0132,ONLINE")?;
        }
        check_told_once(action, &harness.messages[from..])?;
        self.workload.check(harness)?;
        harness.victim = None;
        self.workload.reset(harness, self.program, step)?;
        harness.await_reports(|_| false)?;
        if self.workload.has_silent_jobs() {
            harness.await_jobs_reports()?;
        }

        // The kernel was quicker than the sweep, and found the victim before it had been removed.
        let was_only_stopped = Fact::CpuFailed { cpu: victim, was_stopped: true };
        if fate == Fate::Gone && has_told(harness, was_only_stopped) {
            return Ok(Trial::Spoilt);
        }
        let trial = self.check_losses(harness, step, action, fate)?;
        if self.workload.load == Load::Peer {
            spooled::check_adapters(harness)?;
        }
        Ok(trial)
    }

    /// Checks that the failure, which came during `action`, has cost no more work than it may.
    fn check_losses(
        &self,
        harness: &mut Harness,
        step: Step,
        action: Action,
        fate: Fate,
    ) -> Result<Trial> {
        let others_lost: usize = step.iter().map(|action| action.most_losses()).sum();
        let most_lost = others_lost + usize::from(fate == Fate::Gone);
        let job = action.job(self.job.as_ref())?;
        let of_bound_job = job.as_ref().is_some_and(SweptJob::is_bound).then_some(Abend::NO_CPU);
        harness.check_abends_but(self.workload.provokes(step).or(of_bound_job), most_lost)?;
        if !self.has_users_job
            && !step.iter().any(|it| matches!(it, Action::Submit(errand) if errand.is_real()))
        {
            harness.check_no_task_is_lost()?;
        }

        let mut outcome = Outcome::Finished;
        if let Some(job) = job {
            outcome = job.judge(harness, fate)?;
        } else if action == Action::Spool {
            spooled::judge(harness)?;
        } else if step.contains(&Action::CancelSleeper) {
            spooled::judge_sleeper(harness)?;
        } else if !step
            .iter()
            .any(|action| matches!(action, Action::Job | Action::Submit(_) | Action::Chain(_)))
        {
            // The oracles and the chains are watched as they speak, and are replaced now and then.
            let is_watched = !harness.oracles.is_empty() || !harness.chains.is_empty();
            if let Some(ending) = harness.said(Id::JobEnded).find(|_| !is_watched) {
                bail!("{ending}");
            }
            let abends = harness.job_abends().count();
            ensure!(abends <= most_lost, "{abends} of the jobs' tasks have abended");
        }
        if !self.has_users_job && harness.complex.is_none() {
            harness.printout.check()?;
        }
        Ok(if outcome == Outcome::Lost { Trial::JobLost } else { Trial::Survived })
    }

    /// Repeats `step` until a CPU is held at the breakpoint, or `limit` has passed.
    fn run_to_breakpoint(
        &self,
        harness: &mut Harness,
        step: Step,
        limit: Duration,
    ) -> Result<Interrupted> {
        let deadline = Deadline::new(limit);
        let is_hit = Harness::is_at_breakpoint;
        // An errand's second abend can overtake its first, so that their reports cannot be counted.
        let loses_registers = step.iter().any(|action| action.loses_registers())
            && !step.iter().any(|action| matches!(action, Action::Submit(_)));
        loop {
            harness.messages.clear();
            for &action in step {
                let from = harness.messages.len();
                let begun = action.perform(harness, self.program, self.job.as_ref(), 1, is_hit)?;
                if is_hit(harness) {
                    return Ok(Interrupted { action: begun, from });
                }
            }
            if loses_registers {
                harness.await_reports(is_hit)?;
            }
            if is_hit(harness) || deadline.has_run_out() {
                return Ok(Interrupted { action: Action::Run, from: 0 });
            }
        }
    }
}
