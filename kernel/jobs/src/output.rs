//! WTO (write to operator): how a job prints text.
//!
//! A job's text is printed only after a message id and the job's own name, with all
//! but printable ASCII escaped. So it cannot pass for a system message.

use crate::spool;
use crate::task::{Stop, UserTask};
use core::cell::Cell;
use core::sync::atomic::Ordering::{AcqRel, Release};
use logic::abend::Abend;
use supervisor::console::{self, Id};
use supervisor::recovery::Progress;
use upper_logic::job::{MAX_OUTPUT_LINES, output_pieces};
use upper_logic::svc::{Area, MAX_TEXT};

/// Where a text goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    /// Always the console, as for a question that the operator must see.
    Console,
    /// The job's listing if it is from the spool, and otherwise the console.
    Output,
    /// As `Output`, but the end of the text does not end a line, unless it is a newline.
    Stream,
}

/// The text that a task is writing. One that has been begun is finished, even if the task's CPU dies.
pub(crate) struct Writing {
    /// Where it is in the job's storage.
    text: Cell<Area>,
    destination: Cell<Destination>,
    /// A text is cut into pieces that each fit a message. Writing each piece is a step.
    pieces: Progress,
}

impl Writing {
    pub const fn new() -> Self {
        Self {
            text: Cell::new(Area { address: 0, length: 0 }),
            destination: Cell::new(Destination::Console),
            pieces: Progress::new(),
        }
    }

    /// Notes that no text is being written.
    pub fn forget(&self) {
        self.pieces.reset();
    }
}

/// Counts a line against the job's limit on output, and fails if it is one too many.
pub(crate) fn count_line(task: &UserTask) -> Result<(), Stop> {
    let lines_before = task.job.lines.fetch_add(1, AcqRel);
    if lines_before >= MAX_OUTPUT_LINES {
        return Err(Stop::Limit(Abend::TOO_MUCH_OUTPUT));
    }
    Ok(())
}

/// Counts a piece of `length` characters against that limit. A line counts once, in however many
/// pieces it comes. But so that a job cannot write for ever, a very long one counts as several.
fn count_piece(task: &UserTask, length: usize, ends_line: bool) -> Result<(), Stop> {
    let column = task.job.column.fetch_add(length as u32, AcqRel);
    if !ends_line && (column as usize) < MAX_TEXT {
        return Ok(());
    }
    task.job.column.store(0, Release);
    count_line(task)
}

/// Writes the text that is at `text` in the job's storage.
pub(crate) fn write(task: &UserTask, text: Area, destination: Destination) -> Result<(), Stop> {
    task.record.writing.text.set(text);
    task.record.writing.destination.set(destination);
    write_the_rest(task)
}

/// For a task that has started again: writes the rest of a text, if some of it is out already.
pub(crate) fn finish_writing(task: &UserTask) -> Result<(), Stop> {
    if task.record.writing.pieces.last() > 0 { write_the_rest(task) } else { Ok(()) }
}

/// Writes each piece of the task's text that has not been written.
#[inline(never)] // so that its buffer is on the stack only while it is needed
fn write_the_rest(task: &UserTask) -> Result<(), Stop> {
    let writing = &task.record.writing;
    let text = writing.text.get();
    let destination = writing.destination.get();
    let listing = spool::listing_of(task.job.id()).filter(|_| destination != Destination::Console);
    let mut buffer = [0; MAX_TEXT];
    let buffer = &mut buffer[..text.length];
    task.job.space().fetch(text.address, buffer)?;

    let ends_in_mid_line = destination == Destination::Stream && !buffer.ends_with(b"\n");
    let mut pieces = output_pieces(buffer).zip(1..).peekable();
    while let Some(((piece, ends_line), number)) = pieces.next() {
        let ends_line = ends_line && !(ends_in_mid_line && pieces.peek().is_none());
        let step = writing.pieces.step(number);
        if step.is_done() {
            continue;
        }
        console::await_room();
        task.may_go_on()?;
        count_piece(task, piece.as_bytes().len(), ends_line)?;
        // The message's id, or the mark in a listing, tells whether the next piece is of the same line.
        let (id, mark) = if ends_line { (Id::JobLine, '|') } else { (Id::JobLinePart, '+') };
        match listing {
            None => console::write_once(step, id, format_args!("{}: {piece}", task.job)),
            Some(listing) => {
                let had_room = listing.add(step, mark, &piece);
                if !had_room {
                    return Err(Stop::Limit(Abend::TOO_MUCH_OUTPUT));
                }
            }
        }
    }
    writing.forget();
    Ok(())
}
