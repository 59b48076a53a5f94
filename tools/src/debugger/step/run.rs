//! One machine on its way along a walk: bringing it to each milestone, and noticing one that is passed by hand.

use super::control::{Break, CPUS, Control, EVERYWHERE, Instruction, Interrupter};
use super::milestone::{Cast, Goal, Milestone, Role, Site, Walk};
use super::snapshot::Snapshot;
use super::stop::{Caption, Stop};
use super::walks::recovery;
use crate::debugger::debuginfo::DebugInfo;
use crate::emulators::Config;
use crate::formats::Message;
use anyhow::{Context, Result, bail, ensure};
use logic::message::Id;
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

/// A walk's short stretches are stepped through. None is nearly this long.
const MOST_STEPS: usize = 20_000;

/// The addresses of the sites that have been looked for. Finding one is slow.
pub type Sites = Rc<RefCell<HashMap<Site, Vec<u64>>>>;

/// The score of a race, since both CPUs were lined up for it.
#[derive(Clone, Copy)]
pub struct Race {
    /// What the counter was then.
    pub start: u32,
    pub additions: u32,
}

pub struct Run<'a> {
    pub control: Control,
    pub cast: Cast<'a>,
    walk: &'static Walk,
    sites: Sites,
    /// The walk's milestones, or a recovery's once the user has made a CPU fail.
    route: &'static [Milestone],
    /// How many of those have been passed.
    passed: usize,
    /// If the user has made a CPU fail, how many messages there had been by then.
    broken_at: Option<usize>,
    race: Option<Race>,
    /// The walk's command has been answered, or the system is ready.
    pub is_over: bool,
}

/// How a milestone was reached.
struct Arrival {
    cpu: u16,
    /// The instruction to show, and whether the CPU has executed it.
    instruction: Option<(Instruction, bool)>,
}

impl<'a> Run<'a> {
    pub fn power_on(
        config: &Config,
        info: &'a DebugInfo<'a>,
        walk: &'static Walk,
        sites: Sites,
    ) -> Result<Self> {
        let peer = 1 - config.ipl_cpu;
        Ok(Self {
            control: Control::power_on(config, &info.program)?,
            cast: Cast { info, ipl: config.ipl_cpu, peer, victim: peer },
            walk,
            sites,
            route: walk.milestones,
            passed: 0,
            broken_at: None,
            race: None,
            is_over: false,
        })
    }

    /// A new machine for the same walk, not yet IPLed. This one has the user's files and port.
    pub fn another(&self, interrupter: Interrupter) -> Result<Self> {
        let config = self.control.machine.config().clone();
        let config = Config { disks: Vec::new(), printer: None, tn3270: None, ..config };
        let mut run = Self::power_on(&config, self.cast.info, self.walk, self.sites.clone())?;
        run.control.interrupter = interrupter;
        Ok(run)
    }

    /// IPLs, and gives the walk's command if it has one.
    pub fn begin(&mut self) -> Result<()> {
        self.control.begin(self.walk.demo.map(|demo| format!("DEMO {demo},CPU={}", self.cast.peer)))
    }

    pub fn is_broken(&self) -> bool {
        self.broken_at.is_some()
    }

    /// How many of the milestones that are shown have been passed.
    pub fn number_passed(&self) -> usize {
        self.route[..self.passed].iter().filter(|milestone| milestone.is_shown()).count()
    }

    /// Runs to the next milestone that is shown. Gives `None` if there is none left to come to.
    pub fn advance(&mut self) -> Result<Option<Caption>> {
        while let Some(milestone) = self.route.get(self.passed) {
            let arrival = self.reach(milestone).with_context(|| {
                let next = self.route[self.passed..].iter().find(|it| it.is_shown());
                format!("the walk did not get to '{}'", next.map_or("", |next| next.title))
            })?;
            self.passed += 1;
            if let Some(arrival) = arrival.filter(|_| milestone.is_shown()) {
                return Ok(Some(self.caption(milestone, arrival)));
            }
        }
        Ok(None)
    }

    /// The caption of the milestone that has just been passed.
    fn caption(&self, milestone: &Milestone, Arrival { cpu, instruction }: Arrival) -> Caption {
        let part = if self.is_broken() { "recovery " } else { "" };
        let count = self.route.iter().filter(|milestone| milestone.is_shown()).count();
        let title = format!("{part}{}/{count} {}", self.number_passed(), milestone.title);
        Caption { title, why: self.cast.fill_in(milestone.why), cpu, instruction }
    }

    fn find(&self, site: Site) -> Result<Vec<u64>> {
        if let Some(known) = self.sites.borrow().get(&site) {
            return Ok(known.clone());
        }
        let found = site.find(self.cast.info)?;
        self.sites.borrow_mut().insert(site, found.clone());
        Ok(found)
    }

