//! Disks, the printer, consoles and storage, as they fail and are varied under jobs.

use crate::jobs::{ends, has_ended, start, start_with};
use crate::support::{
    Outcome, built, config, eventually, expect, launcher, machine_test, test, verify, wait_for_all,
    with_machine,
};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use logic::message::ReturnCode::{Ok as Done, Refused};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use vs2mp::formats::disk;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Image, Machine, Program, SHIPPED_ELF};

pub fn tests() -> Vec<Trial> {
    vec![
        test("devices::a_printer_that_will_not_clear", stuck_printer),
        test("devices::a_volume_keeps_its_blocks", volume_keeps_blocks),
        test("devices::bad_volumes_are_refused", bad_volumes),
        test("devices::paths_are_lost_in_mid_write", lost_paths),
        test("devices::printing", printing),
        test("devices::the_printer_is_stopped_and_started", printer_keys),
        machine_test("devices::varying_paths", config(2), varying_paths),
        machine_test("devices::swap_with_the_pack_moved_later", config(2), swap),
        machine_test("devices::allocation", config(2), allocation),
        machine_test("devices::bad_requests", config(1), bad_requests),
        machine_test("devices::another_console_takes_over", config(2), console_takeover),
        machine_test("devices::reader_and_paging_disk", config(1), other_devices),
        machine_test("devices::storage", Config { storage: 16, ..config(2) }, storage),
        machine_test(
            "devices::storage_that_is_needed",
            Config { paging: 0, ..config(2) },
            needed_storage,
        ),
    ]
}

fn vs2mp(folder: &Path, line: &str) -> Result<Outcome> {
    let journal = built("journal")?;
    let words = line
        .split(' ')
        .map(|word| if word == "journal" { journal.to_str().unwrap_or(word) } else { word });
    let mut command = launcher(&words.collect::<Vec<_>>());
    command.current_dir(folder);
    Outcome::of(command)
}

fn new_volume(folder: &Path) -> Result<PathBuf> {
    vs2mp(folder, "disk work --size 1")?.is(0, &[])?;
    Ok(folder.join("work"))
}

/// The journal's last 32 entries must be in the file.
pub fn holds_journal(volume: &Path, last: u64) -> Result<()> {
    let file = File::open(volume)?;
    let mut block = [0; 4096];
    for entry in last - 31..=last {
        file.read_exact_at(&mut block, disk::offset_of(entry as u32 % 32))?;
        ensure!(block == entry.to_be_bytes().repeat(512)[..], "entry {entry} is not in the file");
    }
    Ok(())
}

pub fn start_journal(machine: &mut Machine, arguments: &str) -> Result<String> {
    let options = JobOptions { time: 0, ..JobOptions::default() };
    let job = start_with(machine, &format!("journal 0 {arguments}"), options)?;
    machine.wait_for("awaits a reply")?;
    Ok(job)
}

/// Returns when the first job has made more entries, some after this was called.
pub fn goes_on(machine: &mut Machine) -> Result<()> {
    (0..12).try_for_each(|_| {
        expect(machine, "R 0,MORE", Done, "")?;
        machine.wait_for("awaits a reply").map(drop)
    })
}

/// Returns the last entry.
pub fn stop_journal(machine: &mut Machine, job: &str) -> Result<u64> {
    expect(machine, "R 0,STOP", Done, "")?;
    let last =
        machine.wait_for("the journal ends")?.text.rsplit(' ').next().unwrap_or("").parse()?;
    has_ended(machine, job, "RC=0")?;
    verify(machine).map(|()| last)
}

