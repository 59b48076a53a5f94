//! The standard streams of a Linux program: its input, its output and its errors.
//!
//! Where the machine has the [link](crate::link), each stream passes through a [`Buffer`]. The job's
//! tasks are at one end of it, and the link's task is at the other. With no link, the console is the
//! other end: output is written there at once, and each line of input is an operator's reply.
//!
//! Only one task of a job may read at a time, and only one may write. The caller sees to that.

use crate::output::{self, Destination};
use crate::task::{Stop, UserTask, earlier};
use crate::{host_note, link, question};
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use logic::dispatch::Waiter;
use logic::tod::MICROSECOND;
use paging::{AddressSpace, Permission, Unfit};
use supervisor::{clock, dispatch};
use upper_logic::job::PROGRAM_ADDRESSES;
use upper_logic::link::{MOST_BYTES, Stream};
use upper_logic::svc::{Area, Fault};
use zarch::dat::PAGE;

// No program lies at the lowest addresses of its space, so the kernel keeps things there. They are
// paged and counted like the job's other pages, but its program has no permission to them.
/// A page for the job's [`Personality`](crate::Personality) to use.
pub const PERSONALITY_PAGE: usize = PAGE;
const INPUT_PAGES: Range<usize> = 2 * PAGE..6 * PAGE;
/// Output and errors use these by turns, which keeps the two in order.
const OUTPUT_PAGES: Range<usize> = 6 * PAGE..14 * PAGE;
const _: () = assert!(INPUT_PAGES.end - INPUT_PAGES.start >= MOST_BYTES);
const _: () = assert!(OUTPUT_PAGES.end <= PROGRAM_ADDRESSES.start);

/// The reply that ends the input on the console, as the card `/*` does in MVS.
const END_OF_INPUT: &[u8] = b"/*";
/// How soon a task looks at a buffer again, if another is the one to be woken.
const NAP: u64 = 10_000 * MICROSECOND;

/// Bytes of one stream that are on their way. They lie in a ring of the job's pages.
///
/// Its two counts are offsets in the stream, which only rise. Each has one task that changes it, and
/// that does so only after it has copied the bytes. So there is no lock, and nothing to repair.
pub(crate) struct Buffer {
    put: AtomicU64,
    taken: AtomicU64,
    /// The job's task that waits for the other end.
    waiter: Waiter,
}

/// The streams of one job.
pub(crate) struct Streams {
    buffers: [Buffer; 3],
    /// One more than the offset from which the job last wanted input, or zero if it never has.
    pub wanted: AtomicU64,
    /// The same for the last request that the link has sent.
    pub requested: AtomicU64,
    pub has_input_ended: AtomicBool,
    /// The job's run is over, and the link has yet to tell the launcher.
    pub is_closing: AtomicBool,
}

/// The pages that hold the buffer of `stream`.
fn pages_of(stream: Stream) -> Range<usize> {
    match stream {
        Stream::Input if link::is_on() => INPUT_PAGES,
        // One page holds any reply.
        Stream::Input => INPUT_PAGES.start..INPUT_PAGES.start + PAGE,
        Stream::Output | Stream::Error => OUTPUT_PAGES,
    }
}

/// Gives a new job the pages for its buffers, and the [`PERSONALITY_PAGE`].
pub(crate) fn give_pages(space: AddressSpace) -> Result<(), Unfit> {
    let end = if link::is_on() { OUTPUT_PAGES.end } else { pages_of(Stream::Input).end };
    space.give(PERSONALITY_PAGE..end, Permission::None)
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
            Buffer { put: AtomicU64::new(0), taken: AtomicU64::new(0), waiter: Waiter::new() }
        }; _];
        Self {
            buffers,
            wanted: AtomicU64::new(0),
            requested: AtomicU64::new(0),
            has_input_ended: AtomicBool::new(false),
            is_closing: AtomicBool::new(false),
        }
    }

    /// Makes them those of a job that has yet to run. None of its tasks is using them.
    pub fn reset(&self) {
        self.wanted.store(0, Release);
        self.requested.store(0, Release);
        self.has_input_ended.store(false, Release);
        for buffer in &self.buffers {
            buffer.put.store(0, Release);
            buffer.taken.store(0, Release);
            buffer.waiter.clear();
        }
    }

    fn buffer(&self, stream: Stream) -> &Buffer {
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
        space.store_as_kernel(address, first)?;
        space.store_as_kernel(pages_of(stream).start, rest)?;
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
    fn has_input(&self) -> bool {
        self.has_input_ended.load(Acquire) || self.length(Stream::Input) > 0
    }
}

