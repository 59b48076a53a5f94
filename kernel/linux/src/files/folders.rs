//! Making, removing and renaming what is in folders, listing them, and the current folder.

use super::opening::{NEXT_IN_LIST, Opening, POSITION};
use super::path::Path;
use super::{Files, MAY_SEARCH, require, touch, with_files};
use crate::errno::{
    Answer, EBADF, EBUSY, EEXIST, EINVAL, EISDIR, ENOENT, ENOTDIR, ENOTEMPTY, ERANGE, Failure,
};
use crate::user;
use jobs::UserTask;
use upper_logic::files::{Field, Kind, LONGEST_NAME, Record};

/// The flag that makes [`unlink`] remove a folder.
pub const REMOVE_FOLDER: u64 = 0x200;

pub fn mkdir(task: &UserTask, path: Path, permissions: u64) -> Answer {
    with_files(task, &mut |files| {
        files.place(path)?.create(files, Kind::Folder, permissions & 0o1777)?;
        Ok(0)
    })
}

pub fn unlink(task: &UserTask, path: Path, flags: u64) -> Answer {
    let is_for_folder = match u64::from(flags as u32) {
        0 => false,
        REMOVE_FOLDER => true,
        _ => return Err(EINVAL),
    };
    with_files(task, &mut |files| {
        let place = files.place(path)?;
        if is_for_folder && place.is_dots() {
            return Err(if place.name() == b".." { ENOTEMPTY } else { EINVAL });
        }
        let file = place.existing()?;
        files.require_changeable(place.folder)?;
        remove(file, is_for_folder)?;
        touch(place.folder);
        Ok(0)
    })
}

/// Takes `file` out of its folder, if it is of the kind that is meant. It stays while it is open.
fn remove(file: Record, is_for_folder: bool) -> Result<(), Failure> {
    match (file.kind() == Kind::Folder, is_for_folder) {
        (true, false) => return Err(EISDIR),
        (false, true) => return Err(ENOTDIR),
        (true, true) if file.get(Field::CONTENTS) != 0 => return Err(ENOTEMPTY),
        _ => {}
    }
    file.take_out();
    file.free_if_unused();
    Ok(())
}

pub fn rename(task: &UserTask, from: Path, to: Path, flags: u64) -> Answer {
    const DO_NOT_REPLACE: u32 = 1;
    if flags as u32 & !DO_NOT_REPLACE != 0 {
        return Err(EINVAL);
    }
    with_files(task, &mut |files| {
        let from = files.place(from)?;
        let to = files.place(to)?;
        if from.is_dots() || to.is_dots() {
            return Err(EBUSY);
        }
        let file = from.existing()?;
        let is_folder = file.kind() == Kind::Folder;
        if to.file.is_some() && flags as u32 != 0 {
            return Err(EEXIST);
        }
        if to.wants_folder && !is_folder {
            return Err(ENOTDIR);
        }
        if is_folder && ancestry(to.folder).any(|ancestor| ancestor == file) {
            return Err(EINVAL);
        }
        if to.file == Some(file) {
            return Ok(0);
        }
        files.require_changeable(from.folder)?;
        to.require_changeable(files)?;

        if let Some(replaced) = to.file {
            remove(replaced, is_folder)?;
        }
        file.take_out();
        file.put_in(to.folder, to.name());
        touch(from.folder);
        touch(to.folder);
        Ok(0)
    })
}

/// `folder`, the one that it is in, and so on. The root is left out.
fn ancestry(folder: Record) -> impl Iterator<Item = Record> {
    let all = core::iter::successors(Some(folder), |folder| folder.follow(Field::PARENT));
    all.take_while(|&folder| folder != folder.store.root())
}

pub fn chdir(task: &UserTask, path: Path) -> Answer {
    with_files(task, &mut |files| enter(files.find(path)?))
}

pub fn fchdir(task: &UserTask, descriptor: u64) -> Answer {
    with_files(task, &mut |files| enter(Opening::of(files, descriptor, ENOTDIR)?.file()))
}

fn enter(folder: Record) -> Answer {
    if folder.kind() != Kind::Folder {
        return Err(ENOTDIR);
    }
    require(folder, MAY_SEARCH)?;
    folder.store.change_folder(folder);
    Ok(0)
}

