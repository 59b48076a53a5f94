//! `vs2mp deck`, `volume` and `disk`: the commands that make one new file.

use crate::features::Exit;
use crate::formats::disk;
use crate::formats::job::{JobOptions, format_volume};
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