    /// Runs the machine to a milestone. Gives `None` if a recovery has ended without coming to it.
    fn reach(&mut self, milestone: &Milestone) -> Result<Option<Arrival>> {
        let cast = self.cast;
        let cpu = cast.cpu(milestone.cpu);
        let runners: &[u16] = if milestone.alone { &[cpu] } else { &[cast.peer, cast.ipl] };
        let executed = match milestone.goal {
            Goal::Before(site, holds) | Goal::After(site, holds) => {
                let executes = matches!(milestone.goal, Goal::After(..));
                let deadline = self.control.machine.deadline();
                loop {
                    let is_wanted = |hit| cast.plays(hit, milestone.cpu);
                    let Some((hit, instruction)) = self.run_to(site, runners, is_wanted)? else {
                        return Ok(None);
                    };
                    if executes {
                        self.control.step(hit, EVERYWHERE)?;
                    }
                    let status = self.control.machine.status(hit)?.context("a CPU has gone")?;
                    if holds(&cast, &status, &instruction) {
                        let instruction = Some((instruction, executes));
                        return Ok(Some(Arrival { cpu: hit, instruction }));
                    }
                    if !executes {
                        self.control.step(hit, EVERYWHERE)?;
                    }
                    ensure!(!deadline.has_run_out(), self.control.machine.timeout("the milestone"));
                }
            }
            Goal::Change(address) => {
                let address = address(&cast, &mut self.control.machine)?;
                let before = self.read_word(address)?;
                self.step_until(cpu, |run, _| Ok(run.read_word(address)? != before))?
            }
            Goal::StepPast(mnemonic) => {
                self.step_until(cpu, |_, it| Ok(it.mnemonic() == mnemonic))?
            }
            Goal::LineUp(site, counter) => {
                self.race = None;
                self.control.line_up(&self.find(site)?)?;
                self.race = Some(Race { start: self.read_word(counter(&cast)?)?, additions: 0 });
                let instruction = self.control.held(cpu).map(|next| (next, false));
                return Ok(Some(Arrival { cpu, instruction }));
            }
            Goal::HoldRecovery(site) => {
                let (hit, _) = self.run_to(site, runners, |_| true)?.context("it has ended")?;
                self.control.step_over_recovery_switch(hit)?;
                None
            }
            Goal::Death => self.control.let_die(cpu)?,
        };
        Ok(Some(Arrival { cpu, instruction: executed.map(|executed| (executed, true)) }))
    }

    fn run_to(
        &mut self,
        site: Site,
        runners: &[u16],
        is_wanted: impl Fn(u16) -> bool,
    ) -> Result<Option<(u16, Instruction)>> {
        let sites = self.find(site)?;
        let broken_at = self.broken_at;
        let has_recovered = |control: &Control| {
            broken_at.is_some_and(|heard| control.has_said(Id::Recovered, heard))
        };
        self.control.run_to(&sites, runners, is_wanted, has_recovered)
    }

    fn read_word(&mut self, address: u64) -> Result<u32> {
        let bytes = self.control.machine.absolute_storage(address..address + 4)?;
        Ok(bytes.iter().fold(0, |word, &byte| word << 8 | u32::from(byte)))
    }

    /// Steps `cpu` until `is_done` says so of an instruction, and returns that one.
    fn step_until(
        &mut self,
        cpu: u16,
        is_done: impl Fn(&mut Self, &Instruction) -> Result<bool>,
    ) -> Result<Option<Instruction>> {
        for _ in 0..MOST_STEPS {
            self.control.check_interrupt()?;
            if let Some(executed) = self.step(cpu)?
                && is_done(self, &executed)?
            {
                return Ok(Some(executed));
            }
        }
        bail!("it has not come in {MOST_STEPS} instructions")
    }

    /// Executes one instruction. In a race it also passes over interruptions, and keeps the score.
    fn step(&mut self, cpu: u16) -> Result<Option<Instruction>> {
        let program = &self.cast.info.program;
        let function = self.control.held(cpu).and_then(|next| program.function_at(next.address));
        let (Some(race), Some(function)) = (&mut self.race, function) else {
            return self.control.step(cpu, EVERYWHERE);
        };
        let executed = self.control.step(cpu, function.addresses.clone())?;
        let code = self.control.machine.psw(cpu)?.map(|psw| psw.condition_code());
        let has_added = match executed.as_ref().map(Instruction::mnemonic) {
            Some("ST") => true,
            Some("CS") => code == Some(0),
            _ => false,
        };
        race.additions += u32::from(has_added);
        Ok(executed)
    }

