//! The two things that the kernel is measured beside: Linux, and the emulator's floor.
//! The floor is a bare program that does the least that each operation needs.

use super::Figures;
use super::stopwatch::{Stopwatch, paces};
use crate::emulators::hercules::{Attempt, Controls, LoadList};
use crate::emulators::{Config, Console, IplDevice};
use crate::formats::Image;
use crate::formats::carried::{FLOOR, LINUX_INIT};
use anyhow::{Context, Result, ensure};
use logic::message::Id;
use std::fs;
use std::path::Path;
use std::time::Instant;

/// The last three spare Linux work that it need not do under an emulator.
const PARAMETERS: &str = "conmode=sclp console=ttyS0 loglevel=0 \
                          nokaslr cryptomgr.notests mitigations=off\0";
const INITRD_ADDRESS: u64 = 0x200_0000;

/// Adds the figures of the emulator's floor, with names that begin `floor.`.
pub fn floor(config: &Config, figures: &mut Figures) -> Result<()> {
    let watch = Stopwatch::power_on(&config_for(config, 4), &Image::from_elf(FLOOR)?)?;
    run(watch, "floor", figures, |controls| {
        let attempt = controls.ipl(IplDevice::Reader)?;
        ensure!(attempt == Attempt::Done, "the IPL failed: a CPU has not stopped");
        Ok(())
    })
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

    /// As [`Linux::measure_with`], with no pthread program.
    pub fn measure(&self, config: &Config, figures: &mut Figures) -> Result<()> {
        self.measure_with(None, config, figures)
    }

    /// Boots it, and adds figures with names that begin `linux.`. It runs `pthreads` too.
    pub fn measure_with(
        &self,
        pthreads: Option<&[u8]>,
        config: &Config,
        figures: &mut Figures,
    ) -> Result<()> {
        let initrd = initrd(pthreads);
        let place = [INITRD_ADDRESS, initrd.len() as u64].map(u64::to_be_bytes);
        let files = LoadList::new(&[
            ("kernel", &self.0, 0),
            ("initrd", &initrd, INITRD_ADDRESS),
            ("place", place.as_flattened(), 0x10408),
            ("parameters", PARAMETERS.as_bytes(), 0x10480),
        ])?;

        let config =
            Config { timeout: config.timeout.saturating_mul(5), ..config_for(config, 256) };
        let watch = Stopwatch::power_on(&config, &Image::from_elf(FLOOR)?)?;
        run(watch, "linux", figures, |controls| controls.ipl_from_files(&files))
    }
}

fn config_for(config: &Config, storage: u32) -> Config {
    let ipl_from = IplDevice::Reader;
    let console = Console::Sclp;
    Config { cpus: 2, ipl_cpu: 0, ipl_from, storage, paging: 0, console, ..config.clone() }
}

/// Boots a program by calling `ipl`, and times the lines that it prints until its end.
fn run(
    mut watch: Stopwatch,
    who: &str,
    figures: &mut Figures,
    ipl: impl FnOnce(&mut Controls) -> Result<()>,
) -> Result<()> {
    watch.machine.stop_all()?;
    watch.machine.controls().select(0)?;
    let start = Instant::now();
    ipl(&mut watch.machine.controls())?;
    let ready = watch.until_message(Id::Ready).with_context(|| format!("{who} did not boot"))?;
    figures.add_time(&format!("{who}.boot"), ready - start);
    watch.until_message(Id::Ended)?;
    for (name, track) in &watch.tracks {
        // The first batch warms up.
        figures.add(&format!("{who}.{name}"), paces(&track[1..]));
    }
    Ok(())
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
