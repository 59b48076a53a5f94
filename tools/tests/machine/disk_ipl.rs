//! IPL from a disk at 0110.

use crate::support::{Outcome, PlainHercules, built, config, documented_commands, launcher};
use crate::support::{run_script, test, verify, with_machine};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use std::fs;
use vs2mp::{Config, Image, IplDevice, Machine, SHIPPED_ELF};

const CODE_START: usize = 0x1_0000;
const LARGEST: usize = 16 << 20;

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        test("disk_ipl::the_reader_lets_go_of_the_jobs_file", the_reader_lets_go),
        test("disk_ipl::jobs_and_another_ipl", jobs_and_another_ipl),
        test("disk_ipl::is_from_0110", is_from_0110),
        test("disk_ipl::without_the_launcher", without_the_launcher),
        test("disk_ipl::too_large", too_large),
    ];
    // One block; a byte more than one read; and all that there can be.
    for size in [CODE_START + 1, CODE_START + 0x8001, LARGEST] {
        tests.push(test(format!("disk_ipl::loads_{size}_bytes"), move || loads(size)));
    }
    tests
}

fn from_disk() -> Config {
    Config { ipl_from: IplDevice::Disk, ..config(2) }
}

fn jobs_and_another_ipl() -> Result<()> {
    let job = format!("submit {} -- exit 0\nwait\n", built("trial")?.display());
    let outcome = run_script(&["--ipl-from", "disk"], format!("{job}ipl 1\n{job}VERIFY\n"))?;
    outcome
        .is(0, &["SYSTEM READY", "RC=0", "loaded on CPU 1", "SYSTEM READY", "RC=0", "VERIFY OK"])?;
    outcome.has(0, Id::DeckRefused.as_str())
}

/// A job's file is written before the reader is given it. Until then the kernel must not see it.
fn the_reader_lets_go() -> Result<()> {
    with_machine(&from_disk(), &Image::shipped(), |machine| {
        machine.submit(b"not a job")?.err().context("it is taken for a job")?;
        let file_of =
            |line: &str| line.split(' ').find(|word| word.starts_with('/')).map(str::to_owned);
        let last_file = |machine: &Machine| {
            machine
                .transcript()
                .filter(|line| line.contains("devinit 000c"))
                .filter_map(file_of)
                .next_back()
        };
        let jobs_file = last_file(machine).context("the job's devinit is not in the log")?;
        machine.ipl(0)?;
        ensure!(
            last_file(machine) != Some(jobs_file),
            "the IPL leaves the jobs' file in the reader"
        );
        Ok(())
    })
}

fn is_from_0110() -> Result<()> {
    with_machine(&from_disk(), &Image::shipped(), |machine| {
        verify(machine)?;
        machine.hercules("detach 0110")?;
        let why = machine.ipl(0).err().map(|error| error.to_string()).unwrap_or_default();
        ensure!(why.contains("the IPL failed"), "with no disk, the IPL gave '{why}'");
        Ok(())
    })
}

/// Bytes that are no program, behind a PSW that only waits.
fn pattern(size: usize) -> Result<Image> {
    let mut flat = vec![0; size];
    flat[..8].copy_from_slice(b"\x00\x0A\x00\x00\x00\x00\x0E\x0D");
    fastrand::Rng::with_seed(1).fill(&mut flat[CODE_START..]);
    flat[size - 1] = 0xFF;
    Image::from_flat(flat)
}

fn loads(size: usize) -> Result<()> {
    let image = pattern(size)?;
    let mut machine = Machine::power_on(&Config { storage: 16, ..from_disk() }, &image, |_| ())?;
    machine.begin_ipl(0)?;
    machine.stop_all()?;
    let loaded = machine.absolute_storage(CODE_START as u64..size as u64)?;
    ensure!(loaded == image.flat()[CODE_START..], "storage does not hold the image");
    Ok(())
}

fn too_large() -> Result<()> {
    let started = Machine::power_on(&from_disk(), &pattern(9 << 20)?, |_| ());
    let why = started.err().map(|error| error.to_string()).unwrap_or_default();
    ensure!(why.contains("takes 9 MB, and storage is 8 MB"), "too little storage gave '{why}'");

    // The kernel, with the address in its second program header moved to 16 MB.
    let mut elf = SHIPPED_ELF.to_vec();
    let folder = tempfile::tempdir()?;
    let headers = usize::try_from(u64::from_be_bytes(elf[0x20..0x28].try_into()?))?;
    elf[headers + 56 + 16..][..8].copy_from_slice(&(LARGEST as u64).to_be_bytes());
    fs::write(folder.path().join("large.elf"), elf)?;
    let mut images = launcher(&["images", "--kernel", "large.elf"]);
    images.current_dir(&folder);
    Outcome::of(images)?.is(3, &["large.elf", "beyond 16 MB", "24 bits"])
}

/// Types the commands that docs/machines.md gives.
fn without_the_launcher() -> Result<()> {
    let plain = PlainHercules::new()?;
    // Were it still in the reader, this could be neither booted nor run.
    fs::write(plain.path("build/vs2mp.deck"), [0xFF; 80])?;
    let mut hercules = plain.start(&documented_commands("ipl 0110")?)?;
    hercules.expect("SYSTEM READY")?;
    hercules.send(".VERIFY\n")?;
    hercules.expect("VERIFY OK")?;
    let log = String::from_utf8_lossy(&hercules.bytes()).into_owned();
    ensure!(!log.contains(Id::DeckRefused.as_str()), "the reader was not empty:\n{log}");
    Ok(())
}
