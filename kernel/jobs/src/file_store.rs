//! The pages that hold a Linux program's files: its [store](upper_logic::files).
//!
//! They are pages of the job's own, to which its program has no permission. So they are paged, counted
//! and rolled back like any others. The store takes addresses from the job's heap as it grows, in *chunks*.
//!
//! If the user has given the job a folder, the [link](crate::link) fills the store before the program
//! starts. When the job has ended, it sends back each megabyte that may have changed.

use crate::kept::{KeptBool, KeptU8, KeptU32, Way};
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use paging::{AddressSpace, Permission, Unfit};
use upper_logic::files::MOST_BYTES;
use upper_logic::link::FOLDER_PIECE;
use zarch::dat::PAGE;

const CHUNK: usize = 8 << 20;
/// A chunk's address is a multiple of this, and so fits in a byte.
const CHUNK_UNIT: usize = 2 << 20;
/// The store is promised storage for so many bytes at a time.
const STEP: usize = 16 * PAGE;
const MEGABYTE: u32 = 1 << 20;

/// Where one job's store is.
pub struct FileStore {
    /// How many bytes it has. A job that has not used a file has none.
    size: KeptU32,
    /// The address of each chunk, in units. Those beyond the count mean nothing.
    chunks: [AtomicU8; MOST_BYTES as usize / CHUNK],
    chunk_count: KeptU8,
    /// A bit for each megabyte that has been stored into. A rollback leaves them set, which is harmless.
    changed: [AtomicU64; (MOST_BYTES / MEGABYTE / u64::BITS) as usize],
    /// A call is working on it. If the job ends with this set, the store may be half changed.
    pub is_in_use: KeptBool,
    /// A call has had to leave it half changed, because a page could not be reached.
    pub is_damaged: KeptBool,
    pub(crate) folder: Transfer,
}

/// How far the link has got with the user's folder. All are offsets in the store.
pub(crate) struct Transfer {
    /// How long the store is that holds the folder. It is zero if the job has no folder.
    pub length: AtomicU32,
    /// The job is ready for the folder, and the launcher has yet to be told of its end.
    pub is_open: AtomicBool,
    /// One more than the offset that has last been asked for.
    pub requested: AtomicU32,
    pub loaded: AtomicU32,
    pub saved: AtomicU32,
}

impl Transfer {
    /// Whether the job waits for more of its folder.
    pub fn is_loading(&self) -> bool {
        self.is_open.load(Acquire) && self.loaded.load(Acquire) < self.length.load(Acquire)
    }

    /// Whether the launcher has been asked for a piece that has yet to come.
    pub fn awaits_piece(&self) -> bool {
        self.is_loading() && self.requested.load(Acquire) > self.loaded.load(Acquire)
    }
}

impl FileStore {
    pub(crate) const fn new() -> Self {
        Self {
            size: KeptU32::new(0),
            chunks: [const { AtomicU8::new(0) }; _],
            chunk_count: KeptU8::new(0),
            changed: [const { AtomicU64::new(0) }; _],
            is_in_use: KeptBool::new(false),
            is_damaged: KeptBool::new(false),
            folder: Transfer {
                length: AtomicU32::new(0),
                is_open: AtomicBool::new(false),
                requested: AtomicU32::new(0),
                loaded: AtomicU32::new(0),
                saved: AtomicU32::new(0),
            },
        }
    }

    /// Makes it that of a new job, with room for a folder of that `length` at the top of `heap`.
    /// Returns what is left of the heap. It can be cut short and called again.
    pub(crate) fn open(
        &self,
        space: AddressSpace,
        length: usize,
        heap: Range<usize>,
    ) -> Result<Range<usize>, Unfit> {
        let count = length.div_ceil(CHUNK);
        self.size.reset(length as u32);
        self.chunk_count.reset(count as u8);
        self.is_in_use.reset(false);
        self.is_damaged.reset(false);
        self.changed.iter().for_each(|bits| bits.store(0, Release));
        let Transfer { requested, loaded, saved, .. } = &self.folder;
        [requested, loaded, saved].iter().for_each(|offset| offset.store(0, Release));
        self.folder.length.store(length as u32, Release);
        if length == 0 {
            return Ok(heap);
        }

        let end = heap.end - heap.end % CHUNK_UNIT;
        let start =
            end.checked_sub(count * CHUNK).filter(|&it| it > heap.start).ok_or(Unfit::Full)?;
        for (chunk, address) in self.chunks.iter().zip((start..end).step_by(CHUNK)) {
            chunk.store((address / CHUNK_UNIT) as u8, Release);
        }
        let promised = start + length.next_multiple_of(STEP);
        space.give(start..promised, Permission::None)?;
        space.reserve_addresses(promised..end)?;
        Ok(heap.start..start)
    }

