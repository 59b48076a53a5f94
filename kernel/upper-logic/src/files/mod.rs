//! The *store*: a small file system, which lies in one array of blocks.
//!
//! The kernel keeps a job's store in that job's own pages, so the files are paged and rolled back
//! with the rest of it. The launcher uses this same code to make a store from the user's folder, and
//! to read the one that comes back. Both ends are of one build, so the format has no version.
//!
//! | Part | Holds | In |
//! |---|---|---|
//! | Block 0 | A few words about the whole, and the records that every store has | This file |
//! | Blocks 1 to 4 | A hash table, which finds a file by its folder and its name | `names` |
//! | Other blocks | The bytes of files, and the index blocks that list those | `contents` |
//! | | Records, each for a file, a folder, a pipe or one opening of those | `record` |
//!
//! An address here counts bytes from the start of the store. Zero stands for none.

mod contents;
mod names;
mod record;

pub use record::{Field, Kind, Record, Time};

/// How many bytes a block has.
pub const BLOCK: u32 = 4096;
/// The most bytes that a store can have, and so also a file.
pub const MOST_BYTES: u32 = 256 << 20;
/// The most files and folders that can be made in it.
pub const MOST_NAMES: u32 = 50_000;
/// The most bytes in the name of one.
pub const LONGEST_NAME: usize = 255;
/// The most bytes in a path, with the zero that ends it.
pub const LONGEST_PATH: usize = 4096;
/// How many blocks a new store has.
pub const FIRST_BLOCKS: u32 = 5;

/// A block of zeros, which is as long as a page.
pub static ZEROS: [u8; BLOCK as usize] = [0; _];

// The words at the start of block 0.
/// The first *trunk*: a free block that lists other free blocks.
const FREE_BLOCKS: u32 = 0;
const FREE_RECORDS: u32 = 4;
const LAST_SERIAL: u32 = 8;
const NAME_COUNT: u32 = 12;
const CURRENT_FOLDER: u32 = 16;

// A trunk has the next trunk, a count, and then that many blocks.
const TRUNK_COUNT: u32 = 4;
const TRUNK_LIST: u32 = 8;
const TRUNK_ROOM: u32 = (BLOCK - TRUNK_LIST) / 4;

/// The store has no room for another block, or another name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// Where a store's bytes are. No fetch or store crosses the end of a block.
pub trait Blocks {
    /// Fills `bytes` from that `address`. What cannot be had is zeros.
    fn fetch(&self, address: u32, bytes: &mut [u8]);
    /// Puts `bytes` at that `address`.
    fn store(&self, address: u32, bytes: &[u8]);
    /// The word at `address`, which is a multiple of 4.
    fn word(&self, address: u32) -> u32 {
        let mut bytes = [0; 4];
        self.fetch(address, &mut bytes);
        u32::from_be_bytes(bytes)
    }
    /// Changes such a word.
    fn set_word(&self, address: u32, value: u32) {
        self.store(address, &value.to_be_bytes());
    }
    /// Adds a block of zeros at the end, and gives its address.
    fn grow(&self) -> Result<u32, Full>;
}

/// The devices in `/dev`. A device's record has its place in [`Device::ALL`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Device {
    /// Takes all, and gives nothing.
    Null,
    /// Gives zeros.
    Zero,
    /// The same, but has no room for what is written.
    Full,
    /// Gives random bytes.
    Random,
    /// To open it is to duplicate this descriptor.
    Descriptor(u8),
    /// The name of a thread. It is not in `/dev`, and its record has a place beyond all those that are.
    ThreadName,
}

impl Device {
    /// Each device, with its name.
    pub const ALL: [(Self, &str); 8] = [
        (Self::Null, "null"),
        (Self::Zero, "zero"),
        (Self::Full, "full"),
        (Self::Random, "random"),
        (Self::Random, "urandom"),
        (Self::Descriptor(0), "stdin"),
        (Self::Descriptor(1), "stdout"),
        (Self::Descriptor(2), "stderr"),
    ];
}

/// A store. Its user sees that only one thread works on it at a time.
#[derive(Clone, Copy)]
pub struct Store<'a>(pub &'a dyn Blocks);

