//! The sweep: a CPU fails at each instruction that the workloads execute.

pub mod command;

use super::job::{Outcome, SweptJob};
use super::scene::{Action, JOBS, Load, SPARE, Scene, Step};
use super::{Fate, Rig};
use crate::emulators::hercules::debug;
use crate::emulators::{Config, Failure};
use crate::formats::{Message, Program};
use anyhow::{Context, Result, anyhow, bail, ensure};
use logic::cpus::CpuSet;
use logic::job::Deck;
use logic::message::Id;
use logic::wait::WaitCode;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::Range;
use std::time::Duration;

/// Tracing slows the CPUs so much that, with the clock at full speed, they would only serve ticks.
const TRACE_SLOWNESS: u32 = 100;
/// How often to try when the kernel is quicker than the sweep, and meets another failure than was meant.
const INJECTIONS: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// No CPU came to the breakpoint.
    NotReached,
    Survived,
    CodedWait(WaitCode),
    Failed(String),
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotReached => f.write_str("not reached"),
            Self::Survived => f.write_str("survived"),
            Self::CodedWait(code) => write!(f, "wait code {:03X}", *code as u16),
            Self::Failed(why) => write!(f, "FAILED: {why}"),
        }
    }
}

/// One scene on one machine, which is replaced whenever it does not survive.
pub struct Sweep<'a> {
    config: Config,
    program: &'a Program,
    scene: &'static Scene,
    job: Option<SweptJob>,
    /// Whether that job is the user's, who may print anything.
    has_users_job: bool,
    rig: Option<Rig>,
    /// How many arrivals at each breakpoint are let pass before a CPU fails there.
    pub passes: usize,
    /// Trials in which the job was lost with its CPU's registers.
    pub jobs_lost: usize,
    /// The end of the transcript of the last machine that did not survive.
    pub last_words: Vec<String>,
    /// Trials that were made again because the emulator mishandled its breakpoint.
    pub repeats: usize,
}

/// The action that a breakpoint interrupted, and how many messages came before it.
type Interrupted = (Action, usize);

