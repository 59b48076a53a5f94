//! The buffers of a Linux program's [streams](crate::streams).
//!
//! A rollback must find the input that the job has read since its checkpoint, and must not find that
//! any later output has gone. So input stays in its buffer until a checkpoint has passed it, and
//! output is held there until one has.

use crate::host::has_stream_link;
use crate::kept::{KeptBool, KeptU64, Way};
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use logic::dispatch::Waiter;
use paging::{AddressSpace, Permission, Unfit};
use supervisor::dispatch;
use upper_logic::job::PROGRAM_ADDRESSES;
use upper_logic::link::{MOST_BYTES, Stream};
use upper_logic::svc::Fault;
use zarch::dat::PAGE;

// No program lies at the lowest addresses of its space, so the kernel keeps things there. They are
// paged and counted like the job's other pages, but its program has no permission to them.
/// Pages for the job's [`Personality`](crate::Personality) to use.
pub const PERSONALITY_PAGES: Range<usize> = PAGE..3 * PAGE;
const INPUT_PAGES: Range<usize> = 3 * PAGE..7 * PAGE;
/// Output and errors use these by turns, which keeps the two in order.
pub(crate) const OUTPUT_PAGES: Range<usize> = 7 * PAGE..15 * PAGE;
const _: () = assert!(INPUT_PAGES.end - INPUT_PAGES.start >= MOST_BYTES);
const _: () = assert!(OUTPUT_PAGES.end <= PROGRAM_ADDRESSES.start);

/// Bytes of one stream that are on their way. They lie in a ring of the job's pages.
///
/// Its two counts are offsets in the stream, which only rise. Each has one task that changes it, and
/// that does so only after it has copied the bytes. So there is no lock, and nothing to repair.
pub(crate) struct Buffer {
    put: KeptU64,
    taken: KeptU64,
    /// The job's task that waits for the other end.
    pub waiter: Waiter,
}

/// The streams of one job.
pub(crate) struct Streams {
    buffers: [Buffer; 3],
    /// One more than the offset from which the job last wanted input, or zero if it never has.
    pub wanted: AtomicU64,
    /// The same for the last request that the link has sent.
    pub requested: AtomicU64,
    pub has_input_ended: KeptBool,
    /// The job has ended, and the link has yet to tell the launcher.
    pub is_closing: AtomicBool,
}

/// The pages that hold the buffer of `stream`.
fn pages_of(stream: Stream) -> Range<usize> {
    match stream {
        Stream::Input if has_stream_link() => INPUT_PAGES,
        // One page holds any reply.
        Stream::Input => INPUT_PAGES.start..INPUT_PAGES.start + PAGE,
        Stream::Output | Stream::Error => OUTPUT_PAGES,
    }
}

/// Gives a new job the pages for its buffers, and the [`PERSONALITY_PAGES`].
pub(crate) fn give_pages(space: AddressSpace) -> Result<(), Unfit> {
    let end = if has_stream_link() { OUTPUT_PAGES.end } else { pages_of(Stream::Input).end };
    space.give(PERSONALITY_PAGES.start..end, Permission::None)
}

/// Where the byte at `offset` of `stream` is kept, and how many more follow it before the ring ends.
fn place_of(stream: Stream, offset: u64) -> (usize, usize) {
    let pages = pages_of(stream);
    let address = pages.start + (offset as usize & (pages.len() - 1)); // its length is a power of two
    (address, pages.end - address)
}

impl Streams {
    pub const fn new() -> Self {
        let buffers = [const {
            Buffer { put: KeptU64::new(0), taken: KeptU64::new(0), waiter: Waiter::new() }
        }; _];
        Self {
            buffers,
            wanted: AtomicU64::new(0),
            requested: AtomicU64::new(0),
            has_input_ended: KeptBool::new(false),
            is_closing: AtomicBool::new(false),
        }
    }

    /// Makes them those of a job that has yet to run. None of its tasks is using them.
    pub fn reset(&self) {
        self.wanted.store(0, Release);
        self.requested.store(0, Release);
        self.has_input_ended.reset(false);
        for buffer in &self.buffers {
            buffer.put.reset(0);
            buffer.taken.reset(0);
            buffer.waiter.clear();
        }
    }

    /// Copies the job's own end of each stream to or from its checkpoint. To keep it lets out the output.
    pub fn carry(&self, way: Way) {
        let [input, output, errors] = &self.buffers;
        input.taken.carry(way);
        output.put.carry(way);
        errors.put.carry(way);
        // On the console, the job puts each reply in the buffer itself, and would do so again.
        if !has_stream_link() {
            input.put.carry(way);
            self.has_input_ended.carry(way);
        }
    }

    /// How many of the bytes in the buffer of an output `stream` a checkpoint has passed.
    pub fn released(&self, stream: Stream) -> usize {
        let buffer = self.buffer(stream);
        buffer.put.at_checkpoint().saturating_sub(buffer.taken.load(Acquire)) as usize
    }

    pub fn buffer(&self, stream: Stream) -> &Buffer {
        &self.buffers[stream as usize]
    }

    /// The offsets of the bytes that are in the buffer of `stream`.
    pub fn waiting(&self, stream: Stream) -> Range<u64> {
        let buffer = self.buffer(stream);
        buffer.taken.load(Acquire)..buffer.put.load(Acquire)
    }

    /// How many bytes there are in it.
    pub fn length(&self, stream: Stream) -> usize {
        let Range { start, end } = self.waiting(stream);
        end.saturating_sub(start) as usize
    }

    /// Adds `bytes` to it. There must be room for them.
    pub fn put(&self, space: AddressSpace, stream: Stream, bytes: &[u8]) -> Result<(), Fault> {
        let offset = self.waiting(stream).end;
        let (address, room) = place_of(stream, offset);
        let (first, rest) = bytes.split_at(bytes.len().min(room));
        space.store_aside(address, first)?;
        space.store_aside(pages_of(stream).start, rest)?;
        // A swap, so that the other end sees this before we look whether it is asleep.
        self.buffer(stream).put.swap(offset + bytes.len() as u64, AcqRel);
        Ok(())
    }

    /// Fills `bytes` with the first of those that are in it, and leaves them there.
    pub fn peek(&self, space: AddressSpace, stream: Stream, bytes: &mut [u8]) -> Result<(), Fault> {
        let (address, room) = place_of(stream, self.waiting(stream).start);
        let (first, rest) = bytes.split_at_mut(bytes.len().min(room));
        space.fetch_as_kernel(address, first)?;
        space.fetch_as_kernel(pages_of(stream).start, rest)
    }

    /// Drops from it all that comes before `offset`.
    pub fn take_up_to(&self, stream: Stream, offset: u64) {
        self.buffer(stream).taken.store(offset, Release);
    }

    /// Wakes the task that waits for the other end of `stream`, if one does.
    pub fn wake(&self, stream: Stream) {
        if let Some(task) = self.buffer(stream).waiter.take() {
            dispatch::notify(task);
        }
    }

    /// Whether a read would not have to wait.
    pub fn has_input(&self) -> bool {
        self.has_input_ended.load(Acquire) || self.length(Stream::Input) > 0
    }
}
