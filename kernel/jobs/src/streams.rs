//! The standard streams of a Linux program: its input, its output and its errors.
//!
//! Where the machine has the [link](crate::link), each stream passes through a [buffer](crate::buffers). The job's
//! tasks are at one end of it, and the link's task is at the other. With no link, the console is the
//! other end: output is written there at once, and each line of input is an operator's reply.
//!
//! Only one task of a job may read at a time, and only one may write. The caller sees to that.

use crate::buffers::OUTPUT_PAGES;
use crate::host::{has_stream_link, host_note};
use crate::phase::When;
use crate::record::Destination;
use crate::rollback::earlier;
use crate::task::{Stop, UserTask};
use crate::{link, output, question};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use logic::tod::MICROSECOND;
use supervisor::{clock, dispatch};
use upper_logic::link::Stream;
use upper_logic::svc::{Area, Fault};
use zarch::dat::PAGE;

/// The reply that ends the input on the console, as the card `/*` does in MVS.
const END_OF_INPUT: &[u8] = b"/*";
/// How soon a task looks at a buffer again, if another is the one to be woken.
const NAP: u64 = 10_000 * MICROSECOND;

impl UserTask {
    /// Writes `text` to its job's output or errors. It is at most a page long.
    pub fn write(&self, stream: Stream, text: Area) -> Result<(), Stop> {
        if !has_stream_link() {
            return output::write(self, text, Destination::Stream);
        }
        let other = if stream == Stream::Output { Stream::Error } else { Stream::Output };
        self.await_room(other, OUTPUT_PAGES.len())?;
        self.await_room(stream, text.length)?;
        self.copy_to_buffer(stream, text)?;
        self.job.checkpoints.want(When::Soon);
        link::wake_if_due(self.job);
        Ok(())
    }

    /// Waits until the buffer of `stream` has room for `length` bytes.
    fn await_room(&self, stream: Stream, length: usize) -> Result<(), Stop> {
        let has_room = || self.job.streams.length(stream) + length <= OUTPUT_PAGES.len();
        if !has_room() {
            if self.job.streams.released(stream) < self.job.streams.length(stream) {
                self.checkpoint()?;
            }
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
        if !has_stream_link() {
            return Ok(true);
        }
        // Linux finds a file ready at once, so the time that its bytes take to come is not counted.
        let until = until.filter(|_| !host_note().is_input_ready);
        // Input is asked for only when none is left, so a program takes at most a piece more than it reads.
        let offset = streams.waiting(Stream::Input).end;
        if !streams.has_input() && streams.wanted.load(Acquire) <= offset {
            // What has been read is about to be overwritten. This also lets out any prompt.
            self.checkpoint()?;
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
            if has_stream_link() {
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

    /// For the first task, before its program starts: waits until the link has brought the job's folder.
    pub(crate) fn await_folder(&self) -> Result<(), Stop> {
        let folder = &self.job.files.folder;
        if !self.job.files.has_folder() {
            return Ok(());
        }
        folder.is_open.store(true, Release);
        link::hurry();
        while !dispatch::wait_until(Duration::from_millis(10), || !folder.is_loading()) {
            self.may_go_on()?;
        }
        Ok(())
    }

    /// For the first task, once the others have gone: waits until all the job's output and files
    /// have been sent. It can be cut short and called again.
    pub(crate) fn close_streams(&self) {
        let streams = &self.job.streams;
        if self.job.uses_link() {
            link::close(streams);
        } else {
            streams.reset();
        }
    }
}
