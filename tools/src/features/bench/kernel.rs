//! The measurements of vs2mp itself. Their names begin `vs2mp.`.

use super::Figures;
use super::samples::microseconds;
use super::stopwatch::Stopwatch;
use crate::emulators::hercules;
use crate::emulators::{Config, Event};
use crate::formats::carried::BENCH_JOB;
use crate::formats::job::JobOptions;
use crate::formats::{Fact, Image};
use crate::machine::Machine;
use anyhow::{Context, Result, anyhow, ensure};
use logic::message::{Id, ReturnCode};
use logic::name::Name;
use std::time::{Duration, Instant};
use std::{fs, thread};

const NAME: Name = Name::new("BENCH");

pub struct Kernel<'a> {
    pub config: &'a Config,
    pub image: &'a Image,
    /// The static Linux program, if there is one.
    pub pthreads: Option<&'a [u8]>,
    /// How many samples of each figure to take at a time.
    pub samples: u32,
    /// How long a sample of a rate lasts.
    pub window: Duration,
}

impl Kernel<'_> {
    pub(super) fn boot(&self, cpus: u16) -> Result<Stopwatch> {
        Stopwatch::boot(&Config { cpus, ipl_cpu: 0, ..self.config.clone() }, self.image)
    }

    /// Services, switches and locks, on two CPUs.
    pub fn paths(&self, figures: &mut Figures) -> Result<()> {
        for work in ["svc", "switch", "wake"] {
            self.take_turns(&[work], figures)?;
        }
        // The second shows how much of the first is the console's.
        self.take_turns(&["vary", "commands"], figures)?;
        self.take_turns(&["dispatch_1000", "dispatch_10"], figures)?;
        self.take_turns(&["setlock", "mutex"], figures)
    }

    /// The work of the static pthread program, on two CPUs.
    pub fn pthreads(&self, figures: &mut Figures) -> Result<()> {
        for work in ["threads", "fault", "files"] {
            self.take_turns(&[work], figures)?;
        }
        self.take_turns(&["condvar_500", "condvar"], figures)
    }

    /// Ten jobs that need six times the frames that there are: first in turn, and then all at once.
    pub fn overcommitment(&self, figures: &mut Figures) -> Result<()> {
        const JOBS: usize = 10;
        /// About how often a job goes round its pages in a millisecond.
        const ROUNDS: u128 = 50;
        let config = Config { cpus: 2, ipl_cpu: 0, storage: 4, ..self.config.clone() };
        if config.paging < 16 {
            return Ok(());
        }
        let watch = &mut Stopwatch::boot(&config, self.image)?;
        let arguments = format!("pages {}", ROUNDS * 2 * self.window.as_millis());
        for (name, together) in [("vs2mp.in_turn", 1), ("vs2mp.at_once", JOBS)] {
            let start = Instant::now();
            for _ in 0..JOBS / together {
                for _ in 0..together {
                    submit(&mut watch.machine, BENCH_JOB, &arguments)?;
                }
                for _ in 0..together {
                    let ended = watch.machine.wait_for(Id::JobEnded.as_str())?;
                    ensure!(ended.text.ends_with("RC=0"), "{ended}");
                }
            }
            figures.add_time(name, start.elapsed());
        }
        Ok(())
    }

    /// Eight jobs, and LEDGER, on two CPUs and on eight.
    pub fn scaling(&self, figures: &mut Figures) -> Result<()> {
        self.take_turns(&["crowd2", "crowd8"], figures)?;
        self.take_turns(&["ledger2", "ledger8"], figures)
    }

    /// From the IPL command to the first line of a job, which is in the reader as soon as it can be.
    pub fn booting(&self, figures: &mut Figures) -> Result<()> {
        for _ in 0..self.samples {
            let mut watch = Stopwatch::power_on(self.config, self.image)?;
            let start = Instant::now();
            watch.machine.ipl(self.config.ipl_cpu)?;
            submit(&mut watch.machine, BENCH_JOB, "churn")?;
            figures.add_time("vs2mp.boot", watch.until_message(Id::JobLine)? - start);
        }
        Ok(())
    }

    /// From a CPU's failure, under LEDGER, until its work has been finished and is back in the queues.
    pub fn failures(&self, figures: &mut Figures) -> Result<()> {
        let mut watch = self.boot(2)?;
        for _ in 0..self.samples {
            watch.forget();
            obey(&mut watch.machine, "DEMO FAILOVER,CPU=1")?;
            let mut died = None;
            let is_death = |_: &_, event: &Event| match event {
                Event::Emulator(line) => hercules::is_check_stop(line),
                _ => false,
            };
            // Only an emulator that has a check-stop logs one.
            if watch.machine.transcript().any(hercules::is_check_stop) {
                died = Some(watch.until("a check-stop", is_death)?);
            }
            let recovered = watch.until_message(Id::Recovered)?;
            if let Some(died) = died {
                figures.add_time("vs2mp.check_stop", recovered - died);
            }
        }
        obey(&mut watch.machine, "S LEDGER")?;
        for _ in 0..4 * self.samples {
            // A random wait, so that the stop comes at any point between two ticks of the timer.
            thread::sleep(Duration::from_micros(fastrand::u64(20_000..30_000)));
            watch.machine.controls().select(1)?;
            watch.forget();
            let start = Instant::now();
            watch.machine.controls().stop_selected()?;
            figures.add_time("vs2mp.silent_stop", watch.until_message(Id::Recovered)? - start);
            obey(&mut watch.machine, "V CPU(1),ONLINE")?;
        }
        obey(&mut watch.machine, "VERIFY")
    }

    /// The host's CPU time, in per cent of a core, before IPL and after. Also the kernel's size, in K.
    pub fn at_rest(&self, figures: &mut Figures) -> Result<()> {
        let mut machine = Machine::power_on(self.config, self.image, |_| ())?;
        figures.add("floor.idle", self.host_load(&machine)?);
        machine.ipl(self.config.ipl_cpu)?;
        figures.add("vs2mp.idle", self.host_load(&machine)?);
        let mut small = Machine::boot(&Config { storage: 8, ..self.config.clone() }, self.image)?;
        for (name, machine) in [("vs2mp.resident", &mut machine), ("vs2mp.resident_8", &mut small)]
        {
            figures.add(name, [kernel_size(machine)? as f64]);
        }
        let mut least = Machine::boot(&Config { storage: 4, ..self.config.clone() }, self.image)?;
        let left = (4 << 10) - kernel_size(&mut least)?;
        figures.add("vs2mp.frames_4", [(left / 4) as f64]);
        Ok(())
    }

    /// Samples of the emulator's use of the host, in per cent of a core.
    fn host_load(&self, machine: &Machine) -> Result<Vec<f64>> {
        let nanoseconds = || {
            let threads = fs::read_dir(format!("/proc/{}/task", machine.pid()))?.flatten();
            let of = |thread: fs::DirEntry| {
                let figures = fs::read_to_string(thread.path().join("schedstat")).ok()?;
                figures.split(' ').next()?.parse::<f64>().ok()
            };
            anyhow::Ok(threads.filter_map(of).sum::<f64>())
        };
        let sample = |_| {
            let before = nanoseconds()?;
            let start = Instant::now();
            thread::sleep(self.window);
            Ok((nanoseconds()? - before) / start.elapsed().as_nanos() as f64 * 100.0)
        };
        (0..self.samples).map(sample).collect::<Result<_>>().context("it needs Linux's /proc")
    }
}