fn volume_keeps_blocks() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let volume = new_volume(folder.path())?;
    vs2mp(folder.path(), "submit --disk work journal -- 100")?.is(0, &["ends at entry 100"])?;
    vs2mp(folder.path(), "submit --disk work journal -- 50")?.is(0, &["ends at entry 150"])?;
    holds_journal(&volume, 150)?;
    // A label as the first release wrote it.
    let label = b"VS2MP DISK 1OLD     \0\0\0\0\0\0\x07\xB6\0\0\x01\0";
    let sum = label
        .iter()
        .fold(0x811C_9DC5_u32, |sum, &byte| (sum ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    File::options()
        .write(true)
        .open(&volume)?
        .write_all_at(&[&label[..], &sum.to_be_bytes()].concat(), 0)?;
    ensure!(disk::offset_of(1) == 65_536);
    vs2mp(folder.path(), "submit --disk work journal -- 1")?.is(0, &["ends at entry 151"])
}

fn bad_volumes() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let good = fs::read(new_volume(folder.path())?)?;
    let bad = folder.path().join("bad");
    let changed = |at: usize| [&good[..at], &[good[at] ^ 3], &good[at + 1..]].concat();
    with_machine(&config(1), &Image::shipped(), |machine| {
        for (bytes, cause) in [
            (vec![b'x'; 100_000], "it is not a vs2mp disk volume"),
            (changed(11), "its format is not one that this version knows"),
            (changed(30), "its label is damaged"),
            (good[..good.len() - 512].to_vec(), "it is shorter than its label says"),
        ] {
            fs::write(&bad, &bytes)?;
            vs2mp(folder.path(), "run --disk bad")?.is(3, &["cannot use bad as a disk", cause])?;
            machine.hercules(&format!("attach 0133 9336 {}", bad.display()))?;
            machine.wait_for(&format!("0133 is left alone: {cause}"))?;
            ends(machine, "journal 5 133", "RC=8")?;
            machine.hercules("detach 0133")?;
            machine.wait_for("0133 has been detached")?;
            ensure!(fs::read(&bad)? == bytes, "the file has been changed");
        }
        Ok(())
    })?;
    for line in ["disk bad", "run --printer bad"] {
        vs2mp(folder.path(), line)?.is(3, &["cannot make bad", "exists"])?;
    }
    vs2mp(folder.path(), "run --disk work --disk work")?.is(3, &["in use already"])?;
    disk::format(&mut File::create(&bad)?, logic::name::Name::new("TINY"), 8)?;
    vs2mp(folder.path(), "submit --disk bad journal")?.is(8, &["the volume is full"])
}

fn detach(machine: &mut Machine, number: u16) -> Result<()> {
    machine.detach_in_use(number, &Program::from_elf(SHIPPED_ELF)?)
}

fn lost_paths() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let volume = new_volume(folder.path())?;
    let config = Config { disks: vec![volume.clone()], ..config(2) };
    let last = with_machine(&config, &Image::shipped(), |machine| {
        let job = start_journal(machine, "130")?;
        for path in [0x130, 0x230].repeat(3) {
            detach(machine, path)?;
            machine.wait_for(&format!("path {path:04X} is lost"))?;
            goes_on(machine)?;
            machine.attach(path, path)?;
            machine.wait_for(&format!("{path:04X} has volume WORK"))?;
            goes_on(machine)?;
        }
        [0x130, 0x230].into_iter().try_for_each(|path| detach(machine, path))?;
        machine.wait_for("VMP103A requests wait for WORK on 0130")?;
        machine.attach(0x230, 0x230)?;
        goes_on(machine)?;
        stop_journal(machine, &job)
    })?;
    holds_journal(&volume, last)
}

