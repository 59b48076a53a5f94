//! Keeps a journal on a disk, and checks that nothing it wrote is ever lost or stale.
//!
//! `journal [ENTRIES [DEVICE [print]]]` writes numbered entries round the first blocks of a disk,
//! reading one back after each. With `print` it prints a line for each entry too. With 0 entries
//! it goes on until the operator replies, and asks again at each `MORE`.
//! It starts after the newest entry that the volume has.
#![no_std]
#![no_main]

use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use core::time::Duration;
use vs2mp_user::*;

const RING: u64 = 32;

/// The last entry that the disk has acknowledged. It outlasts an abend, as does the rest.
static DONE: AtomicU64 = AtomicU64::new(0);
static IS_TO_STOP: AtomicBool = AtomicBool::new(false);

/// Each doubleword of an entry holds its number.
fn read(disk: Disk, block: u64) -> Result<Option<u64>, IoError> {
    let mut data = [0; BLOCK];
    disk.read(block as usize, &mut data)?;
    let words = data.as_chunks().0;
    Ok(Some(u64::from_be_bytes(words[0])).filter(|_| words.iter().all(|word| *word == words[0])))
}

/// Returns false if an entry is found wrong.
fn keep(disk: Disk, printer: Option<Printer>, first: u64, last: u64) -> Result<bool, IoError> {
    while DONE.load(Acquire) < last && !IS_TO_STOP.load(Acquire) {
        let entry = DONE.load(Acquire) + 1;
        let data = [entry.to_be_bytes(); BLOCK / 8];
        disk.write(
            (entry % RING) as usize,
            data.as_flattened().try_into().expect("it is a block"),
        )?;
        DONE.store(entry, Release);
        if let Some(printer) = printer {
            let digits: [u8; 10] =
                core::array::from_fn(|n| b'0' + (entry / 10u64.pow(9 - n as u32) % 10) as u8);
            printer.print(str::from_utf8(&digits).expect("digits are ASCII"))?;
        }
        let earlier = entry.saturating_sub(entry * 7 % RING).max(first);
        let found = read(disk, earlier % RING)?;
        if found != Some(earlier) {
            println!("entry {earlier} reads back as {found:?}");
            return Ok(false);
        }
    }
    Ok(true)
}

/// If its CPU is lost or restarted, it goes on from the last entry that was acknowledged.
fn persist<T>(work: impl FnOnce() -> T + Copy + 'static) -> T {
    loop {
        match estae(work) {
            Ok(result) => return result,
            Err(Abend(0x0F3 | 0x071)) => {}
            Err(code) => panic!("abend {code}"),
        }
    }
}

fn await_entry(entry: u64) {
    while DONE.load(Acquire) < entry {
        sleep(Duration::from_millis(1));
    }
}

/// It asks only after the `first` entry, by when the task that writes can survive a loss too.
fn await_the_word(first: u64) -> u32 {
    let mut reply = [0; 8];
    await_entry(first);
    while ask("STOP, or MORE?", &mut reply).eq_ignore_ascii_case("MORE") {
        await_entry(DONE.load(Acquire) + 3);
    }
    IS_TO_STOP.store(true, Release);
    0
}

fn run(entries: u64, device: u16, prints: bool) -> Result<bool, IoError> {
    let (disk, printer) = (Disk::allocate(device)?, prints.then(Printer::allocate).transpose()?);
    let newest =
        (0..RING).try_fold(0, |newest, block| Ok(read(disk, block)?.unwrap_or(0).max(newest)))?;
    DONE.store(newest, Release);
    if entries == 0 {
        attach(move || persist(move || await_the_word(newest + 1)));
    }
    let last = if entries == 0 { u64::MAX } else { newest + entries };
    let is_right = persist(move || keep(disk, printer, newest + 1, last));
    println!("the journal ends at entry {}", DONE.load(Acquire));
    is_right
}

main!(|mut arguments| {
    let entries =
        arguments.nth(1).map_or(1000, |text| text.parse().expect("it is a number of entries"));
    let device = arguments.next().map_or(Ok(0x130), |text| u16::from_str_radix(text, 16));
    match run(entries, device.expect("it is a device number"), arguments.next().is_some()) {
        Ok(is_right) => (!is_right).into(),
        Err(why) => {
            println!("{why}");
            8
        }
    }
});
