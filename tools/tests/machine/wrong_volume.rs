//! The operator puts another file behind a disk, with `devinit`. Hyperion gives no interruption for it.

use crate::devices::{goes_on, holds_journal, start_journal, stop_journal};
use crate::jobs::{ends, start};
use crate::support::{config, eventually, expect, test, verify, with_machine};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::ReturnCode::Ok as Done;
use logic::name::Name;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use vs2mp::formats::{disk, job};
use vs2mp::{Config, Image, Machine};

pub fn tests() -> Vec<Trial> {
    vec![
        test("wrong_volume::under_a_writing_job", under_a_job),
        test("wrong_volume::before_a_job", before_a_job),
        test("wrong_volume::under_the_pager", under_the_pager),
    ]
}

fn volume(folder: &Path, file: &str, name: &str) -> Result<PathBuf> {
    let path = folder.join(file);
    disk::format(&mut File::create(&path)?, Name::new(name), 64)?;
    Ok(path)
}

/// Hercules refuses while the device is busy, so this falls between two programs.
fn devinit(machine: &mut Machine, number: &str, file: &Path) -> Result<()> {
    machine.hercules(&format!("devinit {number} {}", file.display())).map(drop)
}

fn under_a_job() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let own = volume(folder.path(), "own", "WORK")?;
    let namesake = volume(folder.path(), "namesake", "WORK")?;
    let foreign = folder.path().join("foreign");
    let short = folder.path().join("short");
    fs::write(&foreign, vec![0; 1 << 20])?;
    fs::write(&short, [b'x'; 4096])?;
    let config = Config { disks: vec![own.clone()], ..config(2) };
    let last = with_machine(&config, &Image::shipped(), |machine| {
        let job = start_journal(machine, "130")?;
        for other in [&namesake, &foreign, &short].repeat(3) {
            let before = fs::read(other)?;
            devinit(machine, "0130", other)?;
            devinit(machine, "0230", other)?;
            let waited = machine.wait_for("VMP103A requests wait for WORK on 0130");
            ensure!(fs::read(other)? == before, "the job has written into {}", other.display());
            waited?;
            devinit(machine, "0130", &own)?;
            devinit(machine, "0230", &own)?;
            expect(machine, "V 0130,ONLINE", Done, "")?;
            goes_on(machine)?;
        }
        stop_journal(machine, &job)
    })?;
    holds_journal(&own, last)
}

fn before_a_job() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let old = volume(folder.path(), "old", "OLD")?;
    let new = volume(folder.path(), "new", "NEW")?;
    let before = fs::read(&old)?;
    with_machine(
        &Config { disks: vec![old.clone()], ..config(2) },
        &Image::shipped(),
        |machine| {
            devinit(machine, "0130", &new)?;
            devinit(machine, "0230", &new)?;
            ends(machine, "journal 40 130", "RC=0")?;
            expect(machine, "D M", Done, "volume NEW")?;
            verify(machine)
        },
    )?;
    ensure!(fs::read(&old)? == before, "the job has written into the old volume");
    holds_journal(&new, 40)
}

fn under_the_pager() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let other = folder.path().join("other");
    job::format_volume(&mut File::create(&other)?, 512)?;
    let room = || fs::metadata(&other).map(|file| (file.blocks(), file.mtime(), file.mtime_nsec()));
    let before = room()?;
    with_machine(&config(2), &Image::shipped(), |machine| {
        devinit(machine, "0120", &other)?;
        // It is more than real storage holds, so it is in use only once pages have gone out.
        start(machine, "ballast 2000")?;
        eventually("the job or the pager to speak", machine.config().patience(), || {
            let _ = machine.command("D T");
            let news = ["pages are in use", "the paging volume has failed"];
            machine.transcript().any(|line| news.iter().any(|news| line.contains(news)))
        })?;
        ensure!(room()? == before, "the pager has written into the other volume");
        Ok(())
    })
}