impl<'a> Store<'a> {
    /// Fills in a new store, whose [`FIRST_BLOCKS`] are zeros. It has `/dev`, `/tmp` and `/work`.
    /// The last is the current folder, and stands for the user's if the job `has_folder`.
    pub fn format(self, has_folder: bool) {
        let fixed = |number: u32, kind: Kind, permissions: u32| {
            let record = self.fixed_record(number);
            record.set(Field::MODE, kind as u32 | permissions);
            record
        };
        let closed = 0o755 | Record::READ_ONLY;
        let root = fixed(0, Kind::Folder, closed);
        root.set(Field::PARENT, root.address);
        fixed(1, Kind::Folder, if has_folder { 0o755 } else { closed }).put_in(root, b"work");
        fixed(2, Kind::Folder, 0o1777).put_in(root, b"tmp");
        let devices = fixed(3, Kind::Folder, closed);
        devices.put_in(root, b"dev");
        for (index, (_, name)) in (0..).zip(Device::ALL) {
            let device = fixed(4 + index, Kind::Device, 0o666);
            device.set(Field::CONTENTS, index);
            device.put_in(devices, name.as_bytes());
        }
        self.set_word(NAME_COUNT, 0);
        self.work().hold();
        self.set_word(CURRENT_FOLDER, self.work().address);
    }

    /// One of the twelve records that follow the words of block 0.
    fn fixed_record(self, number: u32) -> Record<'a> {
        self.record(record::NAME + number * record::BYTES)
    }

    /// How many more blocks and names the limits allow, if the store has `bytes`. Blocks that have been freed are not counted.
    pub fn room_left(self, bytes: u32) -> (u32, u32) {
        ((MOST_BYTES - bytes) / BLOCK, MOST_NAMES - self.word(NAME_COUNT))
    }

    /// The folder `/`.
    pub fn root(self) -> Record<'a> {
        self.fixed_record(0)
    }

    /// The folder `/work`.
    pub fn work(self) -> Record<'a> {
        self.fixed_record(1)
    }

    /// The folder from which a relative path starts.
    pub fn current_folder(self) -> Record<'a> {
        self.record(self.word(CURRENT_FOLDER))
    }

    /// Makes `folder` the current one.
    pub fn change_folder(self, folder: Record) {
        folder.hold();
        self.current_folder().let_go();
        self.set_word(CURRENT_FOLDER, folder.address);
    }

    /// About how many bytes of a store it takes to hold a file of that `size`.
    pub fn room_for(size: u64) -> u64 {
        let blocks = size.div_ceil(BLOCK.into());
        let index_blocks =
            if blocks > 1 { blocks.div_ceil(1024) + u64::from(blocks > 1024) } else { 0 };
        let record = BLOCK.div_ceil(BLOCK / record::BYTES);
        (blocks + index_blocks) * u64::from(BLOCK) + u64::from(record)
    }

    fn word(self, address: u32) -> u32 {
        self.0.word(address)
    }

    fn set_word(self, address: u32, value: u32) {
        self.0.set_word(address, value);
    }

    /// Adds `change` to a word, and gives the sum.
    #[inline(never)] // it is used all over, and the kernel must be small
    fn add(self, address: u32, change: i32) -> u32 {
        let sum = self.word(address).wrapping_add_signed(change);
        self.set_word(address, sum);
        sum
    }

    /// Gives a block of zeros: one that has been freed, or else a new one.
    fn take_block(self) -> Result<u32, Full> {
        let trunk = self.word(FREE_BLOCKS);
        if trunk == 0 {
            return self.0.grow();
        }
        let block = if self.word(trunk + TRUNK_COUNT) > 0 {
            self.word(trunk + TRUNK_LIST + 4 * self.add(trunk + TRUNK_COUNT, -1))
        } else {
            self.set_word(FREE_BLOCKS, self.word(trunk));
            trunk
        };
        self.clear(block, BLOCK);
        Ok(block)
    }

    /// Frees a block. Few are touched for that, so removing a large file does not page it in.
    fn free_block(self, block: u32) {
        let trunk = self.word(FREE_BLOCKS);
        if trunk != 0 && self.word(trunk + TRUNK_COUNT) < TRUNK_ROOM {
            let place = self.add(trunk + TRUNK_COUNT, 1) - 1;
            self.set_word(trunk + TRUNK_LIST + 4 * place, block);
        } else {
            self.set_word(block, trunk);
            self.set_word(block + TRUNK_COUNT, 0);
            self.set_word(FREE_BLOCKS, block);
        }
    }

    /// Makes zeros of `length` bytes in one block.
    fn clear(self, address: u32, length: u32) {
        self.0.store(address, &ZEROS[..length as usize]);
    }
}
