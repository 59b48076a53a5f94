//! A job under gdb: its breakpoints, and what is done for gdb's "step" and "continue".
//!
//! gdb's requests change only what is noted here. The job's storage is made to agree just before it goes on.

use crate::debugger::job::{StoppedJob, step};
use crate::features::submit::Batch;
use crate::features::submit::faults::Way;
use anyhow::{Context, Result, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use upper_logic::debug::{BREAKPOINT, Doing, Thread};
use upper_logic::job::Ending;

/// How long the job runs between two looks at gdb.
const GLANCE: Duration = Duration::from_millis(5);

/// What gdb has asked for. Threads are named by their ids.
#[derive(Clone, Copy, Default)]
pub struct Plan {
    /// This thread is to execute one instruction.
    pub step: Option<u32>,
    /// No other thread than this is to run.
    pub alone: Option<u32>,
}

/// Why gdb has the job again.
pub enum Halt {
    Breakpoint(u32),
    /// The thread has been stepped, or has a trap of the program's own.
    Trap(u32),
    /// With the code of its abend.
    Failure(u32, u16),
    Interrupted(u32),
    Ended(Ending),
}

pub struct Job<'a> {
    pub batch: Batch<'a>,
    number: u32,
    /// As they were at the last stop.
    pub threads: Vec<Thread>,
    pub plan: Plan,
    pub breakpoints: BTreeSet<u64>,
    /// Where the thread that is being stepped can come to.
    step_ends: Vec<u64>,
    /// The breakpoints that are in its storage, with the bytes that they have replaced.
    planted: BTreeMap<u64, [u8; 2]>,
    /// The threads whose failure gdb has seen, and the last that it has seen at a breakpoint.
    has_failed: BTreeSet<u32>,
    last_at_breakpoint: u32,
    /// The CPUs that are to fail when it next runs.
    pub cpus_to_fail: Vec<(Way, u16)>,
    /// The thread that reads the terminal for the job looks at this too.
    is_running: Arc<AtomicBool>,
    /// Lines for gdb to print.
    pub output: Vec<String>,
}

impl<'a> Job<'a> {
    /// Waits for the one job of `batch` to stop at its first instruction.
    pub fn new(mut batch: Batch<'a>, is_running: Arc<AtomicBool>) -> Result<Self> {
        let number = loop {
            batch.attend(Duration::ZERO)?;
            ensure!(!batch.is_over(), "the job has ended before its first instruction");
            if let Some(number) = batch.orders()?.next_stop(GLANCE) {
                break number;
            }
        };
        let threads = batch.stopped_job(number)?.threads()?;
        Ok(Self {
            batch,
            number,
            threads,
            plan: Plan::default(),
            breakpoints: BTreeSet::new(),
            step_ends: Vec::new(),
            planted: BTreeMap::new(),
            has_failed: BTreeSet::new(),
            last_at_breakpoint: 0,
            cpus_to_fail: Vec::new(),
            is_running,
            output: Vec::new(),
        })
    }