impl<'a> Sweep<'a> {
    pub fn new(config: &Config, program: &'a Program, scene: &'static Scene) -> Self {
        // In the least storage, jobs page. But next to none of it can be varied, and it has room for few tasks.
        let storage = if matches!(scene.load, Load::Ballast | Load::Oracle(_)) { 8 } else { 4 };
        let config = Config { storage, paging: 8, cpus: scene.cpus, ipl_cpu: 0, ..config.clone() };
        Self {
            config,
            program,
            scene,
            job: SweptJob::exercise().ok(),
            has_users_job: false,
            rig: None,
            passes: 0,
            jobs_lost: 0,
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
        sweep.config = Config { cpus: JOBS.cpus, ipl_cpu: 0, ..config.clone() };

        // A breakpoint is for an address, in whatever address space.
        let deck = Deck::parse(&job.deck).map_err(|why| anyhow!("{why}"))?;
        let (start, kernel_end) = (deck.program.addresses().start, sweep.code()?.end);
        ensure!(
            start as u64 >= kernel_end,
            "the program is linked at {start:X}, among the kernel's addresses; link it above {kernel_end:X}"
        );

        let mut rig = sweep.boot(&sweep.config)?;
        let requirement = job.rehearse(&mut rig)?;
        (sweep.job, sweep.has_users_job, sweep.rig) = (Some(job), true, Some(rig));
        Ok((sweep, requirement))
    }

    /// The addresses of the kernel's instructions.
    fn code(&self) -> Result<Range<u64>> {
        let ends = self.program.functions.first().zip(self.program.functions.last());
        let (first, last) = ends.context("the kernel has no code")?;
        Ok(first.addresses.start..last.addresses.end)
    }

    fn boot(&self, config: &Config) -> Result<Rig> {
        let mut rig = Rig::boot(config, self.program)?;
        self.scene.begin(&mut rig)?;
        Ok(rig)
    }

    /// Traces the scene, and returns each instruction executed with the step that executes it most.
    pub fn survey(&self) -> Result<BTreeMap<u64, Step>> {
        let mut rig = self.boot(&Config {
            timeout: self.config.timeout.saturating_mul(10),
            ..self.config.clone()
        })?;
        rig.machine.hercules(&debug::slow_clock(TRACE_SLOWNESS))?;
        rig.machine.hercules(&debug::trace_between(self.code()?))?;
        let mut best = BTreeMap::<u64, (usize, Step)>::new();
        for &step in self.scene.steps {
            rig.forget();
            for action in step {
                action.perform(&mut rig, self.job.as_ref(), TRACE_SLOWNESS, |_| false)?;
            }
            let mut counts = HashMap::new();
            rig.instructions
                .iter()
                .for_each(|&(_, address)| *counts.entry(address).or_insert(0) += 1);
            for (address, count) in counts {
                let entry = best.entry(address).or_insert((count, step));
                *entry = if count > entry.0 { (count, step) } else { *entry };
            }
        }
        rig.machine.hercules(debug::TRACE_OFF)?;
        Ok(best.into_iter().map(|(address, (_, step))| (address, step)).collect())
    }

    /// Repeats `step` for up to `limit`, and makes the first CPU that comes to `address` fail there.
    pub fn strike(
        &mut self,
        address: u64,
        step: Step,
        fate: Fate,
        limit: Duration,
    ) -> Result<Verdict> {
        for _ in 0..INJECTIONS {
            let mut rig = self.rig.take().map_or_else(|| self.boot(&self.config), Ok)?;
            let error = match self.trial(&mut rig, address, step, fate, limit) {
                Ok(verdict) => {
                    self.rig = Some(rig);
                    match verdict {
                        Some(verdict) => return Ok(verdict),
                        None => continue,
                    }
                }
                Err(error) => error,
            };
            self.last_words = rig.last_words();
            // If another CPU purges the TLBs just as the victim comes to its breakpoint, Hercules
            // executes the instruction but leaves the PSW at it, so that it is executed twice.
            if let Some(&(victim, _)) = rig.instructions.first()
                && rig.has_failed(victim)
                && fate == Fate::Stopped
                && rig.stored_address(victim).is_ok_and(|stored| stored == address)
            {
                self.repeats += 1;
                continue;
            }
            match error.downcast_ref() {
                Some(Failure::Wait(code)) => return Ok(Verdict::CodedWait(*code)),
                // Hercules locks up if it is told to remove a CPU that has logged a breakpoint but not yet stopped.
                Some(Failure::Timeout { awaited, .. }) if awaited.contains(debug::REMOVE) => {
                    self.repeats += 1
                }
                _ => return Ok(Verdict::Failed(format!("{error:#}"))),
            }
        }
        Ok(Verdict::NotReached)
    }

    /// Gives `None` if the system survived, but not the failure that was meant.
    fn trial(
        &mut self,
        rig: &mut Rig,
        address: u64,
        step: Step,
        fate: Fate,
        limit: Duration,
    ) -> Result<Option<Verdict>> {
        // Otherwise a peer may adopt the victim's work while it is still only stopped.
        rig.recover_only(CpuSet(1 << SPARE))?;
        rig.forget();
        rig.set_breakpoint(address, self.passes)?;
        let (action, from) = self.run_to_breakpoint(rig, step, limit)?;
        let Some(victim) = rig.remove_breakpoint()? else {
            return Ok(Some(Verdict::NotReached));
        };

        // The workload's own stop and a breakpoint together leave Hercules refusing every SIGP.
        // And a CPU that has met the breakpoint is started again, so it may never be missed.
        let is_spoilt = |rig: &Rig| {
            matches!(action, Action::Fail(_)) && rig.instructions.iter().any(|hit| hit.0 == SPARE)
        };
        if is_spoilt(rig) {
            *rig = self.boot(&self.config)?;
            return Ok(None);
        }
        rig.fail_at_breakpoint(victim, fate)?;
        rig.recover_only(CpuSet::ALL)?;
        if self.scene.reconfigures {
            // A CPU on its way in or out has no work to recover.
            rig.watch(Duration::from_millis(100), |rig| rig.has_recovered(victim))?;
        } else {
            rig.expect("the victim's recovery", |rig| rig.has_recovered(victim))?;
        }
        rig.expect("the end of what was interrupted", |rig| {
            is_spoilt(rig) || action.is_over(rig, from)
        })?;
        if is_spoilt(rig) {
            *rig = self.boot(&self.config)?;
            return Ok(None);
        }
        rig.settle()?;
        if action.is_command() {
            check_answered_once(action, &rig.messages[from..], self.scene.reconfigures)?;
        }
        rig.audit()?;
        check_told_once(action, &rig.messages[from..])?;
        rig.victim = None;
        self.scene.set(rig)?;

        let about_victim = format!("CPU {victim} ");
        let failures: Vec<_> =
            rig.said(Id::CpuFailed).filter_map(|text| text.strip_prefix(&about_victim)).collect();
        if fate == Fate::Gone && failures.iter().any(|text| text.starts_with("is stopped")) {
            return Ok(None);
        }
        let others_lost = step.iter().filter(|action| action.loses_registers()).count();
        rig.check_abends(others_lost + usize::from(fate == Fate::Gone))?;

        let abends = rig.job_abends().count() as u64;
        if let Some(job) = self.job.as_ref().filter(|_| action == Action::Job) {
            self.jobs_lost += usize::from(job.judge(rig, fate)? == Outcome::Lost);
        } else if !step.contains(&Action::Job) {
            // The oracles are watched as they speak, and are replaced now and then.
            if let Some(ending) = rig.said(Id::JobEnded).find(|_| rig.oracles.is_empty()) {
                bail!("{ending}");
            }
            ensure!(abends == 0 || fate == Fate::Gone, "a job has abended");
        }
        if !self.has_users_job {
            rig.paper.check(abends)?;
        }
        Ok(Some(Verdict::Survived))
    }

    fn run_to_breakpoint(&self, rig: &mut Rig, step: Step, limit: Duration) -> Result<Interrupted> {
        let (deadline, is_hit) = (crate::host::Deadline::new(limit), Rig::is_at_breakpoint);
        let loses_registers = step.iter().any(|action| action.loses_registers());
        loop {
            rig.messages.clear();
            let entered_before = if loses_registers { rig.errors_entered()? } else { 0 };
            for &action in step {
                let from = rig.messages.len();
                let begun = action.perform(rig, self.job.as_ref(), 1, is_hit)?;
                if is_hit(rig) {
                    return Ok((begun, from));
                }
            }
            // A task that is preempted in its recovery routine reports its abend when it next runs,
            // which may be after its CPU is back. That report must not count against the next repetition.
            if loses_registers {
                let entered = (rig.errors_entered()? - entered_before) as usize;
                let is_reported = |rig: &Rig| rig.said(Id::Abend).count() >= entered;
                rig.expect("an abend's report", |rig| is_hit(rig) || is_reported(rig))?;
            }
            if is_hit(rig) || deadline.has_run_out() {
                return Ok((Action::Run, 0));
            }
        }
    }
}

/// The operator is told once of a device or a CPU that the workload has taken away.
fn check_told_once(action: Action, messages: &[Message]) -> Result<()> {
    let news = match action {
        Action::Plug(false) => vec![(Id::PathLost, "path 0132 ".to_owned())],
        Action::Plug(true) => vec![(Id::Mounted, "0132 ".to_owned())],
        Action::Fail(_) => vec![
            (Id::CpuFailed, format!("CPU {SPARE} is ")),
            (Id::Recovered, format!("the work of CPU {SPARE};")),
        ],
        _ => Vec::new(),
    };
    for (id, text) in news {
        let times = messages.iter().filter(|it| it.id == id && it.text.contains(&text)).count();
        ensure!(times == 1, "'{text}' has been said {times} times");
    }
    Ok(())
}

/// `messages` are those of the command that was interrupted, and of one more. Only a display may come twice.
fn check_answered_once(action: Action, messages: &[Message], may_be_refused: bool) -> Result<()> {
    use Id::*;
    let count = |ids: &[Id]| messages.iter().filter(|message| ids.contains(&message.id)).count();
    let ends = count(&[Done]) - 1;
    ensure!(ends == 1, "the command has ended {ends} times");

    let effects = [
        Started,
        Ended,
        Replied,
        Online,
        Offline,
        Swapped,
        StorageOnline,
        StorageOffline,
        DemoResult,
    ];
    let refusals = [JobRefused, DeviceRefused, LastPath, StorageNeeded, NoAnswer, VaryRefused];
    let answers = count(&effects) + count(&[PathOnline, PathOffline]) + count(&refusals);
    ensure!(answers <= 1, "the command has been answered {answers} times");
    // A job's abend withdraws its question.
    let may_be_refused = may_be_refused || action == Action::Reply;
    let refusal = messages.iter().find(|message| refusals.contains(&message.id) && !may_be_refused);
    refusal.map_or(Ok(()), |refusal| Err(anyhow!("{refusal}")))
}