    pub(crate) fn carry(&self, way: Way) {
        self.size.carry(way);
        self.chunk_count.carry(way);
        self.is_in_use.carry(way);
        self.is_damaged.carry(way);
    }

    /// Whether no call has left it half changed.
    pub(crate) fn is_whole(&self) -> bool {
        !self.is_in_use.load(Acquire) && !self.is_damaged.load(Acquire)
    }

    /// How many bytes it has.
    pub fn size(&self) -> u32 {
        self.size.load(Acquire)
    }

    /// Whether the user has given the job a folder.
    pub fn has_folder(&self) -> bool {
        self.folder.length.load(Acquire) > 0
    }

    fn chunk(&self, number: usize) -> Range<usize> {
        let start = usize::from(self.chunks[number].load(Acquire)) * CHUNK_UNIT;
        start..start + CHUNK
    }

    /// Where the store's byte at `offset` is in the job's space, if the store is that long.
    #[inline]
    pub fn address_of(&self, offset: u32) -> Option<usize> {
        let place = offset as usize;
        (offset < self.size()).then(|| self.chunk(place / CHUNK).start + place % CHUNK)
    }

    /// Whether any of these addresses are the store's.
    pub fn overlaps(&self, addresses: &Range<usize>) -> bool {
        let mut chunks =
            (0..self.chunk_count.load(Acquire)).map(|number| self.chunk(number.into()));
        chunks.any(|chunk| chunk.start < addresses.end && addresses.start < chunk.end)
    }

    /// Notes that the byte at `offset` is being changed. Only one task at a time works on the store.
    #[inline]
    pub fn note_change(&self, offset: u32) {
        let (bits, bit) = self.bit_for(offset);
        bits.store(bits.load(Acquire) | bit, Release);
    }

    fn bit_for(&self, offset: u32) -> (&AtomicU64, u64) {
        let megabyte = offset / MEGABYTE;
        (&self.changed[(megabyte / u64::BITS) as usize], 1 << (megabyte % u64::BITS))
    }

    /// The offsets of the next piece that has to go back to the launcher, if there is one.
    pub(crate) fn next_change(&self) -> Option<Range<u32>> {
        let mut offset = self.folder.saved.load(Acquire);
        while offset < self.size() {
            let (bits, bit) = self.bit_for(offset);
            if bits.load(Acquire) & bit != 0 {
                return Some(offset..self.size().min(offset + FOLDER_PIECE as u32));
            }
            offset = (offset + 1).next_multiple_of(MEGABYTE);
        }
        None
    }

    /// Adds a page of zeros to the store, and gives its offset.
    pub fn grow(&self, space: AddressSpace) -> Result<u32, Unfit> {
        let offset = self.size();
        if offset == MOST_BYTES {
            return Err(Unfit::Full);
        }
        if (offset as usize).is_multiple_of(STEP) {
            self.promise_more(space, offset as usize)?;
        }
        self.size.fetch_add(PAGE as u32, AcqRel);
        Ok(offset)
    }

    fn promise_more(&self, space: AddressSpace, offset: usize) -> Result<(), Unfit> {
        let map = space.map();
        let number = offset / CHUNK;
        if number == self.chunk_count.load(Acquire).into() {
            let start = map.find_room(CHUNK + CHUNK_UNIT)?.next_multiple_of(CHUNK_UNIT);
            map.give(start..start + CHUNK, Permission::None)?;
            self.chunks[number].store((start / CHUNK_UNIT) as u8, Release);
            self.chunk_count.fetch_add(1, AcqRel);
        }
        // A reserved page is promised storage once the program may read it. It is still only zeros then.
        let start = self.chunk(number).start + offset % CHUNK;
        let promised = space.permit(start..start + STEP, Permission::Read);
        space.permit(start..start + STEP, Permission::None)?;
        promised
    }
}
