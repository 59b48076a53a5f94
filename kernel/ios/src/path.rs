//! A path: one device number by which a disk or the printer is reached.
//!
//! A mainframe's drive is cabled to more than one channel, so that it can still be reached when
//! one fails. Hercules gives a device only one, so a drive's two paths are modelled by two device
//! numbers for the same file.
//!
//! The catch is that Hercules keeps a cache for each number. So every write goes down every good
//! path. A path that has missed some writes is *stale* until they have been copied to it.
//!
//! A new kernel cannot know which cache is stale, so both must be emptied before a second IPL.

use crate::execute::Execute;
use crate::execute_surely;
use crate::fba::{Direction, Program, Stamp, Transfer};
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use supervisor::io::{Attachment, Device, Fault, Kind, token};
use supervisor::recovery::Step;
use upper_logic::disk::{self, BLOCK, DRIVES, Label, SECTOR, Unusable};
use zarch::channel::Ccw;

/// The printer's command to print a line, and then move the paper up by one.
const PRINT_AND_SPACE: u8 = 0x09;
/// The disk's command to describe itself, and the length of its answer.
const READ_CHARACTERISTICS: u8 = 0x64;
const CHARACTERISTICS_BYTES: usize = 32;
/// Where that answer has the number of the disk's sectors, in four bytes.
const SECTORS_AT: usize = 14;

/// The printer counts as one more drive, after the disk drives. It has only one path.
pub const PRINTER: usize = DRIVES;
/// How many paths there are in all.
pub const PATHS: usize = 2 * DRIVES + 1;

/// One way to reach a drive.
///
/// Only one task at a time may do I/O on it or use its buffer: that of the UCB which has the
/// drive. In a SWAP, that UCB goes offline first, and the task of the one that is coming takes over.
///
/// Each method that does I/O is given an attachment. It fails if the device no longer has that one.
pub struct Path {
    /// Its place in [`ALL`].
    pub index: usize,
    pub device: Device,
    /// The attachment that was last examined, so that each is examined only once.
    examined: AtomicU64,
    /// The attachment under which it last moved a job's block, and so filled its cache.
    cached_under: AtomicU64,
    /// The id of the volume that it last had.
    volume_id: AtomicU64,
    /// Every write to that volume which it has missed was to a block below this one.
    missed_below: AtomicU32,
}

/// Why a disk's label cannot be had.
pub enum NoLabel {
    /// The I/O has failed.
    Device(Fault),
    /// What is on the disk is not a volume that can be used.
    Volume(Unusable),
}

impl From<Fault> for NoLabel {
    fn from(fault: Fault) -> Self {
        Self::Device(fault)
    }
}

/// A place on a disk: so many bytes, from the start of a sector.
#[derive(Clone, Copy)]
struct Span {
    sector: u32,
    length: usize,
}

/// The storage that the hardware uses for a path's I/O. It is static because a channel program
/// runs on even if the task that started it is lost.
struct IoArea {
    disk_program: Program<1>,
    /// A program of just one command.
    single: Ccw,
    buffer: [u8; BLOCK],
}

impl IoArea {
    const EMPTY: Self = Self { disk_program: Program::EMPTY, single: Ccw::NONE, buffer: [0; _] };
}

struct IoAreas([UnsafeCell<IoArea>; PATHS]);
// SAFETY: an area must have one user at a time. Only `Path::with_io_area` reaches it, and only
// the path's one task calls that.
unsafe impl Sync for IoAreas {}

static IO_AREAS: IoAreas = IoAreas([const { UnsafeCell::new(IoArea::EMPTY) }; _]);

/// Every path: the two of drive 0, the two of drive 1 and so on, and last the printer's.
pub static ALL: [Path; PATHS] = {
    let mut all = [const { Path::new(0) }; PATHS];
    let mut index = 0;
    while index < PATHS {
        all[index] = Path::new(index);
        index += 1;
    }
    all
};

/// The paths that lead to `drive`.
pub fn of_drive(drive: usize) -> &'static [Path] {
    &ALL[2 * drive..PATHS.min(2 * drive + 2)]
}

/// The path that has this device number, or else the one that usually has it.
/// So jobs know the printer as 000E, wherever it is.
pub fn numbered(number: u16) -> Option<&'static Path> {
    // From the end, so that a printer at a disk's usual number is found before the absent disk.
    let found = ALL.iter().rfind(|path| path.device.number() == number);
    found.or_else(|| ALL.iter().find(|path| path.device.usual_number() == number))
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
            examined: AtomicU64::new(0),
            cached_under: AtomicU64::new(0),
            volume_id: AtomicU64::new(0),
            missed_below: AtomicU32::new(0),
        }
    }

    /// The drive that it leads to.
    pub fn drive(&self) -> usize {
        self.index / 2
    }
}

// Doing I/O.
impl Path {
    /// Lends the path's buffer to `work`, once the device has finished with it.
    pub fn with_buffer<T>(&self, work: impl FnOnce(&mut [u8; BLOCK]) -> T) -> Result<T, Fault> {
        self.with_io_area(|area| work(&mut area.buffer))
    }

