//! WTO (write to operator): how a job prints text.
//!
//! A job's text is printed only after a message id and the job's own name, with all
//! but printable ASCII escaped. So it cannot pass for a system message.

use crate::record::Destination;
use crate::rollback::Effect;
use crate::spool::{self, SYSTEM_MARK};
use crate::task::{Stop, UserTask};
use core::fmt::Arguments;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use logic::abend::Abend;
use supervisor::message::{self, Id};
use supervisor::recovery::Step;
use upper_logic::job::{MAX_OUTPUT_LINES, output_pieces};
use upper_logic::svc::{Area, MAX_TEXT};

/// A text is cut into pieces that each fit a message, and each is a step of an effect. They begin
/// with this, which leaves the first step for the caller.
const FIRST_PIECE: u64 = 2;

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
    write_as(task, task.begin_effect()?, text, destination)?;
    task.end_effect();
    Ok(())
}

/// The same, as a part of `effect`.
pub(crate) fn write_as(
    task: &UserTask,
    effect: Effect,
    text: Area,
    destination: Destination,
) -> Result<(), Stop> {
    let writing = &task.record.writing;
    writing.text.set(text);
    writing.destination.set(destination);
    writing.effect.store(effect.number, Release);
    let written = write_the_rest(task, effect);
    writing.effect.store(0, Release);
    written
}

/// For a task that has started again: writes the rest of a text, if some of it is out already.
pub(crate) fn finish_writing(task: &UserTask) -> Result<(), Stop> {
    let effect = task.effect(task.record.writing.effect.load(Acquire));
    let is_begun = effect.number != 0 && effect.step(FIRST_PIECE).is_done();
    if is_begun { write_the_rest(task, effect) } else { Ok(()) }
}

/// Writes each piece of the task's text that has not been written.
#[inline(never)] // so that its buffer is on the stack only while it is needed
fn write_the_rest(task: &UserTask, effect: Effect) -> Result<(), Stop> {
    let writing = &task.record.writing;
    let text = writing.text.get();
    let destination = writing.destination.get();
    let listing = spool::listing_of(task.job.id()).filter(|_| destination != Destination::Console);
    let mut buffer = [0; MAX_TEXT];
    let buffer = &mut buffer[..text.length];
    task.job.space().fetch(text.address, buffer)?;

    let ends_in_mid_line = destination == Destination::Stream && !buffer.ends_with(b"\n");
    let mut pieces = output_pieces(buffer).zip(FIRST_PIECE..).peekable();
    while let Some(((piece, ends_line), number)) = pieces.next() {
        let ends_line = ends_line && !(ends_in_mid_line && pieces.peek().is_none());
        let step = effect.step(number);
        if step.is_done() {
            continue;
        }
        message::await_room();
        task.may_go_on()?;
        count_piece(task, piece.as_bytes().len(), ends_line)?;
        // The message's id, or the mark in a listing, tells whether the next piece is of the same line.
        let (id, mark) = if ends_line { (Id::JobLine, '|') } else { (Id::JobLinePart, '+') };
        match listing {
            None => message::write_once(step, id, format_args!("{}: {piece}", task.job)),
            Some(listing) => {
                let had_room = listing.add(step, mark, &piece);
                if !had_room {
                    return Err(Stop::Limit(Abend::TOO_MUCH_OUTPUT));
                }
            }
        }
    }
    Ok(())
}

impl UserTask {
    /// Says some `lines` of its job, once, on the console and in the job's listing if it has one.
    pub fn note(&self, id: Id, lines: &[Arguments<'_>]) -> Result<(), Stop> {
        let effect = match self.begin_effect() {
            // A job that is ending is never rolled back, and so needs no checkpoint first.
            Err(Stop::ToldToEnd(_)) => self.effect(self.record.number_for_effect()),
            other => other?,
        };
        for (text, first_step) in lines.iter().zip((1..).step_by(2)) {
            self.tell(id, *text, effect.step(first_step), effect.step(first_step + 1));
        }
        self.end_effect();
        Ok(())
    }

    /// Writes one line about its job on the console, and then in its listing. Each of the two is a step.
    pub(crate) fn tell(
        &self,
        id: Id,
        text: Arguments<'_>,
        on_console: Step<'_>,
        in_listing: Step<'_>,
    ) {
        message::await_room();
        message::write_once(on_console, id, format_args!("{}: {text}", self.job));
        if let Some(listing) = spool::listing_of(self.job.id()) {
            listing.add(in_listing, SYSTEM_MARK, &text);
        }
    }
}