/// Stores the path of the current folder, and returns its length with the zero that ends it.
pub fn getcwd(task: &UserTask, address: u64, room: u64) -> Answer {
    with_files(task, &mut |files| {
        let current = files.provide_store()?.current_folder();
        current.follow(Field::PARENT).ok_or(ENOENT)?;
        let mut buffer = [0; LONGEST_NAME];
        let length: usize = ancestry(current).map(|it| 1 + it.name(&mut buffer).len()).sum();
        let mut end = length.max(1) as u64;
        let answer = end + 1;
        if answer > room {
            return Err(ERANGE);
        }

        // It is stored from its end.
        let put = |offset: u64, bytes: &[u8]| {
            user::store_bytes(task.space(), address.wrapping_add(offset), bytes)
        };
        put(0, b"/")?;
        put(end, b"\0")?;
        for folder in ancestry(current) {
            let name = folder.name(&mut buffer);
            end -= 1 + name.len() as u64;
            put(end, b"/")?;
            put(end + 1, name)?;
        }
        Ok(answer)
    })
}

// A position in a folder's list is 0 for `.`, 1 for `..`, and for a file this less its serial. So a
// position keeps its meaning while files come and go, and a listing does not meet those made since it began.
const END_OF_LIST: u32 = i32::MAX as u32;

fn position_of(file: Option<Record>) -> u32 {
    END_OF_LIST - file.map_or(0, |file| file.get(Field::SERIAL))
}

/// The first file in the folder that is at the opening's `position`, or after it.
fn file_at(opening: Opening, position: u32) -> Option<Record> {
    let folder = opening.file();
    let is_right =
        |&it: &Record| it.get(Field::PARENT) == folder.address && position_of(Some(it)) == position;
    if position >= END_OF_LIST {
        return None;
    }
    opening.0.follow(NEXT_IN_LIST).filter(is_right).or_else(|| {
        let mut all =
            core::iter::successors(folder.follow(Field::CONTENTS), |it| it.follow(Field::NEXT));
        all.find(|&file| position_of(Some(file)) >= position)
    })
}

/// Stores as many of a folder's next entries as there is `room` for, and returns their length.
pub fn getdents(task: &UserTask, descriptor: u64, address: u64, room: u64) -> Answer {
    /// No checkpoint is taken within the call, so it must not change too many pages.
    const MOST: u64 = 32 << 10;
    let room = MOST.min((room as u32).into());
    with_files(task, &mut |files| {
        let opening = Opening::of(files, descriptor, ENOTDIR)?;
        let folder = opening.file();
        if folder.kind() != Kind::Folder {
            return Err(ENOTDIR);
        }
        if !opening.may_read() {
            return Err(EBADF);
        }
        let parent = folder.follow(Field::PARENT).ok_or(ENOENT)?;
        let mut position = opening.0.get(POSITION);
        let mut next = file_at(opening, position);
        let mut buffer = [0; LONGEST_NAME];
        let mut used = 0;
        loop {
            let (file, name, then) = match (position, next) {
                (0, _) => (folder, &b"."[..], next),
                (1, _) => (parent, &b".."[..], next),
                (_, Some(file)) => (file, file.name(&mut buffer), file.follow(Field::NEXT)),
                (_, None) => break,
            };
            let after = if position == 0 { 1 } else { position_of(then) };
            match store_entry(files, address.wrapping_add(used), room - used, file, name, after) {
                Err(Failure::Error(_)) if used > 0 => break,
                length => used += length?,
            }
            position = after;
            next = then;
        }
        opening.0.set(POSITION, position);
        opening.0.set(NEXT_IN_LIST, next.map_or(0, |file| file.address));
        Ok(used)
    })
}

/// Stores one of Linux's entries for a listing, and returns its length. `after` is the next one's position.
fn store_entry(
    files: &Files,
    address: u64,
    room: u64,
    file: Record,
    name: &[u8],
    after: u32,
) -> Answer {
    const NAME: usize = 19;
    let length = (NAME + name.len() + 1).next_multiple_of(8);
    if length as u64 > room {
        return Err(EINVAL);
    }
    let mut entry = [0; NAME + LONGEST_NAME + 8];
    entry[4..8].copy_from_slice(&file.address.to_be_bytes());
    entry[12..16].copy_from_slice(&after.to_be_bytes());
    entry[16..18].copy_from_slice(&(length as u16).to_be_bytes());
    entry[18] = (file.kind() as u32 >> 12) as u8;
    entry[NAME..][..name.len()].copy_from_slice(name);
    user::store_bytes(files.task.space(), address, &entry[..length])?;
    Ok(length as u64)
}
