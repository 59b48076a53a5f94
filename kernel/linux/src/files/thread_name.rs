//! `/proc/self/task/ID/comm`, through which `pthread_setname_np` names another thread than its caller.
//!
//! To open one is to make a device with no name. Its record has the thread's id where a file has its size.

use super::opening::Opening;
use super::path::Path;
use super::{Files, with_files};
use crate::errno::{Answer, ENOENT, Failure};
use crate::parts::Parts;
use crate::{descriptors, threads, tracing, user};
use jobs::UserTask;
use upper_logic::files::{Device, Field, Kind};

/// The most bytes in a thread's name.
const LONGEST: usize = 15;

/// Opens `path`, if it is the name of one of the program's threads.
pub(super) fn open(task: &UserTask, path: Path, flags: u32) -> Answer {
    let mut buffer = [0; 32];
    let text = user::fetch_text(task.space(), path.address, &mut buffer)?;
    let digits = text.strip_prefix(b"/proc/self/task/").and_then(|it| it.strip_suffix(b"/comm"));
    let tid = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse::<u32>().ok());
    let tid = tid.filter(|&tid| tid > 0).ok_or(ENOENT)?;
    match threads::find(task, tid.into()) {
        Err(Failure::Error(_)) => return Err(ENOENT),
        other => other?,
    };
    with_files(task, &mut |files| {
        let descriptor = descriptors::first_free(task, 0)?;
        let device = files.provide_store()?.new_record(Kind::Device, 0o644)?;
        device.set(Field::CONTENTS, Device::ALL.len() as u32);
        device.set(Field::SIZE, tid);
        Opening::create(files, device, flags, descriptor)
    })
}

/// Gives the thread's name and a newline, from where the opening has got to.
pub(super) fn read(files: &Files, opening: Opening, parts: Parts) -> Answer {
    let task = files.task;
    let (_, thread) = threads::find(task, opening.file().get(Field::SIZE).into())?;
    let mut words = thread.name().map(u64::to_be_bytes);
    let line = words.as_flattened_mut();
    let length = line[..LONGEST].iter().take_while(|&&byte| byte != 0).count();
    line[length] = b'\n';
    let start = opening.position();
    let count = parts.move_bytes(task, &mut |area, done| {
        let rest = line[..=length].get((start + done) as usize..).unwrap_or_default();
        let piece = &rest[..rest.len().min(area.length)];
        task.space().store(area.address, piece)?;
        Ok(piece.len())
    })?;
    opening.set_position(start + count);
    Ok(count)
}

/// Names the thread by the first of the bytes.
pub(super) fn write(files: &Files, opening: Opening, parts: Parts) -> Answer {
    let task = files.task;
    let (unit, thread) = threads::find(task, opening.file().get(Field::SIZE).into())?;
    let mut words = [[0; 8]; 2];
    parts.move_bytes(task, &mut |area, done| {
        let rest = &mut words.as_flattened_mut()[done as usize..LONGEST];
        let length = rest.len().min(area.length);
        task.space().fetch(area.address, &mut rest[..length])?;
        Ok(length)
    })?;
    thread.set_name(words.map(u64::from_be_bytes));
    tracing::thread(unit, thread);
    parts.length(task)
}
