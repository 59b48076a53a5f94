//! The system queue area (SQA): the kernel's heap, under the SALLOC lock.
//!
//! The allocator's free list cannot be trusted after a CPU dies in it. So a
//! table of the blocks in use is the truth, and the list is rebuilt from that.

use crate::lock::{Level, SpinLock};
use crate::recovery::{self, Verdict};
use crate::storage;
use core::alloc::Layout;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering};
use linked_list_allocator::Heap;
use logic::name::Name;
use zarch::dat::PAGE;

const SQA_BYTES: usize = 128 << 10;
/// The SQA of the core, in a machine that is too small for the whole kernel.
const SMALL_SQA_BYTES: usize = 32 << 10;

/// The least that the allocator can keep on its list.
const GRAIN: usize = 16;
const MAX_BLOCKS: usize = 128;

struct Sqa {
    arena: Range<usize>,
    blocks: [Block; MAX_BLOCKS],
    heap: Heap,
}

/// An entry in the table of blocks in use.
struct Block {
    /// Zero, or the tag of the call that is using it. Stored last.
    owner: AtomicUsize,
    range: Range<usize>,
}

static SALLOC: SpinLock<Sqa> = SpinLock::repaired_by(
    Level::Salloc,
    Sqa {
        arena: 0..0,
        blocks: [const { Block { owner: AtomicUsize::new(0), range: 0..0 } }; _],
        heap: Heap::empty(),
    },
    Sqa::rebuild,
);

/// The SQA has no block that large, or too many are in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoStorage;

/// How full the SQA is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// How many blocks are in use.
    pub blocks: usize,
    /// How many bytes are.
    pub used: usize,
    /// How many bytes it has in all.
    pub size: usize,
}

/// Gives the SQA its storage. For IPL.
pub(crate) fn open() {
    let is_small = storage::installed() < storage::LEAST_BYTES;
    let bytes = if is_small { SMALL_SQA_BYTES } else { SQA_BYTES };
    let arena = storage::reserve(bytes / PAGE, || [0u8; PAGE]).as_flattened_mut();
    let mut sqa = SALLOC.obtain();
    sqa.arena = arena.as_mut_ptr() as usize..arena.as_mut_ptr() as usize + arena.len();
    sqa.rebuild();
}

/// GETMAIN and FREEMAIN, VS2's malloc and free: lends `body` a zeroed block, and takes it back
/// however `body` ends.
pub fn with_block<T>(size: usize, body: impl FnOnce(&mut [u8]) -> T) -> Result<T, NoStorage> {
    // The CPU may die after the block is allocated and before its address is returned. So the
    // recovery routine finds it by a tag that is known beforehand: an address on this call's stack.
    let place = 0u8;
    let tag = ptr::from_ref(&place).addr();
    let lend = || {
        let block = SALLOC.obtain().allocate(tag, size)?;
        // SAFETY: the block is this call's until it is freed, and at least that large.
        let bytes = unsafe {
            block.write_bytes(0, size);
            NonNull::slice_from_raw_parts(block, size).as_mut()
        };
        let result = body(bytes);
        SALLOC.obtain().free(tag);
        Ok(result)
    };
    let take_back = |_: &mut _| {
        SALLOC.obtain().free(tag);
        Verdict::Percolate
    };
    recovery::protect(const { Name::new("GETMAIN") }, lend, take_back).unwrap_or(Err(NoStorage))
}

/// How full the SQA is now.
pub fn usage() -> Usage {
    SALLOC.obtain().usage()
}

/// Compares the allocator's count with the table, and the blocks with each other.
pub(crate) fn verify() -> Result<(), &'static str> {
    let sqa = SALLOC.obtain();
    let overlaps =
        |a: &Range<usize>| sqa.in_use().filter(|b| a.start < b.end && b.start < a.end).count();
    if sqa.in_use().any(|block| overlaps(&block) != 1) {
        Err("two blocks of the SQA overlap")
    } else if sqa.usage().used != sqa.heap.used() {
        Err("the SQA's free list and its table of blocks disagree")
    } else {
        Ok(())
    }
}

impl Sqa {
    fn allocate(&mut self, tag: usize, size: usize) -> Result<NonNull<u8>, NoStorage> {
        let size = size.max(1).checked_next_multiple_of(GRAIN).ok_or(NoStorage)?;
        let layout = Layout::from_size_align(size, GRAIN).map_err(|_| NoStorage)?;
        let block = self.blocks.iter_mut().find(|block| block.owner() == 0).ok_or(NoStorage)?;
        let start = self.heap.allocate_first_fit(layout).map_err(|()| NoStorage)?;
        block.range = start.addr().get()..start.addr().get() + size;
        block.owner.store(tag, Ordering::Release);
        Ok(start)
    }

    fn free(&mut self, tag: usize) {
        if let Some(block) = self.blocks.iter().find(|block| block.owner() == tag) {
            block.owner.store(0, Ordering::Release);
            self.give_back(block.range.clone());
        }
    }

    fn give_back(&mut self, range: Range<usize>) {
        if let Some(start) = NonNull::new(range.start as *mut u8).filter(|_| !range.is_empty()) {
            // SAFETY: the allocator counts the range as in use, and nobody is using it.
            unsafe {
                self.heap.deallocate(start, Layout::from_size_align_unchecked(range.len(), GRAIN))
            };
        }
    }

    /// SALLOC's repair routine. It makes a heap that is all in use, and then frees the gaps between
    /// the table's blocks.
    fn rebuild(&mut self) {
        // A new heap writes its one list element at the start of the arena, so
        // the first grain is never given out.
        let Range { start, end } = self.arena;
        // SAFETY: the arena is the SQA's, and only that first grain is written.
        self.heap = unsafe { Heap::new(start as *mut u8, end - start) };
        let all = Layout::from_size_align(end - start, GRAIN).expect("the arena is small");
        self.heap.allocate_first_fit(all).expect("a new heap is empty");
        let mut gap = start + GRAIN;
        while let Some(block) =
            self.in_use().filter(|block| block.start >= gap).min_by_key(|block| block.start)
        {
            self.give_back(gap..block.start);
            gap = block.end;
        }
        self.give_back(gap..end);
    }

    fn in_use(&self) -> impl Iterator<Item = Range<usize>> {
        self.blocks.iter().filter(|block| block.owner() != 0).map(|block| block.range.clone())
    }

    fn usage(&self) -> Usage {
        let used = GRAIN + self.in_use().map(|block| block.len()).sum::<usize>();
        Usage { blocks: self.in_use().count(), used, size: self.arena.len() }
    }
}

impl Block {
    fn owner(&self) -> usize {
        self.owner.load(Ordering::Acquire)
    }
}
