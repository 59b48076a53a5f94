//! The two things that the kernel is measured beside: Linux, and the emulator's floor.
//! The floor is a bare program that does the least that each operation needs.

use super::samples::microseconds;
use super::stopwatch::Stopwatch;
use super::{Figures, Kernel};
use crate::emulators::hercules::{Attempt, Controls, LoadList};
use crate::emulators::{Config, Console, IplDevice};
use crate::formats::Image;
use crate::formats::carried::{FLOOR, LINUX_INIT};
use anyhow::{Context, Result, ensure};
use logic::message::Id;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};
use upper_logic::link::Carries;

/// The last three spare Linux work that it need not do under an emulator.
const PARAMETERS: &str = "conmode=sclp console=ttyS0 loglevel=0 \
                          nokaslr cryptomgr.notests mitigations=off\0";
const INITRD_ADDRESS: u64 = 0x200_0000;

/// The least time between the two lines of a turn. Two that come closer have been held back.
const SHORTEST_TURN: Duration = Duration::from_millis(20);

impl Kernel<'_> {
    /// Adds the figures of the emulator's floor, with names that begin `floor.`, and vs2mp's for the same work.
    pub fn beside_floor(&self, figures: &mut Figures) -> Result<()> {
        let link = if self.pthreads.is_some() { Carries::Everything } else { Carries::Nothing };
        let config = Config { link, ..config_for(self.config, 4) };
        let mut watch = Stopwatch::power_on(&config, &Image::from_elf(FLOOR)?)?;
        watch.drain_link();
        self.beside(watch, "floor", figures, |controls| {
            let attempt = controls.ipl(IplDevice::Reader)?;
            ensure!(attempt == Attempt::Done, "the IPL failed: a CPU has not stopped");
            Ok(())
        })
    }

    /// The same for Linux, whose names begin `linux.`.
    pub fn beside_linux(&self, linux: &Linux, figures: &mut Figures) -> Result<()> {
        let initrd = initrd(self.pthreads);
        let place = [INITRD_ADDRESS, initrd.len() as u64].map(u64::to_be_bytes);
        let files = LoadList::new(&[
            ("kernel", &linux.0, 0),
            ("initrd", &initrd, INITRD_ADDRESS),
            ("place", place.as_flattened(), 0x10408),
            ("parameters", PARAMETERS.as_bytes(), 0x10480),
        ])?;

        let timeout = self.config.timeout.saturating_mul(5);
        let config = Config { timeout, ..config_for(self.config, 256) };
        let watch = Stopwatch::power_on(&config, &Image::from_elf(FLOOR)?)?;
        self.beside(watch, "linux", figures, |controls| controls.ipl_from_files(&files))
    }

    /// Boots a reference by calling `ipl`. It goes through its kinds of work by itself. After each
    /// turn of its own, vs2mp has a turn at the same kind.
    fn beside(
        &self,
        mut watch: Stopwatch,
        who: &str,
        figures: &mut Figures,
        ipl: impl FnOnce(&mut Controls) -> Result<()>,
    ) -> Result<()> {
        watch.machine.stop_all()?;
        watch.machine.controls().select(0)?;
        let start = Instant::now();
        ipl(&mut watch.machine.controls())?;
        let ready =
            watch.until_message(Id::Ready).with_context(|| format!("{who} did not boot"))?;
        figures.add_time(&format!("{who}.boot"), ready - start);

        let mut current = String::new();
        let mut runners = Vec::new();
        let mut turns = 0;
        while let Some((work, pace)) = next_turn(&mut watch)? {
            if work != current {
                runners.clear();
                for ours in counterparts(&work) {
                    runners.extend(self.runner(ours)?);
                }
                (current, turns) = (work, 0);
                // This turn is no longer a neighbour of the next, and was the work's warming up.
                continue;
            }
            let name = format!("{who}.{work}");
            figures.add(&name, [pace]);
            turns += 1;
            for runner in runners.iter_mut().filter(|_| turns <= 2 * self.samples) {
                let ours = runner.turn(figures)?;
                figures.add_ratio(&runner.name, &name, ours / pace);
            }
        }
        Ok(())
    }
}

/// The kinds of vs2mp's work that a reference's `work` is compared with.
fn counterparts(work: &str) -> Vec<&str> {
    match work {
        "churn1" => vec![work, "post1"],
        "churn2" => vec![work, "post2"],
        _ => vec![work],
    }
}

/// Lets a reference run until it has printed two counts of one kind of work, and freezes it. Gives
/// that kind, and the microseconds for one unit of it. Gives `None` once the reference has ended.
fn next_turn(watch: &mut Stopwatch) -> Result<Option<(String, f64)>> {
    let timed = |watch: &Stopwatch| {
        watch.tracks.iter().find_map(|(work, track)| {
            let ((from, before), (to, after)) = (*track.first()?, *track.last()?);
            let pace = microseconds(to - from) / (after - before) as f64;
            (to - from >= SHORTEST_TURN).then(|| (work.clone(), pace))
        })
    };
    if watch.has_ended {
        return Ok(None);
    }
    watch.thaw()?;
    watch.until("a count", |watch, _| watch.has_ended || timed(watch).is_some())?;
    let turn = timed(watch);
    watch.freeze()?;
    Ok(turn)
}

/// A Linux kernel for s390x.
pub struct Linux(Vec<u8>);

impl Linux {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let is_linux = bytes.get(0x10008..0x1000E) == Some(b"S390EP");
        ensure!(is_linux, "{} is not Linux for s390x", path.display());
        Ok(Self(bytes))
    }
}

fn config_for(config: &Config, storage: u32) -> Config {
    let ipl_from = IplDevice::Reader;
    let console = Console::Sclp;
    Config { cpus: 2, ipl_cpu: 0, ipl_from, storage, paging: 0, console, ..config.clone() }
}

/// A cpio archive, in the "newc" format.
fn initrd(pthreads: Option<&[u8]>) -> Vec<u8> {
    let mut archive = Vec::new();
    let mut files = vec![
        ("dev", 0o040_755, [0, 0], &[][..]),
        ("sys", 0o040_755, [0, 0], &[]),
        ("dev/console", 0o020_600, [5, 1], &[]),
        ("init", 0o100_755, [0, 0], LINUX_INIT),
    ];
    files.extend(pthreads.map(|program| ("pthreads", 0o100_755, [0, 0], program)));
    files.push(("TRAILER!!!", 0, [0, 0], &[]));
    for (name, mode, [major, minor], data) in files {
        let fields = [0, mode, 0, 0, 1, 0, data.len(), 0, 0, major, minor, name.len() + 1, 0];
        let header = format!("070701{}{name}\0", fields.map(|n| format!("{n:08X}")).concat());
        for part in [header.as_bytes(), data] {
            archive.extend(part);
            archive.resize(archive.len().next_multiple_of(4), 0);
        }
    }
    archive
}