/// The microseconds for each of LEDGER's transfers, during a `window`.
pub(super) fn ledger_pace(machine: &mut Machine, window: Duration) -> Result<f64> {
    let before = transfers(machine)?;
    let start = Instant::now();
    thread::sleep(window);
    let done = transfers(machine)? - before;
    Ok(microseconds(start.elapsed()) / done as f64)
}

pub(super) fn vary_off_and_on(machine: &mut Machine) -> Result<()> {
    obey(machine, "V CPU(1),OFFLINE")?;
    obey(machine, "V CPU(1),ONLINE")
}

/// Ends all the jobs that have been submitted.
pub(super) fn cancel(machine: &mut Machine) -> Result<()> {
    obey(machine, &format!("C {NAME}"))
}

pub(super) fn submit(machine: &mut Machine, program: &[u8], arguments: &str) -> Result<()> {
    let arguments = arguments.split(' ').map(String::from).collect();
    let options = JobOptions { name: Some(NAME), time: 0, arguments, ..JobOptions::default() };
    machine.submit(&options.deck(program)?)?.map(drop).map_err(|refusal| anyhow!("{refusal}"))
}

pub(super) fn obey(machine: &mut Machine, command: &str) -> Result<()> {
    let answer = machine.command(command)?;
    ensure!(answer.code == ReturnCode::Ok, "'{command}' failed: {:?}", answer.messages.last());
    Ok(())
}

/// In K.
fn kernel_size(machine: &mut Machine) -> Result<u64> {
    figure(machine, "D M", |fact| match fact {
        Fact::StorageSize { kernel, .. } => Some(kernel),
        _ => None,
    })
}

/// How many transfers LEDGER has made so far.
fn transfers(machine: &mut Machine) -> Result<u64> {
    figure(machine, "VERIFY", |fact| match fact {
        Fact::Transfers(count) => Some(count),
        _ => None,
    })
}

/// Gives a command, and returns the first number that `pick` finds in its answer.
fn figure(machine: &mut Machine, command: &str, pick: fn(Fact) -> Option<u64>) -> Result<u64> {
    let answer = machine.command(command)?;
    ensure!(answer.code == ReturnCode::Ok, "'{command}' failed");
    answer.facts().find_map(pick).with_context(|| format!("'{command}' gave no figure"))
}
