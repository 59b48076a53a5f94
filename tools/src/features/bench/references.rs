//! The two things that the kernel is measured beside. Each runs through its own list of work.

use super::Figures;
use super::stopwatch::{Stopwatch, paces};
use crate::emulators::{Config, Console, IplDevice, hercules};
use crate::formats::Image;
use anyhow::{Context, Result, bail, ensure};
use logic::message::Id;
use std::fs;
use std::path::Path;
use std::time::Instant;

const FLOOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/floor.elf"));
const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/linux_init.elf"));

/// The last three spare Linux work that it need not do under an emulator.
const PARAMETERS: &str = "conmode=sclp console=ttyS0 loglevel=0 \
                          nokaslr cryptomgr.notests mitigations=off\0";
const INITRD_ADDRESS: u64 = 0x200_0000;

/// Adds the figures of the emulator's floor, with names that begin `floor.`.
pub fn floor(config: &Config, figures: &mut Figures) -> Result<()> {
    let watch = Stopwatch::power_on(&machine(config, 4), &Image::from_elf(FLOOR)?)?;
    run(watch, hercules::IPL, "floor", figures)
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

    /// Boots it, and adds figures with names that begin `linux.`.
    pub fn measure(&self, config: &Config, figures: &mut Figures) -> Result<()> {
        let (folder, initrd) = (crate::host::temporary::PlainFolder::new()?, initrd());
        let place = [INITRD_ADDRESS, initrd.len() as u64].map(u64::to_be_bytes);
        let mut list = String::new();
        for (name, bytes, address) in [
            ("kernel", &self.0[..], 0),
            ("initrd", &initrd, INITRD_ADDRESS),
            ("place", place.as_flattened(), 0x10408),
            ("parameters", PARAMETERS.as_bytes(), 0x10480),
        ] {
            fs::write(folder.path().join(name), bytes)
                .with_context(crate::host::temporary::cannot_write)?;
            list += &format!("{name} {address:#x}\n");
        }
        let path = folder.path().join("linux.ins");
        fs::write(&path, list)?;

        let config = Config { timeout: config.timeout.saturating_mul(5), ..machine(config, 256) };
        let watch = Stopwatch::power_on(&config, &Image::from_elf(FLOOR)?)?;
        run(watch, &hercules::ipl_from(&path), "linux", figures)
    }
}

fn machine(config: &Config, storage: u32) -> Config {
    let (ipl_from, console) = (IplDevice::Reader, Console::Sclp);
    Config { cpus: 2, ipl_cpu: 0, ipl_from, storage, paging: 0, console, ..config.clone() }
}

fn run(mut watch: Stopwatch, ipl: &str, who: &str, figures: &mut Figures) -> Result<()> {
    watch.machine.stop_all()?;
    watch.machine.hercules(&hercules::select(0))?;
    let start = Instant::now();
    let log = watch.machine.hercules(ipl)?;
    if let Some(error) = log.iter().find(|line| hercules::is_error(line)) {
        bail!("the IPL failed: {error}");
    }
    let ready = watch.until_message(Id::Ready).with_context(|| format!("{who} did not boot"))?;
    figures.add_time(&format!("{who}.boot"), ready - start);
    watch.until_message(Id::Ended)?;
    for (name, track) in &watch.tracks {
        // The first batch warms up, and its first line may have been held back.
        figures.add(&format!("{who}.{name}"), paces(track).skip(1));
    }
    Ok(())
}

/// A cpio archive, in the "newc" format.
fn initrd() -> Vec<u8> {
    let mut archive = Vec::new();
    for (name, mode, [major, minor], data) in [
        ("dev", 0o040_755, [0, 0], &[][..]),
        ("sys", 0o040_755, [0, 0], &[]),
        ("dev/console", 0o020_600, [5, 1], &[]),
        ("init", 0o100_755, [0, 0], INIT),
        ("TRAILER!!!", 0, [0, 0], &[]),
    ] {
        let fields = [0, mode, 0, 0, 1, 0, data.len(), 0, 0, major, minor, name.len() + 1, 0];
        let header = format!("070701{}{name}\0", fields.map(|n| format!("{n:08X}")).concat());
        for part in [header.as_bytes(), data] {
            archive.extend(part);
            archive.resize(archive.len().next_multiple_of(4), 0);
        }
    }
    archive
}
