//! Channel programs for a fixed-block (FBA) disk.
//!
//! The operator can put another file behind a disk at any moment between two programs,
//! and Hyperion gives no interruption for that. So a program itself checks the volume:
//!
//! 1. Its extent numbers the sectors from the volume's [`Stamp`] upward.
//! 2. It reads the stamp from the label, into the sector number of its own next Locate.
//! 3. On another volume that number is outside the extent. The disk refuses the
//!    Locate, and the program ends before it has moved anything.

use logic::disk::SECTOR;
use zarch::channel::{Ccw, Piece};

const DEFINE_EXTENT: u8 = 0x63;
const LOCATE: u8 = 0x43;

/// How many CCWs of a program have been begun when it finds the wrong volume, at most.
pub const CHECKING_CCWS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Write = 0x41,
    Read = 0x42,
}

/// A word at the start of a volume, at an offset from 1 to 32, that other volumes do not have there.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub offset: u16,
    pub value: u32,
}

/// What a Define Extent is given: the sectors that the rest of the program may use.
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

/// What a Locate is given: the sectors for the next read or write.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Locate {
    operation: u8,
    replicas: u8,
    count: u16,
    sector: u32,
}

impl Locate {
    const fn new(direction: Direction, sector: u32, count: u16) -> Self {
        let operation = match direction {
            Direction::Write => 0x01,
            Direction::Read => 0x06,
        };
        Self { operation, replicas: 0, count, sector }
    }
}

/// Room for a program of so many transfers. Its alignment keeps each of its first two fields in one page.
#[repr(C, align(32))]
pub struct Program<const TRANSFERS: usize> {
    pieces: [Piece; 2],
    /// Takes the bytes of the label that come before the stamp.
    unwanted: [u8; 32],
    check: [Ccw; CHECKING_CCWS],
    transfers: [[Ccw; 2]; TRANSFERS],
    extent: Extent,
    locate_label: Locate,
    locate_stamp: Locate,
    locates: [Locate; TRANSFERS],
}

fn bytes_of<T>(value: &T) -> *const [u8] {
    core::ptr::slice_from_raw_parts(core::ptr::from_ref(value).cast(), size_of::<T>())
}

impl<const TRANSFERS: usize> Program<TRANSFERS> {
    // SAFETY: it has only integers. Zeros take no room in the kernel's image.
    pub const EMPTY: Self = unsafe { core::mem::zeroed() };

    /// Each transfer has its first sector, and storage for whole sectors.
    /// With no `stamp`, the program runs on any volume.
    pub fn build(
        &mut self,
        stamp: Option<Stamp>,
        direction: Direction,
        transfers: impl ExactSizeIterator<Item = (u32, *const [u8])> + Clone,
    ) -> *const Ccw {
        let sectors_in = |data: *const [u8]| (data.len() / SECTOR) as u16;
        let ends = transfers.clone().map(|(sector, data)| sector + u32::from(sectors_in(data)));
        let length = ends.max().unwrap_or(1);
        // A stamp that is near the highest number lies further inside the extent.
        let first = stamp.map_or(0, |stamp| stamp.value.min(u32::MAX - length));
        let last = first + length - 1;
        self.extent = Extent { mask: 0, sector_size: SECTOR as u16, origin: 0, first, last };

        let count = transfers.len();
        for (n, (sector, data)) in transfers.enumerate() {
            self.locates[n] = Locate::new(direction, first + sector, sectors_in(data));
            self.transfers[n] = [
                Ccw::new(LOCATE, bytes_of(&self.locates[n])).chained(true),
                Ccw::new(direction as u8, data).chained(n + 1 < count),
            ];
        }

        let define_extent = Ccw::new(DEFINE_EXTENT, bytes_of(&self.extent));
        let Some(stamp) = stamp else {
            let last_before_transfers = &mut self.check[CHECKING_CCWS - 1];
            *last_before_transfers = define_extent.chained(count > 0);
            return last_before_transfers;
        };
        self.locate_label = Locate::new(Direction::Read, first, 1);
        self.locate_stamp = Locate::new(Direction::Read, 0, 1);
        self.pieces = [
            Piece::new(&self.unwanted[..stamp.offset.into()]),
            Piece::last(bytes_of(&self.locate_stamp.sector)),
        ];
        self.check = [
            define_extent.chained(true),
            Ccw::new(LOCATE, bytes_of(&self.locate_label)).chained(true),
            Ccw::scattering(Direction::Read as u8, &self.pieces, stamp.offset + 4).chained(true),
            Ccw::new(LOCATE, bytes_of(&self.locate_stamp)).chained(count > 0),
        ];
        self.check.as_ptr()
    }
}
