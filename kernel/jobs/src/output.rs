//! WTO: what jobs say to the operator.
//!
//! A job's text is printed only after an id and the job's own name, with all
//! but printable ASCII escaped. So it cannot pass for a system message.

use crate::spool;
use crate::task::{Stop, Task};
use core::cell::Cell;
use core::sync::atomic::Ordering::AcqRel;
use logic::abend::Abend;
use logic::job::{MAX_OUTPUT_LINES, output_pieces};
use logic::svc::{Area, MAX_TEXT};
use supervisor::console::{self, Id};
use supervisor::recovery::Progress;

/// Where a text goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    Console,
    /// The job's listing if it is from the spool, and otherwise the console.
    Output,
}

/// The text that a task is writing. One that has been begun is finished, even if the task's CPU dies.
pub(crate) struct Writing {
    text: Cell<(Area, Destination)>,
    /// A step for each of its messages.
    pieces: Progress,
}

impl Writing {
    pub const fn new() -> Self {
        let nothing = (Area { address: 0, length: 0 }, Destination::Console);
        Self { text: Cell::new(nothing), pieces: Progress::new() }
    }

    pub fn forget(&self) {
        self.pieces.reset();
    }
}

pub(crate) fn count_line(task: &Task) -> Result<(), Stop> {
    match task.job.lines.fetch_add(1, AcqRel) < MAX_OUTPUT_LINES {
        true => Ok(()),
        false => Err(Stop::Limit(Abend::TOO_MUCH_OUTPUT)),
    }
}

pub(crate) fn write(task: &Task, text: Area, destination: Destination) -> Result<(), Stop> {
    task.record.writing.text.set((text, destination));
    write_the_rest(task)
}

/// For a task that has started again.
pub(crate) fn finish_writing(task: &Task) -> Result<(), Stop> {
    if task.record.writing.pieces.last() > 0 { write_the_rest(task) } else { Ok(()) }
}

#[inline(never)] // so that its buffer is on the stack only while it is needed
fn write_the_rest(task: &Task) -> Result<(), Stop> {
    let writing = &task.record.writing;
    let (text, destination) = writing.text.get();
    let listing = spool::listing_of(task.job.id()).filter(|_| destination == Destination::Output);
    let mut buffer = [0; MAX_TEXT];
    let buffer = &mut buffer[..text.length];
    task.job.space().fetch(text.address, buffer)?;

    for (number, (piece, ends_line)) in (1..).zip(output_pieces(buffer)) {
        let step = writing.pieces.step(number);
        if step.is_done() {
            continue;
        }
        console::await_room();
        task.may_go_on()?;
        count_line(task)?;
        let (id, mark) = if ends_line { (Id::JobLine, '|') } else { (Id::JobLinePart, '+') };
        match listing {
            None => console::write_once(step, id, format_args!("{}: {piece}", task.job)),
            Some(listing) if listing.add(step, mark, &piece) => {}
            Some(_) => return Err(Stop::Limit(Abend::TOO_MUCH_OUTPUT)),
        }
    }
    writing.forget();
    Ok(())
}
