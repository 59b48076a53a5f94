//! What checkpoints cost a job, and what a lost CPU costs it.
//!
//! A line of output takes a checkpoint, so these jobs print no running count. Each does a fixed
//! amount of work between two lines. The host's speed drifts, so the runs that are compared take
//! short turns, and each sample comes from one pair of neighbours.

use super::samples::microseconds;
use super::stopwatch::Stopwatch;
use super::{Figures, Kernel};
use crate::emulators::Config;
use crate::features::submit::faults::Way;
use crate::formats::carried::BENCH_JOB;
use crate::formats::job::JobOptions;
use anyhow::{Result, anyhow, bail};
use logic::message::Id;
use std::thread;
use std::time::Duration;

/// In megabytes. There is room for the 16 that are rewritten, and for their copies.
const STORAGE: u32 = 64;

/// How many windows a turn lasts. It must span several checkpoints, and costly ones are far apart.
const COMPUTE_WINDOWS: u32 = 3;
const STORAGE_WINDOWS: u32 = 10;

/// One run of the benchmarks' job.
#[derive(Clone, Copy)]
struct Turn {
    work: &'static str,
    units: u64,
    no_rollback: bool,
    /// How long after its first line a CPU is removed.
    loss: Option<Duration>,
}

impl Kernel<'_> {
    /// Two kinds of work on two CPUs, with checkpoints and without. The first also loses a CPU.
    pub fn rollback(&self, figures: &mut Figures) -> Result<()> {
        let config = Config { cpus: 2, ipl_cpu: 0, storage: STORAGE, ..self.config.clone() };
        let watch = &mut Stopwatch::boot(&config, self.image)?;

        let length = self.window * COMPUTE_WINDOWS;
        let compute = Turn::lasting(length, "compute", watch)?;
        for sample in 0..self.samples {
            let usual = compute.compare(sample, watch, figures)?;
            // A random moment, so that it falls anywhere between two checkpoints.
            let loss = Some(length.mul_f64(0.2 + 0.4 * fastrand::f64()));
            let struck = Turn { loss, ..compute }.time(watch)?;
            figures.add("vs2mp.lost_cpu", [struck - usual]);
        }

        let storage = Turn::lasting(self.window * STORAGE_WINDOWS, "storage", watch)?;
        for sample in 0..self.samples {
            storage.compare(sample, watch, figures)?;
        }
        Ok(())
    }
}

impl Turn {
    /// Finds by trial how much of `work` takes about that `length` of time.
    fn lasting(length: Duration, work: &'static str, watch: &mut Stopwatch) -> Result<Self> {
        let mut turn = Self { work, units: 1, no_rollback: true, loss: None };
        loop {
            let share = turn.time(watch)? / microseconds(length);
            if share > 0.25 {
                let units = (turn.units as f64 / share).ceil() as u64;
                return Ok(Self { units, no_rollback: false, ..turn });
            }
            turn.units *= 4;
        }
    }

    /// Takes one turn with checkpoints and one without. Returns the microseconds of the first kind.
    fn compare(self, sample: u32, watch: &mut Stopwatch, figures: &mut Figures) -> Result<f64> {
        let plain = Self { no_rollback: true, ..self };
        // Each kind goes first half of the time.
        let (with, without);
        if sample.is_multiple_of(2) {
            with = self.time(watch)?;
            without = plain.time(watch)?;
        } else {
            without = plain.time(watch)?;
            with = self.time(watch)?;
        }
        let Self { work, units, .. } = self;
        figures.add(&format!("vs2mp.{work}"), [with / units as f64]);
        figures.add(&format!("vs2mp.{work}_no_rollback"), [without / units as f64]);
        figures.add(&format!("vs2mp.{work}_ratio"), [with / without]);
        Ok(with)
    }

    /// Runs the job, and gives the microseconds between its two lines.
    fn time(self, watch: &mut Stopwatch) -> Result<f64> {
        let Self { work, units, no_rollback, loss } = self;
        let arguments = vec![work.to_owned(), units.to_string()];
        let options = JobOptions { time: 0, no_rollback, arguments, ..JobOptions::default() };
        watch.forget();
        let job = watch.machine.submit(&options.deck(BENCH_JOB)?)?;
        let job = job.map_err(|refusal| anyhow!("{refusal}"))?;
        watch.until_message(Id::JobLine)?;
        if let Some(delay) = loss {
            thread::sleep(delay);
            Way::Remove.fail_and_bring_back(&mut watch.machine, fastrand::u16(..2))?;
        }
        watch.until_message(Id::JobEnded)?;
        match watch.tracks.get(&job).map(Vec::as_slice) {
            Some(&[(began, 0), (ended, done)]) if done == units => Ok(microseconds(ended - began)),
            lines => bail!("{units} units of the work '{work}' have given these counts: {lines:?}"),
        }
    }
}