fn varying_paths(machine: &mut Machine) -> Result<()> {
    let job = start_journal(machine, "130")?;
    for (path, other) in [("0130", "0230"), ("0230", "0130"), ("0130", "0230")] {
        expect(machine, &format!("V PATH({path}),OFFLINE"), Done, "IEE303I")?;
        expect(machine, &format!("V PATH({other}),OFFLINE"), Refused, "last path")?;
        goes_on(machine)?;
        expect(machine, &format!("V PATH({path}),ONLINE"), Done, "IEE302I")?;
        goes_on(machine)?;
    }
    expect(machine, "V PATH(0333),ONLINE", Refused, "IEE378I")?;
    expect(machine, "V PATH(0230),OFFLINE", Done, "")?;
    expect(machine, "V PATH(0130,0),OFFLINE", Done, "modelled")?;
    goes_on(machine)?;
    let display = expect(machine, "D M", Done, "from CPU 1 only (modelled)")?;
    ensure!(display.texts(Id::Devices).any(|line| line.ends_with("started on: 1")));
    expect(machine, "V PATH(0130,1),OFFLINE", Refused, "last path")?;
    expect(machine, "V CPU(1),OFFLINE", Refused, "the last path to 0130")?;
    expect(machine, "V CPU(1),OFFLINE,FORCE", Done, "")?;
    machine.wait_for("VMP103A")?;
    expect(machine, "V CPU(1),ONLINE", Done, "")?;
    goes_on(machine)?;
    stop_journal(machine, &job).map(drop)
}

fn swap(machine: &mut Machine) -> Result<()> {
    let job = start_journal(machine, "130")?;
    expect(machine, "SWAP 0130,0230", Refused, "two different disk drives")?;
    expect(machine, "SWAP 0133,0131", Refused, "it has no volume")?;
    expect(machine, "SWAP 0132,0130", Refused, &format!("{job} has the other drive"))?;
    expect(machine, "SWAP 0130,0132", Refused, "has volume SCRATCH2")?;
    expect(machine, "SWAP 0130,0133", Done, "can now be moved to 0133")?;
    machine.hercules("detach 0130")?;
    machine.hercules("detach 0230")?;
    machine.attach(0x133, 0x132)?;
    machine.wait_for("0133 is left alone: it has a volume SCRATCH2")?;
    machine.hercules("detach 0133")?;
    machine.attach(0x133, 0x130)?;
    goes_on(machine)?;
    expect(
        machine,
        "D M",
        Done,
        &format!("0133 disk, online, volume SCRATCH1 of 256 blocks, allocated to {job}"),
    )?;
    stop_journal(machine, &job).map(drop)
}

fn allocation(machine: &mut Machine) -> Result<()> {
    let first = start_journal(machine, "130")?;
    let waiting = start(machine, "journal 5 130")?;
    ends(machine, "journal 50 132", "RC=0")?;
    expect(machine, "D A", Done, &waiting)?;
    expect(machine, "V 0130,OFFLINE", Refused, &format!("{first} has it"))?;
    has_ended(machine, &waiting, "RC=8")?;
    goes_on(machine)?;
    expect(machine, "R 0,STOP", Done, "")?;
    machine.wait_for("IEE303I 0130 is offline")?;
    expect(machine, "V 0130,ONLINE", Done, "IEE302I")?;

    let first = start_journal(machine, "130")?;
    let next = start(machine, "journal 5 130")?;
    expect(machine, &format!("C {first}"), Done, "")?;
    has_ended(machine, &next, "RC=0")?;
    let last = start_journal(machine, "130")?;
    expect(machine, "V 0130,OFFLINE,FORCE", Done, "")?;
    has_ended(machine, &last, "RC=8")?;
    verify(machine)
}

fn bad_requests(machine: &mut Machine) -> Result<()> {
    ends(machine, "journal 1 120", "RC=8")?;
    ends(machine, "journal 1 130 print", "RC=8")?;
    // The number of the service, and its arguments.
    for (call, code) in [("0 0 1 1000000 0", "400"), ("F3 0 0 0 0", "400"), ("0 0 9 0 0", "400")] {
        ends(machine, &format!("trial svc {call}"), &format!("ABEND={code}"))?;
    }
    for (call, code) in
        [("0 0 1 200 0", "0C4"), ("0 0 2 1FF01000 0", "0C4"), ("0 0 3 1000000 5", "400")]
    {
        ends(machine, &format!("trial svc 63 130 0 0 0 {call}"), &format!("ABEND={code}"))?;
    }
    verify(machine)
}