    /// Executes one instruction for the user, and returns it. If that has passed the next
    /// milestone, there is also that milestone's caption.
    pub fn step_by_hand(&mut self, cpu: u16) -> Result<(Option<Instruction>, Option<Caption>)> {
        let next = self.route.iter().enumerate().skip(self.passed).find(|(_, it)| it.is_shown());
        let Some((index, milestone)) = next.filter(|(_, it)| self.cast.plays(cpu, it.cpu)) else {
            return Ok((self.step(cpu)?, None));
        };
        let watched = match milestone.goal {
            Goal::Change(address) => {
                let address = address(&self.cast, &mut self.control.machine)?;
                Some((address, self.read_word(address)?))
            }
            _ => None,
        };

        let executed = self.step(cpu)?;
        let status = self.control.machine.status(cpu)?.context("a CPU has gone")?;
        let at = |site, instruction: Option<Instruction>| {
            let sites = self.find(site)?;
            anyhow::Ok(instruction.filter(|it| sites.contains(&it.address)))
        };
        let instruction = match (milestone.goal, watched) {
            (Goal::Before(site, holds), _) => at(site, self.control.held(cpu))?
                .filter(|next| holds(&self.cast, &status, next))
                .map(|next| (next, false)),
            (Goal::After(site, holds), _) => at(site, executed.clone())?
                .filter(|last| holds(&self.cast, &status, last))
                .map(|last| (last, true)),
            (_, Some((address, before))) if self.read_word(address)? != before => {
                executed.clone().map(|last| (last, true))
            }
            _ => None,
        };
        if instruction.is_none() {
            return Ok((executed, None));
        }
        self.passed = index + 1;
        Ok((executed, Some(self.caption(milestone, Arrival { cpu, instruction }))))
    }

    /// Makes `victim` fail where it is. From here on, the milestones are those of its recovery.
    pub fn fail(&mut self, victim: u16, how: Break) -> Result<Caption> {
        let survivor = 1 - victim;
        let snapshot = Snapshot::take(&mut self.control, self.cast, None)?;
        let is_in =
            |cpu| anyhow::Ok(self.control.is_alive(cpu) && recovery::has_joined(&snapshot, cpu)?);
        ensure!(
            is_in(victim)?,
            "CPU {victim} is not in the system, so there is nothing to recover"
        );
        ensure!(is_in(survivor)?, "CPU {survivor} is not in the system, so nobody would survive");

        let instruction = self.control.held(victim).map(|next| (next, how == Break::Remove));
        self.control.fail(victim, how)?;
        self.cast.victim = victim;
        // A CPU that is removed executes one more instruction, which may obtain or release a lock.
        let locks = Snapshot::take(&mut self.control, self.cast, None)?.locks_of(victim)?;
        self.route = recovery::milestones(how, !locks.is_empty());
        self.passed = 0;
        self.broken_at = Some(self.control.messages.len());
        self.race = None;
        self.is_over = false;
        let (title, why) = recovery::beginning(how);
        let title = self.cast.fill_in(title);
        Ok(Caption { title, why: self.cast.fill_in(why), cpu: victim, instruction })
    }

    /// Lets the machine run to the end of the IPL or the demo, and after a failure to the end
    /// of VERIFY. Once it is there, lets it run for a moment.
    pub fn finish(&mut self) -> Result<Caption> {
        self.passed = self.route.len();
        self.race = None;
        let end = if self.walk.demo.is_some() { Id::Done } else { Id::Ready };
        self.control.run_free((!self.is_over).then_some(end))?;
        if self.is_broken() && !self.control.has_said(Id::VerifyResult, 0) {
            if self.control.machine.unanswered().is_none() {
                self.control.machine.send("VERIFY")?;
            }
            self.control.run_free(Some(Id::VerifyResult))?;
        }
        self.is_over = true;

        let (ending, role) = if self.is_broken() {
            let is_failure = |it: &Message| it.id == Id::DemoResult && it.text.contains("FAILED");
            let has_demo_failed = self.control.messages.iter().any(is_failure);
            let is_victim_back = self.control.is_alive(self.cast.victim);
            (recovery::ending(has_demo_failed, is_victim_back), Role::Survivor)
        } else {
            (self.walk.ending.to_owned(), Role::Ipl)
        };
        let why = self.cast.fill_in(&ending);
        Ok(Caption { title: "the end".into(), why, cpu: self.cast.cpu(role), instruction: None })
    }

    /// A CPU that is running the kernel, or else the one that did the IPL.
    pub fn living_cpu(&self) -> u16 {
        CPUS.into_iter().find(|&cpu| self.control.is_alive(cpu)).unwrap_or(self.cast.ipl)
    }

    /// Reads the machine, as it is now, into a stop.
    pub fn stop(&mut self, caption: Caption) -> Result<Stop> {
        let snapshot = Snapshot::take(&mut self.control, self.cast, self.race)?;
        self.control.take_in();
        let mut panel = (self.walk.panel)(&snapshot)?;
        if self.is_broken() {
            let logical_cpus = recovery::logical_cpus(&snapshot)?;
            if !panel.contains(&logical_cpus) {
                panel.push(logical_cpus);
            }
        }
        Stop::new(caption, &self.control, &snapshot, panel)
    }
}
