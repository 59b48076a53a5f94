//! A path: one device number by which a disk or the printer is reached.
//!
//! Hercules gives a subchannel one path, so a drive's two are modelled by two numbers
//! for one file. It keeps a cache for each number. So every write goes down every good
//! path, and a path that has missed some is stale until they are made good.

use crate::execute_surely;
use crate::fba::{CHECKING_CCWS, Direction, Program, Stamp};
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use logic::disk::{self, BLOCK, DRIVES, Label, SECTOR, Unusable};
use supervisor::io::Kind;
use supervisor::io::{Attachment, Device, Fault, token};
use zarch::channel::Ccw;

const READ_CHARACTERISTICS: u8 = 0x64;
const PRINT_AND_SPACE: u8 = 0x09;
/// The printer counts as a drive with one path.
pub const PRINTER: usize = DRIVES;
pub const PATHS: usize = 2 * DRIVES + 1;

/// Only the task of the unit that has the path's drive may use its buffer, or change it.
pub struct Path {
    pub index: usize,
    pub device: Device,
    /// The attachment that was last examined, so that each is examined once.
    pub tried: AtomicU64,
    /// The attachment under which it last moved a job's block, and so has a cache.
    used: AtomicU64,
    /// The volume that it last had, and how many blocks from its start cover the writes that it has missed.
    volume: AtomicU64,
    missed: AtomicU32,
}

struct Channel {
    program: Program<1>,
    single: Ccw,
    buffer: [u8; BLOCK],
}

struct Channels([UnsafeCell<Channel>; PATHS]);
// SAFETY: each is used by one task at a time, as `Path` says.
unsafe impl Sync for Channels {}

static CHANNELS: Channels = Channels(
    [const { UnsafeCell::new(Channel { program: Program::EMPTY, single: Ccw::NONE, buffer: [0; _] }) };
        _],
);

pub static ALL: [Path; PATHS] = {
    let (mut all, mut index) = ([const { Path::new(0) }; PATHS], 0);
    while index < PATHS {
        all[index] = Path::new(index);
        index += 1;
    }
    all
};

pub fn of_drive(drive: usize) -> &'static [Path] {
    &ALL[2 * drive..PATHS.min(2 * drive + 2)]
}

pub fn numbered(number: u16) -> Option<&'static Path> {
    // Jobs know the printer as 000E, wherever it is.
    let is_there = |path: &&Path| path.device.number() == number;
    let is_usually_there = |path: &&Path| path.device.usual_number == number;
    ALL.iter().rfind(is_there).or_else(|| ALL.iter().find(is_usually_there))
}

impl Path {
    const fn new(index: usize) -> Self {
        let device = match index / 2 {
            PRINTER => Device::new(Kind::Printer, 0x000E),
            drive => Device::new(Kind::Disk, disk::device_number(drive, index % 2)),
        };
        Self {
            index,
            device,
            tried: AtomicU64::new(0),
            used: AtomicU64::new(0),
            volume: AtomicU64::new(0),
            missed: AtomicU32::new(0),
        }
    }

    pub fn drive(&self) -> usize {
        self.index / 2
    }

    /// Lends the channel program and buffer, once the device is not using them.
    fn prepare<T>(&self, work: impl FnOnce(&mut Channel) -> T) -> Result<T, Fault> {
        self.device.settle()?;
        // SAFETY: the caller is the path's one task, and the device is idle.
        Ok(work(unsafe { &mut *CHANNELS.0[self.index].get() }))
    }

    pub fn with_buffer<T>(&self, work: impl FnOnce(&mut [u8; BLOCK]) -> T) -> Result<T, Fault> {
        self.prepare(|channel| work(&mut channel.buffer))
    }

    fn run_single(
        &self,
        command: u8,
        length: usize,
        token: u64,
        known: Attachment,
    ) -> Result<(), Fault> {
        let program = self.prepare(|channel| {
            channel.single = Ccw::new(command, &channel.buffer[..length]);
            &raw const channel.single
        })?;
        // SAFETY: the program and its data are static.
        unsafe { execute_surely(&self.device, program, 0, token, known) }
    }

    /// Moves so many bytes to or from a sector, if there is a `transfer`.
    /// With a `volume`, it does nothing unless that is the one on the disk.
    fn run_on_disk(
        &self,
        volume: Option<Label>,
        direction: Direction,
        transfer: Option<(u32, usize)>,
        known: Attachment,
    ) -> Result<(), Fault> {
        let stamp = volume.map(|label| Stamp { offset: Label::SUM_AT, value: label.sum() });
        let program = self.prepare(|Channel { program, buffer, .. }| {
            let transfer = transfer.map(|(sector, length)| (sector, &raw const buffer[..length]));
            program.build(stamp, direction, transfer.into_iter())
        })?;
        let checking = if stamp.is_some() { CHECKING_CCWS } else { 0 };
        // SAFETY: the program and its data are static.
        unsafe { execute_surely(&self.device, program, checking, token(), known) }
    }

    /// Prints the start of the buffer, unless that was done under this `token`.
    pub fn print(&self, length: usize, token: u64, known: Attachment) -> Result<(), Fault> {
        self.run_single(PRINT_AND_SPACE, length, token, known)
    }

    /// Moves a block of `volume` to or from the buffer. That can be done twice with no harm.
    pub fn transfer(
        &self,
        volume: Label,
        direction: Direction,
        block: u32,
        known: Attachment,
    ) -> Result<(), Fault> {
        self.used.store(known.0, Release);
        let transfer = (disk::first_sector_of(block), BLOCK);
        self.run_on_disk(Some(volume), direction, Some(transfer), known)
    }

    /// If the disk no longer has `volume`, this gives the device a new attachment.
    pub fn check_for(&self, volume: Label, known: Attachment) {
        let _ = self.run_on_disk(Some(volume), Direction::Read, None, known);
    }

    pub fn read_label(&self, known: Attachment) -> Result<Result<Label, Unusable>, Fault> {
        self.run_single(READ_CHARACTERISTICS, 32, token(), known)?;
        let sectors =
            self.with_buffer(|it| u32::from_be_bytes([it[14], it[15], it[16], it[17]]))?;
        self.run_on_disk(None, Direction::Read, Some((0, SECTOR)), known)?;
        self.with_buffer(|buffer| Label::parse(buffer, sectors.into()))
    }

    pub fn note_missed(&self, volume: u64, block: u32) {
        if self.volume.load(Acquire) == volume {
            self.missed.fetch_max(block + 1, Release);
        }
    }

    /// How many blocks from the start of its volume it may have old copies of.
    pub fn stale_blocks(&self, known: Attachment) -> u32 {
        if self.used.load(Acquire) == known.0 { self.missed.load(Acquire) } else { 0 }
    }

    /// Notes that it has nothing of `volume` that is out of date.
    pub fn note_current(&self, volume: u64) {
        self.missed.store(0, Release);
        self.volume.store(volume, Release);
    }
}