pub fn with_printer(body: impl FnOnce(&mut Machine, &Path) -> Result<()>) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let paper = folder.path().join("paper");
    let config = Config { printer: Some(paper.clone()), ..config(2) };
    with_machine(&config, &Image::shipped(), |machine| body(machine, &paper))
}

/// The printer is not ready until the kernel has looked at it again, which VARY waits for.
fn change_paper(machine: &mut Machine, paper: &Path) -> Result<()> {
    machine.hercules(&format!("devinit 000e {}", paper.display()))?;
    expect(machine, "V 000E,ONLINE", Done, "").map(drop)
}

/// Gives the printer a pipe that is full of empty lines. It is jammed until the returned end is read.
pub fn jam_printer(machine: &mut Machine, paper: &Path) -> Result<File> {
    let path = paper.with_extension("pipe");
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU)?;
    let pipe = File::options().read(true).write(true).open(&path)?;
    let mut filler = File::options().write(true).custom_flags(nix::libc::O_NONBLOCK).open(&path)?;
    while filler.write(&[b'\n'; 512]).is_ok() {}
    change_paper(machine, &path)?;
    Ok(pipe)
}

fn printing() -> Result<()> {
    with_printer(|machine, paper| {
        ends(machine, "journal 300 130 print", "RC=0")?;
        ensure!(
            fs::read_to_string(paper)?.lines().eq((1..=300).map(|n| format!("{n:010}"))),
            "the paper is wrong"
        );
        change_paper(machine, Path::new("/dev/full"))?;
        let job = start(machine, "journal 1 130 print")?;
        machine.wait_for("sense 10; it is tried again")?;
        machine.wait_for("the error is permanent")?;
        has_ended(machine, &job, "RC=8")
    })
}

fn printer_keys() -> Result<()> {
    with_printer(|machine, paper| {
        machine.hercules("stop 000e")?;
        let job = start(machine, "journal 5 130 print")?;
        machine.wait_for("requests wait for PRINTER")?;
        machine.hercules("start 000e")?;
        has_ended(machine, &job, "RC=0")?;
        let printed = fs::read_to_string(paper)?;
        ensure!(
            printed.lines().eq((1..=5).map(|n| format!("{n:010}"))),
            "it has printed {printed}"
        );
        Ok(())
    })
}

/// Hercules cannot clear a device while it waits to write to a pipe.
fn stuck_printer() -> Result<()> {
    with_printer(|machine, paper| {
        let _pipe = jam_printer(machine, paper)?;
        let job = start(machine, "journal 5 130 print")?;
        machine.wait_for("VMP105E 000E has given no interruption")?;
        let other = start(machine, "journal 50 132")?;
        let news = [
            &format!("{other} JOURNAL has ended: RC=0"),
            "000E is taken offline: 000E will not clear",
            &format!("{job} JOURNAL has ended: RC=8"),
        ];
        wait_for_all(machine, &news)?;
        expect(machine, "D M", Done, "000E printer, offline")?;
        verify(machine)
    })
}

fn console_takeover(machine: &mut Machine) -> Result<()> {
    let messages = machine.subscribe();
    let job = start(machine, "trial count 1500")?;
    machine.wait_for("line 100")?;
    detach(machine, 0x009)?;
    machine.wait_for("VMP111I messages now go to the service processor's console")?;
    machine.attach(0x009, 0x009)?;
    machine.wait_for("VMP111I messages now go to the 3215")?;
    expect(machine, "V 0009,OFFLINE", Done, "IEE303I")?;
    expect(machine, "V 0009,ONLINE", Done, "IEE302I")?;
    let mut numbers: Vec<u32> = Vec::new();
    eventually("the job to end", machine.config().patience(), || {
        let _ = machine.command("D T");
        messages.try_iter().any(|message| {
            numbers.extend(
                message.text.split_once(": line ").and_then(|(_, n)| n.parse::<u32>().ok()),
            );
            message.id == Id::JobEnded && message.text.starts_with(&job)
        })
    })?;
    // The line that was in hand when the 3215 went may be printed by both.
    let printed = numbers.len();
    numbers.dedup();
    ensure!(numbers.into_iter().eq(0..0x1500) && printed <= 0x1501, "lines were lost or repeated");
    verify(machine)
}

