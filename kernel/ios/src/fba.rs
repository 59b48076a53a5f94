//! Channel programs for a disk of fixed-block architecture (FBA), which is a row of sectors.
//!
//! Such a program begins with a Define Extent command, which says what sectors it may use. Then
//! for each transfer it has a Locate, which chooses some of those, and a Read or a Write.
//!
//! # Checking the volume
//!
//! The operator can put another file behind a disk at any moment between two programs, and the
//! Hyperion emulator gives no interruption for that. So a program itself checks the volume:
//!
//! 1. Its extent numbers the sectors from the volume's [`Stamp`] upward.
//! 2. It reads the stamp from the label, into the sector number of its own next Locate.
//! 3. On another volume that number is outside the extent. The disk refuses the
//!    Locate, and the program ends before it has moved anything.

use upper_logic::disk::SECTOR;
use zarch::channel::{Ccw, Piece};

const DEFINE_EXTENT: u8 = 0x63;
const LOCATE: u8 = 0x43;

/// How many channel command words (CCWs) it takes to check the volume.
const CHECKING_CCWS: usize = 4;

/// Which way the data goes. The values are the disk's command codes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From storage to the disk.
    Write = 0x41,
    /// From the disk to storage.
    Read = 0x42,
}

/// A word near the start of a volume, by which it can be told from other volumes.
#[derive(Clone, Copy)]
pub struct Stamp {
    /// How many bytes come before it, from 1 to 32.
    pub offset: u16,
    /// What the right volume has there.
    pub value: u32,
}

/// One read or write, of sectors that follow each other.
#[derive(Clone, Copy)]
pub struct Transfer {
    /// The first of them, counted from the start of the disk.
    pub sector: u32,
    /// The storage to read into or write from. Its length is a whole number of sectors.
    pub data: *const [u8],
}

impl Transfer {
    fn sectors(self) -> u16 {
        (self.data.len() / SECTOR) as u16
    }

    /// The sector after its last.
    fn end(self) -> u32 {
        self.sector + u32::from(self.sectors())
    }
}

/// A program that has been built, as [`execute_surely`](crate::execute_surely) needs it.
#[derive(Clone, Copy)]
pub struct Built {
    /// Its first CCW.
    pub start: *const Ccw,
    /// How many of its first CCWs check the volume.
    pub checking: usize,
}

/// The data of a Define Extent: the sectors that the rest of the program may use.
#[derive(Clone, Copy)]
#[repr(C)]
struct Extent {
    mask: u16,
    sector_size: u16,
    /// Where it begins on the disk.
    origin: u32,
    /// The numbers by which the program knows its first and last sectors.
    first: u32,
    last: u32,
}

/// The data of a Locate: the sectors for the next read or write.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Locate {
    operation: u8,
    replicas: u8,
    count: u16,
    sector: u32,
}

impl Locate {
    const WRITE_DATA: u8 = 0x01;
    const READ_DATA: u8 = 0x06;

    const fn new(direction: Direction, sector: u32, count: u16) -> Self {
        let operation = match direction {
            Direction::Write => Self::WRITE_DATA,
            Direction::Read => Self::READ_DATA,
        };
        Self { operation, replicas: 0, count, sector }
    }
}

/// Room for a channel program of up to so many transfers, and for the data of its commands.
///
/// Neither of the first two fields may cross a page boundary, and the alignment sees to that.
#[repr(C, align(32))]
pub struct Program<const TRANSFERS: usize> {
    /// Splits the read of the label in two: the bytes before the stamp, and the stamp.
    pieces: [Piece; 2],
    /// Takes the bytes that come before the stamp.
    unwanted: [u8; 32],
    /// The CCWs. The hardware goes straight on from the last of `check` to the first of `transfers`.
    check: [Ccw; CHECKING_CCWS],
    transfers: [[Ccw; 2]; TRANSFERS],
    extent: Extent,
    locate_label: Locate,
    locate_stamp: Locate,
    locates: [Locate; TRANSFERS],
}

/// The storage that `value` occupies, for a CCW to point at.
fn bytes_of<T>(value: &T) -> *const [u8] {
    core::ptr::slice_from_raw_parts(core::ptr::from_ref(value).cast(), size_of::<T>())
}

impl<const TRANSFERS: usize> Program<TRANSFERS> {
    /// A program that is yet to be built. It is all zeros, so it takes no room in the kernel's image.
    // SAFETY: zero must be a valid value of every field, and they hold only integers.
    pub const EMPTY: Self = unsafe { core::mem::zeroed() };

    /// Builds a program that checks for `stamp`, and then makes the `transfers`.
    /// With no stamp, the program runs on any volume.
    pub fn build(
        &mut self,
        stamp: Option<Stamp>,
        direction: Direction,
        transfers: impl ExactSizeIterator<Item = Transfer> + Clone,
    ) -> Built {
        // The extent reaches from the start of the disk to the end of the furthest transfer. Its
        // numbers begin at the stamp, or lower if they would otherwise overflow. Either way the
        // stamp is one of them.
        let length = transfers.clone().map(Transfer::end).max().unwrap_or(1);
        let first = stamp.map_or(0, |stamp| stamp.value.min(u32::MAX - length));
        let last = first + length - 1;
        self.extent = Extent { mask: 0, sector_size: SECTOR as u16, origin: 0, first, last };

        // The hardware goes on to the next CCW only from one that is chained.
        let count = transfers.len();
        for (n, transfer) in transfers.enumerate() {
            self.locates[n] = Locate::new(direction, first + transfer.sector, transfer.sectors());
            self.transfers[n] = [
                Ccw::new(LOCATE, bytes_of(&self.locates[n])).chained(true),
                Ccw::new(direction as u8, transfer.data).chained(n + 1 < count),
            ];
        }

        let define_extent = Ccw::new(DEFINE_EXTENT, bytes_of(&self.extent));
        let Some(stamp) = stamp else {
            // With nothing to check, the program starts at the last place before the transfers.
            let start = &mut self.check[CHECKING_CCWS - 1];
            *start = define_extent.chained(count > 0);
            return Built { start, checking: 0 };
        };

        self.locate_label = Locate::new(Direction::Read, first, 1);
        self.locate_stamp = Locate::new(Direction::Read, 0, 1); // the read fills in its sector
        self.pieces = [
            Piece::new(&self.unwanted[..stamp.offset.into()]),
            Piece::last(bytes_of(&self.locate_stamp.sector)),
        ];
        let up_to_stamp_end = stamp.offset + size_of::<u32>() as u16;
        self.check = [
            define_extent.chained(true),
            Ccw::new(LOCATE, bytes_of(&self.locate_label)).chained(true),
            Ccw::scattering(Direction::Read as u8, &self.pieces, up_to_stamp_end).chained(true),
            Ccw::new(LOCATE, bytes_of(&self.locate_stamp)).chained(count > 0),
        ];
        Built { start: self.check.as_ptr(), checking: CHECKING_CCWS }
    }
}