    fn stopped(&mut self) -> Result<StoppedJob<'_>> {
        ensure!(!self.batch.is_over(), "the job has ended");
        self.batch.stopped_job(self.number)
    }

    pub fn thread(&self, id: u32) -> Option<&Thread> {
        self.threads.iter().find(|thread| thread.identity.id == id)
    }

    pub fn set_registers(&mut self, thread: &Thread) -> Result<()> {
        self.stopped()?.set_registers(thread)?;
        self.threads = self.stopped()?.threads()?;
        Ok(())
    }

    /// Its storage, as it would be with no breakpoints.
    pub fn fetch(&mut self, address: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = self.stopped()?.fetch(address, length)?;
        for (&start, original) in &self.planted {
            for (at, &byte) in (start..).zip(original) {
                if let Some(place) = bytes.get_mut(at.wrapping_sub(address) as usize) {
                    *place = byte;
                }
            }
        }
        Ok(bytes)
    }

    pub fn store(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.plant(&BTreeSet::new())?;
        self.stopped()?.store(address, bytes)
    }

    /// Leaves breakpoints in its storage at just these addresses, as far as it has them.
    fn plant(&mut self, wanted: &BTreeSet<u64>) -> Result<()> {
        for (address, original) in self.planted.clone() {
            // The program may have unmapped the page, or put other code there.
            if !wanted.contains(&address) {
                if self.stopped()?.fetch(address, BREAKPOINT.len())? == BREAKPOINT {
                    self.stopped()?.store(address, &original)?;
                }
                self.planted.remove(&address);
            }
        }
        for &address in wanted {
            if !self.planted.contains_key(&address)
                && let Ok(original) = self.fetch(address, BREAKPOINT.len())?.try_into()
                && self.stopped()?.store(address, &BREAKPOINT).is_ok()
            {
                self.planted.insert(address, original);
            }
        }
        Ok(())
    }

    /// Lets the job go on by the plan, unless it has, and waits a little. Tells if gdb is to have it again.
    pub fn pursue(&mut self) -> Result<Option<Halt>> {
        if !self.is_running.load(SeqCst)
            && !self.batch.is_over()
            && let Some(halt) = self.begin()?
        {
            return Ok(Some(halt));
        }
        self.batch.attend(Duration::ZERO)?;
        if let Some(ending) = self.batch.ending {
            self.is_running.store(false, SeqCst);
            return Ok(Some(Halt::Ended(ending)));
        }
        if self.batch.orders()?.next_stop(GLANCE).is_none() {
            return Ok(None);
        }
        let halt = self.examine()?;
        if halt.is_none() {
            self.go_on_from_other_stop()?;
        }
        Ok(halt)
    }

    /// Stops the job, for Ctrl-C.
    pub fn interrupt(&mut self) -> Result<Halt> {
        let number = self.number;
        self.batch.orders()?.ask_to_stop(number);
        let deadline = self.batch.machine.deadline();
        while self.is_running.load(SeqCst) {
            ensure!(!deadline.has_run_out(), self.batch.machine.timeout("the job to stop"));
            self.batch.attend(Duration::ZERO)?;
            if let Some(ending) = self.batch.ending {
                return Ok(Halt::Ended(ending));
            }
            if self.batch.orders()?.next_stop(GLANCE).is_some()
                && let Some(halt) = self.examine()?
            {
                return Ok(halt);
            }
        }
        let running = self.threads.iter().find(|thread| thread.doing == Doing::Program);
        let thread = running.or(self.threads.first()).context("the job has no thread")?;
        Ok(Halt::Interrupted(thread.identity.id))
    }

    fn begin(&mut self) -> Result<Option<Halt>> {
        self.step_ends.clear();
        if let Some(thread) = self.plan.step.and_then(|id| self.thread(id)).cloned() {
            let mut code = self.fetch(thread.address(), 6)?;
            code.resize(6, 0);
            let code = *code.first_chunk().context("it has just been given six bytes")?;
            if step::is_endless(code) {
                return Ok(Some(Halt::Trap(thread.identity.id)));
            }
            let word = |at| Some(u64::from_be_bytes(self.fetch(at, 8).ok()?.try_into().ok()?));
            self.step_ends = step::next_addresses(&thread, code, word);
        }
        self.go_on(self.plan.alone, true)?;
        for (way, cpu) in std::mem::take(&mut self.cpus_to_fail) {
            self.output.push(way.strike(self.batch.machine, cpu)?);
        }
        Ok(None)
    }

    /// Lets the thread run that is to do so `alone`, or else all.
    fn go_on(&mut self, alone: Option<u32>, has_step_ends: bool) -> Result<()> {
        let mut wanted = self.breakpoints.clone();
        wanted.extend(self.step_ends.iter().filter(|_| has_step_ends));
        self.plant(&wanted)?;
        let unit = alone.and_then(|id| self.thread(id)).map(|thread| thread.unit);
        let number = self.number;
        self.batch.orders()?.go_on(number, unit);
        self.is_running.store(true, SeqCst);
        Ok(())
    }

    /// For a job that has just stopped: finds what gdb is to be told, if anything.
    fn examine(&mut self) -> Result<Option<Halt>> {
        self.is_running.store(false, SeqCst);
        self.threads = self.stopped()?.threads()?;
        for thread in self.threads.iter().filter(|thread| thread.doing == Doing::Failure) {
            if self.has_failed.insert(thread.identity.id) {
                return Ok(Some(Halt::Failure(thread.identity.id, thread.abend)));
            }
        }
        let may_run = |thread: &&Thread| self.plan.alone.is_none_or(|id| id == thread.identity.id);
        let running = self.threads.iter().filter(|it| it.doing == Doing::Program).filter(may_run);
        let mut places: Vec<_> = running.map(|it| (it.identity.id, it.address())).collect();
        if let Some(&(id, _)) = places
            .iter()
            .find(|(id, at)| self.plan.step == Some(*id) && self.step_ends.contains(at))
        {
            return Ok(Some(Halt::Trap(id)));
        }
        // Threads that are at breakpoints together take turns.
        places.sort_by_key(|&(id, _)| id <= self.last_at_breakpoint);
        for (id, address) in places {
            if self.breakpoints.contains(&address) {
                self.last_at_breakpoint = id;
                return Ok(Some(Halt::Breakpoint(id)));
            }
            if self.fetch(address, BREAKPOINT.len())? == BREAKPOINT {
                return Ok(Some(Halt::Trap(id)));
            }
        }
        Ok(None)
    }

    /// For a stop that is nothing to gdb. Mostly another thread has come to where the step is to end.
    fn go_on_from_other_stop(&mut self) -> Result<()> {
        let is_in_the_way =
            |it: &&Thread| it.doing == Doing::Program && self.step_ends.contains(&it.address());
        let other = self.threads.iter().find(is_in_the_way).map(|other| other.identity.id);
        let stepped = self.plan.step.and_then(|id| self.thread(id));
        match (other.filter(|_| self.plan.alone.is_none()), stepped.map(|thread| thread.doing)) {
            (_, None) => self.go_on(self.plan.alone, false),
            (None, _) => self.go_on(self.plan.alone, true),
            (Some(_), Some(Doing::Program)) if !self.is_at_a_call()? => {
                self.go_on(self.plan.step, true)
            }
            // The step may be waiting for that other thread. So that is let pass, and soon stopped again.
            (Some(other), _) => {
                self.go_on(Some(other), false)?;
                let number = self.number;
                self.batch.orders()?.ask_to_stop(number);
                Ok(())
            }
        }
    }

    /// Whether the thread that is being stepped is about to call the kernel.
    fn is_at_a_call(&mut self) -> Result<bool> {
        const SVC: u8 = 0x0A;
        let Some(address) = self.plan.step.and_then(|id| self.thread(id)).map(Thread::address)
        else {
            return Ok(false);
        };
        Ok(self.fetch(address, 1)? == [SVC])
    }
}
