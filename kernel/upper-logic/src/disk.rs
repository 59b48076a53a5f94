//! The format of a disk *volume*: the medium, as against the drive that it is on.
//!
//! The first sector has the label, which never changes. Jobs' blocks start at [`FIRST_SECTOR`],
//! because Hercules caches sectors 120 at a time, and reading the label must not bring any of them
//! into a cache.

use core::fmt;
use core::ops::Range;
use logic::name::Name;

/// The size in bytes of a sector, by which the device counts.
pub const SECTOR: usize = 512;
/// The size in bytes of a block, which is what a job reads or writes at once.
pub const BLOCK: usize = 4096;
/// The sector at which block 0 begins.
pub const FIRST_SECTOR: u32 = 120;
/// The most blocks that a volume can have.
pub const MOST_BLOCKS: u32 = 1 << 16;
/// How many drives a machine can have.
pub const DRIVES: usize = 4;

const MAGIC: &[u8; 11] = b"VS2MP DISK ";
const VERSION: u8 = b'1';

// Where the label has its fields. They follow the magic bytes and the version, and are big-endian.
const NAME: Range<usize> = 12..20;
const ID: Range<usize> = 20..28;
const BLOCKS: Range<usize> = 28..32;
const SUM: Range<usize> = 32..Label::BYTES;

/// What a volume says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// What the operator knows the volume by.
    pub name: Name,
    /// A number that tells this volume from others of the same name. It is not zero.
    pub id: u64,
    /// How many blocks it has for jobs.
    pub blocks: u32,
}

/// Why a disk is not used. Its `Display` is the reason for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    /// It does not begin as our volumes do, so it may hold someone else's data.
    Foreign,
    /// Its label is of another version of the format.
    Newer,
    /// Its label's checksum is wrong, or a field is impossible.
    Damaged,
    /// It has too few sectors for the blocks that its label claims.
    Short,
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Foreign => "it is not a vs2mp disk volume",
            Self::Newer => "its format is not one that this version knows",
            Self::Damaged => "its label is damaged",
            Self::Short => "it is shorter than its label says",
        })
    }
}

/// The device number by which a drive is reached on its first (0) or second (1) path.
pub const fn device_number(drive: usize, path: usize) -> u16 {
    (0x130 + 0x100 * path + drive) as u16
}

/// The sector at which `block` begins.
pub const fn first_sector_of(block: u32) -> u32 {
    FIRST_SECTOR + block * (BLOCK / SECTOR) as u32
}

/// A checksum of `bytes`: the hash function FNV-1a.
pub fn checksum(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0x811C_9DC5, |sum, &byte| (sum ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

impl Label {
    /// The size of a label on the disk.
    pub const BYTES: usize = 36;
    /// Where the label has its checksum.
    pub const SUM_AT: u16 = SUM.start as u16;

    /// The checksum that the label has on the disk.
    pub fn sum(self) -> u32 {
        checksum(&self.to_bytes()[..Self::SUM_AT.into()])
    }

    /// The label as it is on the disk.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        // The one byte that is not overwritten is the version's.
        let mut bytes = [VERSION; _];
        bytes[..MAGIC.len()].copy_from_slice(MAGIC);
        bytes[NAME].copy_from_slice(&self.name.to_bits().to_be_bytes());
        bytes[ID].copy_from_slice(&self.id.to_be_bytes());
        bytes[BLOCKS].copy_from_slice(&self.blocks.to_be_bytes());
        let sum = checksum(&bytes[..SUM.start]);
        bytes[SUM].copy_from_slice(&sum.to_be_bytes());
        bytes
    }

    /// Reads and checks the label in `start`, the first bytes of a disk that has so many `sectors`.
    pub fn parse(start: &[u8], sectors: u64) -> Result<Self, Unusable> {
        let version = start.strip_prefix(MAGIC).ok_or(Unusable::Foreign)?.first();
        let bytes = start.get(..Self::BYTES).ok_or(Unusable::Damaged)?;
        let number = |field: Range<usize>| {
            bytes[field].iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
        };
        if version != Some(&VERSION) {
            return Err(Unusable::Newer);
        }
        let name = Name::parse(Name::from_bits(number(NAME)).as_str()).ok_or(Unusable::Damaged)?;
        let label = Self { name, id: number(ID), blocks: number(BLOCKS) as u32 };
        // Writing the label out again tests its checksum too.
        if label.to_bytes() != bytes || label.id == 0 || label.blocks > MOST_BLOCKS {
            Err(Unusable::Damaged)
        } else if sectors < first_sector_of(label.blocks).into() {
            Err(Unusable::Short)
        } else {
            Ok(label)
        }
    }
}