fn other_devices(machine: &mut Machine) -> Result<()> {
    expect(machine, "V 0120,OFFLINE", Refused, "the system pages")?;
    expect(machine, "V 000E,OFFLINE", Refused, "no such device")?;
    expect(machine, "V 0ABC,ONLINE", Refused, "no such device")?;
    expect(machine, "V 000C,OFFLINE", Done, "")?;
    let is_refused = |machine: &mut Machine, cause| {
        start(machine, "pipeline").is_err_and(|why| why.to_string().contains(cause))
    };
    ensure!(is_refused(machine, "is offline"));
    machine
        .hercules(&format!("devinit 000c {} ebcdic eof autopad", built("pipeline")?.display()))?;
    expect(machine, "VERIFY", Done, "jobs: 0; frames in use: 0")?;
    ensure!(!machine.transcript().any(|line| line.contains("VMP080I")), "the deck has been read");
    expect(machine, "V 000C,ONLINE", Done, "")?;
    machine.wait_for("has ended: RC=0")?;
    machine.detach_when_idle(0x00C)?;
    ensure!(is_refused(machine, "has been detached"));
    machine.attach(0x00C, 0x00C)?;
    machine.wait_for("000C has been attached")?;
    ends(machine, "pipeline", "RC=0")
}

fn storage(machine: &mut Machine) -> Result<()> {
    let job = start(machine, "ballast 900")?;
    let ranges = machine.online_storage()?;
    machine.wait_for("pages are in use")?;
    let mut moved = 0;
    for range in ranges.iter().cycle().take(3) {
        eventually("the job's pages to come in", machine.config().patience(), || {
            let used =
                |line: &str| line.strip_prefix("frames in use: ")?.split(' ').next()?.parse().ok();
            machine
                .command("D M")
                .is_ok_and(|answer| answer.texts(Id::Machine).find_map(used) > Some(900))
        })?;
        let answer = expect(machine, &format!("V STOR({range}),OFFLINE"), Done, "IEE510I")?;
        moved += answer
            .texts(Id::StorageOffline)
            .filter_map(|text| text.rsplit(' ').next()?.parse::<u32>().ok())
            .sum::<u32>();
        expect(machine, "D M", Done, &format!("storage {range} is offline"))?;
        ends(machine, "exercise 300", "RC=0")?;
        verify(machine)?;
        expect(machine, &format!("V STOR({range}),ONLINE"), Done, "IEE524I")?;
    }
    ensure!(moved > 100, "only {moved} frames were moved");
    ensure!(machine.online_storage()? == ranges);
    expect(machine, "V STOR(0,8M),OFFLINE", Refused, "0K is permanent storage")?;
    expect(machine, "V STOR(16M,20M),OFFLINE", Refused, "IEE517I")?;
    expect(machine, &format!("C {job}"), Done, "ABEND=222")?;
    expect(machine, "VERIFY", Done, "frames in use: 0 ").map(drop)
}

fn needed_storage(machine: &mut Machine) -> Result<()> {
    let job = start(machine, "trial attach-all 1")?; // which takes all that a job may
    machine.wait_for(" subtasks")?;
    let ranges = machine.online_storage()?;
    let largest = ranges.last().context("no storage can be varied")?;
    expect(machine, &format!("V STOR({largest}),OFFLINE"), Refused, "would not fit")?;
    ensure!(machine.online_storage()? == ranges);
    expect(machine, &format!("C {job}"), Done, "ABEND=222").map(drop)
}
