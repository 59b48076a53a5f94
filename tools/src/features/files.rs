//! `vs2mp deck`, `volume`, `disk` and `images`: the commands that only write files.

use crate::debugger::debuginfo::DebugInfo;
use crate::debugger::step;
use crate::features::{Exit, selftest};
use crate::formats::job::{JobOptions, format_volume};
use crate::formats::{Image, disk};
use anyhow::{Context, Result, ensure};
use logic::name::Name;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

/// Writes `program` as a job's deck of cards.
pub fn deck(program: &Path, job: &JobOptions, path: &Path) -> Result<Exit> {
    let cards = job.deck_from(program)?;
    create(path, |file| Ok(file.write_all(&cards)?))
}

pub fn paging_volume(path: &Path, megabytes: u32) -> Result<Exit> {
    ensure!(megabytes > 0, "a volume needs at least 1 MB");
    create(path, |file| format_volume(file, megabytes))
}

pub fn disk(path: &Path, name: Name, megabytes: u32) -> Result<Exit> {
    create(path, |file| disk::format(file, name, megabytes * disk::BLOCKS_PER_MEGABYTE))
}

/// Never overwrites a file, and removes one that it could not fill.
fn create(path: &Path, fill: impl FnOnce(&mut File) -> Result<()>) -> Result<Exit> {
    let cannot_make = || format!("cannot make {}", path.display());
    let mut file = File::create_new(path).with_context(cannot_make)?;
    if let Err(error) = fill(&mut file) {
        let _ = fs::remove_file(path);
        return Err(error.context(cannot_make()));
    }
    Ok(Exit::Passed)
}

/// Writes the kernel and the self-test in every form that boots.
pub fn images(folder: &Path, elf: &[u8], image: &Image) -> Result<Exit> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    // A kernel of the user's own may have none.
    let milestones = DebugInfo::new(elf).and_then(|info| step::addresses(&info));
    let milestones = milestones.unwrap_or_else(|why| format!("{why:#}\n"));
    let selftest = selftest::image();
    for (name, bytes) in [
        ("vs2mp.elf", elf),
        ("vs2mp.deck", &image.deck()),
        ("vs2mp.ipl", &image.disk()),
        ("vs2mp.img", image.flat()),
        ("vs2mp.milestones", milestones.as_bytes()),
        ("selftest.deck", &selftest.deck()),
        ("selftest.img", selftest.flat()),
    ] {
        let path = folder.join(name);
        fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(Exit::Passed)
}
