//! Pipes, between the threads of one job. A pipe is a file with no name, which is used as a ring.

use super::contents::{copy_in, copy_out};
use super::opening::{CLOSE_ON_EXEC, NONBLOCKING, Opening, READ_ONLY, WRITE_ONLY};
use super::{Files, announce, touch, with_files};
use crate::errno::{Answer, EAGAIN, EINVAL, EPIPE, Failure};
use crate::parts::Parts;
use crate::poll::{BROKEN, HUNG_UP, READABLE, WRITABLE};
use crate::{descriptors, user};
use jobs::{Memo, UserTask};
use upper_logic::files::{Field, Kind, Record};
use upper_logic::svc::Area;

/// How many bytes a pipe holds, as on Linux.
const CAPACITY: u32 = 64 << 10;
/// A write of no more than this is never mixed with another's.
const WHOLE: u32 = 4096;

// The words of a pipe's record. Its size is the number of bytes that are in it.
const START: Field = Field::SERIAL;
const IS_READER_GONE: Field = Field::SPARE[2];
const IS_WRITER_GONE: Field = Field::SPARE[3];

/// Makes a pipe, and stores the descriptors of its two ends at `result`.
pub fn pipe(task: &UserTask, result: u64, flags: u64) -> Answer {
    let flags = flags as u32;
    if flags & !(CLOSE_ON_EXEC | NONBLOCKING) != 0 {
        return Err(EINVAL);
    }
    with_files(task, &mut |files| {
        let reader = descriptors::first_free(task, 0)?;
        let writer = descriptors::first_free(task, reader + 1)?;
        user::store(task.space(), result, [reader << 32 | writer])?;
        let pipe = files.provide_store()?.new_record(Kind::Pipe, 0o600)?;
        touch(pipe);
        Opening::create(files, pipe, flags | READ_ONLY, reader)?;
        if let Err(error) = Opening::create(files, pipe, flags | WRITE_ONLY, writer) {
            descriptors::clear(files, reader)?;
            return Err(error);
        }
        Ok(0)
    })
}

pub(super) fn close_end(files: &Files, end: Opening) {
    end.file().set(if end.may_read() { IS_READER_GONE } else { IS_WRITER_GONE }, 1);
    announce(files.task);
}

/// What a call gives that cannot go on yet.
fn would_wait(end: Opening) -> Failure {
    if end.flags() & NONBLOCKING != 0 { EAGAIN } else { Failure::MustWait }
}

/// Moves as much of `area` as is `available`, to or from the ring at `offset`, by `copy`.
fn round_the_ring(
    offset: u32,
    available: u32,
    area: Area,
    copy: &dyn Fn(u32, Area) -> Result<usize, Failure>,
) -> Result<usize, Failure> {
    let length = area.length.min(available as usize);
    let mut done = 0;
    while done < length {
        let place = (offset + done as u32) % CAPACITY;
        let piece = (length - done).min((CAPACITY - place) as usize);
        match copy(place, Area { address: area.address + done, length: piece }) {
            Err(Failure::Error(_)) if done > 0 => break,
            moved => done += moved?,
        }
    }
    Ok(done)
}

pub(super) fn read(files: &Files, end: Opening, parts: Parts) -> Answer {
    let pipe = end.file();
    let is_empty = pipe.get(Field::SIZE) == 0;
    if is_empty && pipe.get(IS_WRITER_GONE) == 0 && parts.length(files.task)? > 0 {
        return Err(would_wait(end));
    }
    announce(files.task);
    parts.move_bytes(files.task, &mut |area, _| {
        let start = pipe.get(START);
        let copy = |place, area| copy_out(files, pipe, place, area);
        let count = round_the_ring(start, pipe.get(Field::SIZE), area, &copy)?;
        pipe.set(START, (start + count as u32) % CAPACITY);
        pipe.add(Field::SIZE, -(count as i32));
        Ok(count)
    })
}

fn room_in(pipe: Record) -> u32 {
    CAPACITY - pipe.get(Field::SIZE)
}

/// Writes what there is room for. A call that is made again goes on from there.
pub(super) fn write(files: &Files, end: Opening, parts: Parts) -> Answer {
    let task = files.task;
    let pipe = end.file();
    let length = parts.length(task)?;
    if length == 0 {
        return Ok(0);
    }
    if pipe.get(IS_READER_GONE) != 0 {
        return task.recall(Memo::Count).ok_or(EPIPE);
    }
    let least = if length <= WHOLE.into() { length as u32 } else { 1 };
    if room_in(pipe) < least {
        return Err(would_wait(end));
    }
    announce(task);
    let count = parts.move_bytes(task, &mut |area, _| {
        let copy = |place, area| copy_in(files, pipe, place, area);
        let offset = pipe.get(START) + pipe.get(Field::SIZE);
        let count = round_the_ring(offset, room_in(pipe), area, &copy)?;
        pipe.add(Field::SIZE, count as i32);
        Ok(count)
    })?;
    let is_held_up = count < length && room_in(pipe) == 0;
    if is_held_up && end.flags() & NONBLOCKING == 0 { Err(Failure::MustWait) } else { Ok(count) }
}

/// What `poll` finds at one `end` of a pipe.
pub fn events(end: Opening) -> u16 {
    let pipe = end.file();
    let given = |condition: bool, events: u16| if condition { events } else { 0 };
    if end.may_read() {
        given(pipe.get(Field::SIZE) > 0, READABLE) | given(pipe.get(IS_WRITER_GONE) != 0, HUNG_UP)
    } else {
        given(room_in(pipe) >= WHOLE, WRITABLE) | given(pipe.get(IS_READER_GONE) != 0, BROKEN)
    }
}
