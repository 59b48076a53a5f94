//! Reading and writing files and devices.
//!
//! A thread keeps its turn for the whole of a call, so no other sees a write half done. Checkpoints
//! are still taken between its pages.

use super::opening::{APPEND, Opening, device};
use super::{Files, pipe, thread_name, touch};
use crate::errno::{Answer, EACCES, EBADF, EFBIG, EINVAL, EISDIR, ENODEV, ENOSPC, ESPIPE, Failure};
use crate::parts::Parts;
use crate::random;
use core::ops::Range;
use jobs::Memo;
use paging::ZEROS;
use upper_logic::files::{Device, Field, Kind, MOST_BYTES, Record};
use upper_logic::svc::Area;
use zarch::dat::PAGE;

/// Reads into `parts`, from that `offset` or else from the opening's own position.
pub fn read(files: &Files, opening: Opening, parts: Parts, offset: Option<u64>) -> Answer {
    let task = files.task;
    check(opening, offset, opening.may_read())?;
    let file = opening.file();
    match file.kind() {
        Kind::File => {}
        Kind::Pipe => return pipe::read(files, opening, parts),
        _ if device(file) == Some(Device::ThreadName) => {
            return thread_name::read(files, opening, parts);
        }
        Kind::Device => return read_device(files, file, parts),
        _ => return Err(EISDIR),
    }
    let start = offset.unwrap_or_else(|| opening.position());
    let left = u64::from(file.get(Field::SIZE)).saturating_sub(start);
    let count = parts.move_bytes(task, &mut |Area { address, length }, done| {
        files.pause()?;
        let length = length.min((left - done) as usize);
        copy_out(files, file, (start + done) as u32, Area { address, length })
    })?;
    if offset.is_none() {
        opening.set_position(start + count);
    }
    Ok(count)
}

/// Writes `parts`, likewise.
pub fn write(files: &Files, opening: Opening, parts: Parts, offset: Option<u64>) -> Answer {
    let task = files.task;
    check(opening, offset, opening.may_write())?;
    let file = opening.file();
    match file.kind() {
        Kind::File => {}
        Kind::Pipe => return pipe::write(files, opening, parts),
        _ if device(file) == Some(Device::ThreadName) => {
            return thread_name::write(files, opening, parts);
        }
        _ if device(file) == Some(Device::Full) => return Err(ENOSPC),
        _ => return parts.length(task),
    }
    let mut size = u64::from(file.get(Field::SIZE));
    let start = if opening.flags() & APPEND != 0 {
        // A thread that has been rolled back into its call finds the first of its bytes there already.
        size.saturating_sub(task.recall(Memo::Count).unwrap_or(0))
    } else {
        offset.unwrap_or_else(|| opening.position())
    };
    let count = parts.move_bytes(task, &mut |Area { address, length }, done| {
        files.pause()?;
        let place = start + done;
        let room = u64::from(MOST_BYTES).checked_sub(place).filter(|&it| it > 0).ok_or(EFBIG)?;
        let written = copy_in(
            files,
            file,
            place as u32,
            Area { address, length: length.min(room as usize) },
        )?;
        if place + written as u64 > size {
            size = place + written as u64;
            file.set(Field::SIZE, size as u32);
        }
        Ok(written)
    })?;
    if count > 0 {
        touch(file);
        if offset.is_none() {
            opening.set_position(start + count);
        }
    }
    Ok(count)
}

/// Checks that the call `is_allowed`, and that `opening` has a place for any `offset`.
fn check(opening: Opening, offset: Option<u64>, is_allowed: bool) -> Result<(), Failure> {
    match offset {
        Some(offset) if (offset as i64) < 0 => Err(EINVAL),
        Some(_) if opening.file().kind() == Kind::Pipe => Err(ESPIPE),
        _ if !is_allowed => Err(EBADF),
        _ => Ok(()),
    }
}

fn read_device(files: &Files, file: Record, parts: Parts) -> Answer {
    let task = files.task;
    let device = device(file);
    parts.move_bytes(task, &mut |area, _| {
        files.pause()?;
        match device {
            Some(Device::Zero | Device::Full) => {
                task.space().store(area.address, &ZEROS[..area.length])?
            }
            Some(Device::Random) => random::fill(task, area)?,
            _ => return Ok(0),
        }
        Ok(area.length)
    })
}

/// Copies from `file` at `offset` into the program's `area`, which lies in one page.
#[inline(never)] // so that its buffer is on the stack only while it is needed
pub(super) fn copy_out(
    files: &Files,
    file: Record,
    offset: u32,
    area: Area,
) -> Result<usize, Failure> {
    let mut page = [0; PAGE];
    file.read(offset, &mut page[..area.length]);
    files.task.space().store(area.address, &page[..area.length])?;
    Ok(area.length)
}

/// Copies the other way, and returns for how many bytes there was room.
#[inline(never)] // likewise
pub(super) fn copy_in(
    files: &Files,
    file: Record,
    offset: u32,
    area: Area,
) -> Result<usize, Failure> {
    let mut page = [0; PAGE];
    files.task.space().fetch(area.address, &mut page[..area.length])?;
    match file.write(offset, &page[..area.length]) {
        0 => Err(ENOSPC),
        written => Ok(written),
    }
}

/// The file that a mapping of `descriptor` is to show. There is none for `/dev/zero`.
pub fn file_to_map<'a>(files: &'a Files, descriptor: u64) -> Result<Option<Record<'a>>, Failure> {
    let opening = Opening::of(files, descriptor, ENODEV)?;
    let file = opening.file();
    match file.kind() {
        _ if !opening.may_read() => Err(EACCES),
        Kind::File => Ok(Some(file)),
        _ if device(file) == Some(Device::Zero) => Ok(None),
        _ => Err(ENODEV),
    }
}

/// Fills the `pages` of a private mapping from `file`, from `offset` on.
#[inline(never)] // as for `copy_out`
pub fn fill_mapping(
    files: &Files,
    file: Record,
    offset: u64,
    pages: Range<usize>,
) -> Result<(), Failure> {
    let task = files.task;
    let length = u64::from(file.get(Field::SIZE)).saturating_sub(offset).min(pages.len() as u64);
    let mut page = [0; PAGE];
    for done in (task.recall(Memo::Count).unwrap_or(0)..length).step_by(PAGE) {
        task.remember(Memo::Count, Some(done));
        task.may_go_on()?;
        files.pause()?;
        file.read((offset + done) as u32, &mut page);
        task.space().store_as_kernel(pages.start + done as usize, &page)?;
    }
    Ok(())
}