impl UserTask {
    /// Writes `text` to its job's output or errors. It is at most a page long.
    pub fn write(&self, stream: Stream, text: Area) -> Result<(), Stop> {
        if !link::is_on() {
            let written = output::write(self, text, Destination::Stream);
            self.record.writing.forget();
            return written;
        }
        let other = if stream == Stream::Output { Stream::Error } else { Stream::Output };
        self.await_room(other, OUTPUT_PAGES.len())?;
        self.await_room(stream, text.length)?;
        self.copy_to_buffer(stream, text)?;
        link::wake();
        Ok(())
    }

    /// Waits until the buffer of `stream` has room for `length` bytes.
    fn await_room(&self, stream: Stream, length: usize) -> Result<(), Stop> {
        let has_room = || self.job.streams.length(stream) + length <= OUTPUT_PAGES.len();
        if !has_room() {
            link::hurry();
            self.await_buffer(stream, None, &has_room)?;
        }
        Ok(())
    }

    #[inline(never)] // so that its buffer is on the stack only while it is needed
    fn copy_to_buffer(&self, stream: Stream, text: Area) -> Result<(), Fault> {
        let mut page = [0; PAGE];
        let bytes = &mut page[..text.length];
        self.space().fetch(text.address, bytes)?;
        self.job.streams.put(self.space(), stream, bytes)
    }

    /// Waits until its job has input or that has ended, but no longer than `until`. Tells whether a
    /// read can be made now. On the console one always can, as it asks the operator.
    pub fn await_input(&self, until: Option<u64>) -> Result<bool, Stop> {
        let streams = &self.job.streams;
        if !link::is_on() {
            return Ok(true);
        }
        // Linux finds a file ready at once, so the time that its bytes take to come is not counted.
        let until = until.filter(|_| !host_note().is_input_ready);
        // Input is asked for only when none is left, so a program takes at most a piece more than it reads.
        let offset = streams.waiting(Stream::Input).end;
        if !streams.has_input() {
            streams.wanted.fetch_max(offset + 1, AcqRel);
            link::hurry();
        }
        // Another thread may take what comes, and this one must not then sleep on.
        let has_come = || streams.has_input() || streams.waiting(Stream::Input).end != offset;
        self.await_buffer(Stream::Input, until, &has_come)
    }

    /// How many bytes of input its job can read with no wait.
    pub fn input_in_hand(&self) -> usize {
        self.job.streams.length(Stream::Input)
    }

    /// Reads input into `area`, which is at most a page long, and returns how many bytes. It waits
    /// only if there is none in hand, and returns zero at the end of the input.
    pub fn read(&self, area: Area) -> Result<usize, Stop> {
        while !self.job.streams.has_input() {
            if link::is_on() {
                self.await_input(None)?;
            } else {
                self.ask_for_a_line()?;
            }
        }
        Ok(self.copy_from_buffer(area)?)
    }

    #[inline(never)] // likewise
    fn copy_from_buffer(&self, area: Area) -> Result<usize, Fault> {
        let streams = &self.job.streams;
        let mut page = [0; PAGE];
        let bytes = &mut page[..area.length.min(self.input_in_hand())];
        streams.peek(self.space(), Stream::Input, bytes)?;
        self.space().store(area.address, bytes)?;
        let offset = streams.waiting(Stream::Input).start;
        streams.take_up_to(Stream::Input, offset + bytes.len() as u64);
        Ok(bytes.len())
    }

    /// Asks the operator for a line, and puts that in the buffer.
    fn ask_for_a_line(&self) -> Result<(), Stop> {
        let streams = &self.job.streams;
        let line = question::ask_for_input(self)?;
        if line.as_bytes() == END_OF_INPUT {
            streams.has_input_ended.store(true, Release);
            return Ok(());
        }
        streams.put(self.space(), Stream::Input, line.as_bytes())?;
        Ok(streams.put(self.space(), Stream::Input, b"\n")?)
    }

    /// Waits for the link to make `is_ready` true of the buffer of `stream`, but no longer than
    /// `until`. Tells whether it has.
    fn await_buffer(
        &self,
        stream: Stream,
        until: Option<u64>,
        is_ready: &dyn Fn() -> bool,
    ) -> Result<bool, Stop> {
        let waiter = &self.job.streams.buffer(stream).waiter;
        while !is_ready() {
            if until.is_some_and(|until| clock::monotonic() >= until) {
                return Ok(false);
            }
            // It says that it waits, and only then looks again. So no waking is lost.
            let is_waiter = waiter.set_if_empty(self.id()) || waiter.get() == Some(self.id());
            let nap = (!is_waiter).then(|| clock::monotonic() + NAP);
            if !is_ready() {
                self.wait(earlier(until, nap))?;
            }
        }
        Ok(true)
    }

    /// For the first task, once the others have gone: waits until all the job's output has been
    /// sent. It can be cut short and called again.
    pub(crate) fn close_streams(&self) {
        let streams = &self.job.streams;
        if link::is_on() && self.job.is_linux() {
            link::close(streams);
        } else {
            streams.reset();
        }
    }
}