    /// Prints the first `length` bytes of the buffer, unless that was done under this `token`.
    pub fn print(&self, length: usize, token: u64, attachment: Attachment) -> Result<(), Fault> {
        self.run_single(PRINT_AND_SPACE, length, token, attachment)
    }

    /// Reads a block of `volume` into the buffer, or writes it from there.
    pub fn transfer(
        &self,
        volume: Label,
        direction: Direction,
        block: u32,
        attachment: Attachment,
    ) -> Result<(), Fault> {
        self.cached_under.store(attachment.0, Release);
        let span = Span { sector: disk::first_sector_of(block), length: BLOCK };
        self.run_on_disk(Some(volume), direction, Some(span), attachment)
    }

    /// Checks that the disk still has `volume`. If it has not, the device gets a new attachment,
    /// and so the path is no longer good.
    pub fn check_for(&self, volume: Label, attachment: Attachment) {
        let _ = self.run_on_disk(Some(volume), Direction::Read, None, attachment);
    }

    /// Reads the label of whatever volume is there, and checks it against the size of the disk.
    pub fn read_label(&self, attachment: Attachment) -> Result<Label, NoLabel> {
        self.run_single(READ_CHARACTERISTICS, CHARACTERISTICS_BYTES, token(), attachment)?;
        let sectors = self.with_buffer(|answer| {
            let bytes = &answer[SECTORS_AT..];
            u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
        })?;

        let first_sector = Span { sector: 0, length: SECTOR };
        self.run_on_disk(None, Direction::Read, Some(first_sector), attachment)?;
        let parsed = self.with_buffer(|buffer| Label::parse(buffer, sectors.into()))?;
        parsed.map_err(NoLabel::Volume)
    }

    /// Waits until the device is idle, and then lends its channel program and buffer to `work`.
    fn with_io_area<T>(&self, work: impl FnOnce(&mut IoArea) -> T) -> Result<T, Fault> {
        self.device.settle()?;
        // SAFETY: nothing else may be using the area. The caller is the path's one task, and
        // `settle` has just seen the device's last program end.
        Ok(work(unsafe { &mut *IO_AREAS.0[self.index].get() }))
    }

    /// Runs one command, whose data is the first `length` bytes of the buffer.
    fn run_single(
        &self,
        command: u8,
        length: usize,
        token: u64,
        attachment: Attachment,
    ) -> Result<(), Fault> {
        let program = self.with_io_area(|area| {
            area.single = Ccw::new(command, &area.buffer[..length]);
            &raw const area.single
        })?;
        // SAFETY: the program and its data must stay put until it ends. Both are in `IO_AREAS`.
        unsafe { execute_surely(&self.device, program, 0, token, attachment) }
    }

    /// Moves `span` between the disk and the buffer, or with no span moves nothing.
    /// If it is given a `volume`, it fails unless that is the one on the disk.
    fn run_on_disk(
        &self,
        volume: Option<Label>,
        direction: Direction,
        span: Option<Span>,
        attachment: Attachment,
    ) -> Result<(), Fault> {
        let stamp = volume.map(|label| Stamp { offset: Label::SUM_AT, value: label.sum() });
        let program = self.with_io_area(|area| {
            let transfer = span.map(|Span { sector, length }| Transfer {
                sector,
                data: &raw const area.buffer[..length],
            });
            area.disk_program.build(stamp, direction, transfer.as_slice().iter().copied())
        })?;
        // SAFETY: the program and its data must stay put until it ends. Both are in `IO_AREAS`.
        unsafe {
            execute_surely(&self.device, program.start, program.checking, token(), attachment)
        }
    }
}

// What `mounting` remembers about it.
impl Path {
    /// Whether it has been examined under this attachment, whatever came of that.
    pub fn was_examined(&self, attachment: Attachment) -> bool {
        self.examined.load(Acquire) == attachment.0
    }

    /// The step of recording that it has been examined.
    pub fn examining(&self, attachment: Attachment) -> Step<'_> {
        Step::storing(&self.examined, attachment.0)
    }

    /// Lets it be examined again, even if its attachment stays the same.
    pub fn forget_examination(&self) {
        self.examined.store(0, Release);
    }

    /// Notes that another path has written `block` of a volume, if this one last had that volume.
    pub fn note_missed(&self, volume_id: u64, block: u32) {
        if self.volume_id.load(Acquire) == volume_id {
            self.missed_below.fetch_max(block + 1, Release);
        }
    }

    /// How many blocks, from the start of its volume, its cache may have old copies of.
    /// If it has moved no block under this attachment, the cache has none at all.
    pub fn stale_blocks(&self, attachment: Attachment) -> u32 {
        let has_cache = self.cached_under.load(Acquire) == attachment.0;
        if has_cache { self.missed_below.load(Acquire) } else { 0 }
    }

    /// Notes that it now has this volume, and that nothing in its cache is out of date.
    pub fn note_current(&self, volume_id: u64) {
        self.missed_below.store(0, Release);
        self.volume_id.store(volume_id, Release);
    }
}
