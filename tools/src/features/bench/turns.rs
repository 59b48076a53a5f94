//! Timing things that are to be compared, in short turns.
//!
//! The host's speed wanders from second to second. So each thing has a machine of its own, and only
//! one of those runs at a time, for about a tenth of a second. A ratio is of two neighbouring turns.

use super::Figures;
use super::kernel::{Kernel, ledger_pace, obey, submit, vary_off_and_on};
use super::samples::microseconds;
use super::stopwatch::Stopwatch;
use crate::emulators::Config;
use crate::formats::carried::BENCH_JOB;
use crate::machine::Machine;
use anyhow::{Result, bail, ensure};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};
use upper_logic::link::{Carries, MOST_BYTES};

/// A machine on which vs2mp does one kind of work. It is frozen between its turns.
pub struct Runner {
    /// The name of its figure.
    pub name: String,
    watch: Stopwatch,
    gauge: Gauge,
    window: Duration,
}

/// How the host sees the work being done.
enum Gauge {
    /// So many programs print running counts.
    Counts(usize),
    /// It gives commands, and waits for their answers.
    Commands(fn(&mut Machine) -> Result<()>),
    /// It asks LEDGER how many transfers it has made.
    Ledger,
    /// So many bytes have come over the link.
    Bytes(Arc<AtomicU64>),
}

impl Kernel<'_> {
    /// Gives each of `works` its turns. If there are two, the first is compared with the second.
    pub(super) fn take_turns(&self, works: &[&str], figures: &mut Figures) -> Result<()> {
        let mut runners = Vec::new();
        for work in works {
            runners.extend(self.runner(work)?);
        }
        for _ in 0..self.samples {
            let mut paces = Vec::new();
            for runner in &mut runners {
                paces.push(runner.turn(figures)?);
            }
            if let ([above, below], [first, second]) = (&runners[..], &paces[..]) {
                figures.add_ratio(&above.name, &below.name, first / second);
            }
        }
        Ok(())
    }

    /// Starts the `work` of that name. Gives `None` if it needs the pthread program, and there is none.
    pub(super) fn runner(&self, work: &str) -> Result<Option<Runner>> {
        let (watch, gauge) = match work {
            "svc" | "wake" => self.start_jobs(2, 1, BENCH_JOB, work)?,
            "switch" => self.start_jobs(2, 2, BENCH_JOB, "yield 1")?,
            "dispatch_10" => self.start_jobs(2, 2, BENCH_JOB, "yield 5")?,
            "dispatch_1000" => self.start_jobs(2, 2, BENCH_JOB, "yield 500")?,
            "churn1" => self.start_jobs(1, 2, BENCH_JOB, "churn")?,
            "churn2" => self.start_jobs(2, 2, BENCH_JOB, "churn")?,
            "post1" => self.start_jobs(1, 2, BENCH_JOB, "post")?,
            "post2" => self.start_jobs(2, 2, BENCH_JOB, "post")?,
            "crowd2" => self.start_jobs(2, 8, BENCH_JOB, "post")?,
            "crowd8" => self.start_jobs(8, 8, BENCH_JOB, "post")?,
            "ledger2" => (self.boot_and_start(2, "LEDGER")?, Gauge::Ledger),
            "ledger8" => (self.boot_and_start(8, "LEDGER")?, Gauge::Ledger),
            "setlock" | "mutex" => (self.boot_and_start(2, work)?, Gauge::Counts(1)),
            "vary" => (self.boot(2)?, Gauge::Commands(vary_off_and_on)),
            "commands" => (self.boot(2)?, Gauge::Commands(do_nothing_twice)),
            "threads" | "condvar" | "condvar_500" | "fault" | "files" | "stream" => {
                let Some(program) = self.pthreads else { return Ok(None) };
                match work {
                    "stream" => self.start_stream(program)?,
                    _ => self.start_jobs(2, 1, program, work)?,
                }
            }
            _ => bail!("there is no work '{work}'"),
        };
        let name = format!("vs2mp.{work}");
        let mut runner = Runner { name, watch, gauge, window: self.window / 2 };
        // The first turn warms up.
        runner.turn(&mut Figures::default())?;
        Ok(Some(runner))
    }

    fn boot_and_start(&self, cpus: u16, workload: &str) -> Result<Stopwatch> {
        let mut watch = self.boot(cpus)?;
        obey(&mut watch.machine, &format!("S {workload}"))?;
        Ok(watch)
    }

    fn start_jobs(
        &self,
        cpus: u16,
        jobs: usize,
        program: &[u8],
        arguments: &str,
    ) -> Result<(Stopwatch, Gauge)> {
        let mut watch = self.boot(cpus)?;
        for _ in 0..jobs {
            submit(&mut watch.machine, program, arguments)?;
        }
        Ok((watch, Gauge::Counts(jobs)))
    }

    fn start_stream(&self, program: &[u8]) -> Result<(Stopwatch, Gauge)> {
        let link = Carries::Everything;
        let config = Config { cpus: 2, ipl_cpu: 0, link, ..self.config.clone() };
        let mut watch = Stopwatch::boot(&config, self.image)?;
        let bytes = watch.drain_link();
        submit(&mut watch.machine, program, "stream")?;
        Ok((watch, Gauge::Bytes(bytes)))
    }
}

fn do_nothing_twice(machine: &mut Machine) -> Result<()> {
    obey(machine, "SET MIH=ON")?;
    obey(machine, "SET MIH=ON")
}

impl Runner {
    /// Lets it run for a turn, and adds a sample of its figure. That is the microseconds for one
    /// unit of work, and is also returned.
    pub fn turn(&mut self, figures: &mut Figures) -> Result<f64> {
        let Self { name, watch, gauge, window } = self;
        watch.thaw()?;
        let pace = match gauge {
            Gauge::Counts(programs) => watch.pace(*programs, *window)?,
            Gauge::Ledger => ledger_pace(&mut watch.machine, *window)?,
            Gauge::Commands(give) => {
                let mut rounds = 0;
                pace_of(*window, || {
                    give(&mut watch.machine)?;
                    rounds += 1;
                    Ok(rounds)
                })?
            }
            Gauge::Bytes(bytes) => {
                let deadline = watch.machine.deadline();
                pace_of(*window, || {
                    thread::sleep(*window / 10);
                    ensure!(!deadline.has_run_out(), watch.machine.timeout("the output"));
                    Ok(bytes.load(Relaxed) / MOST_BYTES as u64)
                })?
            }
        };
        watch.freeze()?;
        figures.add(name, [pace]);
        Ok(pace)
    }
}

/// Calls `advance`, which gives a running count, until `window` has passed and the count has risen.
/// Gives the microseconds for each one that it has risen by.
fn pace_of(window: Duration, mut advance: impl FnMut() -> Result<u64>) -> Result<f64> {
    let first = advance()?;
    let start = Instant::now();
    loop {
        let done = advance()? - first;
        if done > 0 && start.elapsed() >= window {
            return Ok(microseconds(start.elapsed()) / done as f64);
        }
    }
}
