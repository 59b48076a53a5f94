//! Opening a file. Each *opening* has its own position, flags and lock, which its descriptors share.

use super::path::Path;
use super::{
    Files, MAY_READ, MAY_WRITE, announce, pipe, require, stamp, thread_name, touch, with_files,
    with_files_or_wait,
};
use crate::descriptors::{self, Target};
use crate::errno::{
    Answer, EAGAIN, EBADF, EEXIST, EINVAL, EISDIR, ENOTDIR, ENXIO, ESPIPE, Failure, NO_SUCH_FILE,
    NOT_SERVED,
};
use crate::user;
use jobs::UserTask;
use upper_logic::files::{Device, Field, Kind, Record};

// The flags of `open`. The first two bits say what the opening is for.
const ACCESS: u32 = 3;
pub const READ_ONLY: u32 = 0;
pub const WRITE_ONLY: u32 = 1;
const READ_AND_WRITE: u32 = 2;
const CREATE: u32 = 0o100;
const MUST_BE_NEW: u32 = 0o200;
const TRUNCATE: u32 = 0o1000;
pub const APPEND: u32 = 0o2000;
pub const NONBLOCKING: u32 = 0o4000;
const MUST_BE_FOLDER: u32 = 0o200_000;
pub const CLOSE_ON_EXEC: u32 = 0o2_000_000;
const PATH_ONLY: u32 = 0o10_000_000;
const NAMELESS: u32 = 0o20_000_000;
/// What `creat` stands for.
pub const FLAGS_OF_CREAT: u64 = (WRITE_ONLY | CREATE | TRUNCATE) as u64;

// The words of an opening's record.
const FILE: Field = Field::CONTENTS;
pub const POSITION: Field = Field::SIZE;
/// A position in a file may be far beyond all that can be written. This has its left half.
const HIGH_POSITION: Field = Field::SPARE[3];
const FLAGS: Field = Field::SPARE[0];
/// The kind of lock that it has by `flock`, or zero.
const LOCK: Field = Field::SPARE[1];
/// In a folder: the file that its position probably stands for.
pub const NEXT_IN_LIST: Field = Field::SPARE[2];

// The two kinds of lock. A file's record counts each.
const SHARED: u32 = 1;
const EXCLUSIVE: u32 = 2;
fn holders_of(lock: u32) -> Field {
    Field::SPARE[usize::from(lock == EXCLUSIVE)]
}

#[derive(Clone, Copy)]
pub struct Opening<'a>(pub Record<'a>);

impl<'a> Opening<'a> {
    /// The opening that `descriptor` names. If that is a standard stream, it gives the error `for_a_stream`.
    pub fn of(files: &'a Files, descriptor: u64, for_a_stream: Failure) -> Result<Self, Failure> {
        match descriptors::target(files.task, descriptor)? {
            Target::Opening(address) => Ok(Self(files.store().record(address))),
            Target::Stream(_) => Err(for_a_stream),
        }
    }

    /// Opens `file`, under a `descriptor` that is free.
    pub(super) fn create(files: &Files, file: Record, flags: u32, descriptor: u64) -> Answer {
        let record =
            file.store.new_record(Kind::Opening, 0).inspect_err(|_| file.free_if_unused())?;
        record.set(FILE, file.address);
        record.set(FLAGS, flags & !(CREATE | MUST_BE_NEW | TRUNCATE | CLOSE_ON_EXEC));
        file.hold();
        descriptors::point(
            files,
            descriptor,
            Target::Opening(record.address),
            flags & CLOSE_ON_EXEC != 0,
        )
    }

    /// Notes that one of its descriptors has gone. With the last, it is closed.
    pub fn let_go(self, files: &Files) {
        if self.0.get(Field::HOLDERS) == 1 {
            let file = self.file();
            self.unlock(files);
            if file.kind() == Kind::Pipe {
                pipe::close_end(files, self);
            }
            file.let_go();
        }
        self.0.let_go();
    }

    pub fn file(self) -> Record<'a> {
        self.0.store.record(self.0.get(FILE))
    }

    /// Where in its file the next read or write is.
    pub fn position(self) -> u64 {
        u64::from(self.0.get(HIGH_POSITION)) << 32 | u64::from(self.0.get(POSITION))
    }

    pub fn set_position(self, position: u64) {
        self.0.set(HIGH_POSITION, (position >> 32) as u32);
        self.0.set(POSITION, position as u32);
    }

    pub fn flags(self) -> u32 {
        self.0.get(FLAGS)
    }

    /// Gives it those of `flags` that can be changed, and are among `which`.
    pub fn set_flags(self, which: u32, flags: u32) {
        let which = which & (APPEND | NONBLOCKING);
        self.0.set(FLAGS, self.flags() & !which | flags & which);
    }

    pub fn may_read(self) -> bool {
        matches!(self.flags() & (ACCESS | PATH_ONLY), READ_ONLY | READ_AND_WRITE)
    }

    pub fn may_write(self) -> bool {
        matches!(self.flags() & (ACCESS | PATH_ONLY), WRITE_ONLY | READ_AND_WRITE)
    }

    fn unlock(self, files: &Files) {
        let lock = self.0.get(LOCK);
        if lock != 0 {
            self.file().add(holders_of(lock), -1);
            self.0.set(LOCK, 0);
            announce(files.task);
        }
    }
}

pub fn open(task: &UserTask, path: Path, flags: u64, permissions: u64) -> Answer {
    let mut flags = flags as u32;
    if flags & PATH_ONLY != 0 {
        flags &= PATH_ONLY | MUST_BE_FOLDER | CLOSE_ON_EXEC;
    }
    match open_in_store(task, path, flags, permissions) {
        Err(Failure::Error(NO_SUCH_FILE)) => thread_name::open(task, path, flags),
        answer => answer,
    }
}

fn open_in_store(task: &UserTask, path: Path, flags: u32, permissions: u64) -> Answer {
    with_files(task, &mut |files| {
        let descriptor = descriptors::first_free(task, 0)?;
        let place = files.place(path)?;
        let file = if flags & NAMELESS != 0 {
            nameless_file(files, place.existing()?, flags, permissions)?
        } else if place.file.is_some() {
            prepare_existing(place.existing()?, flags)?
        } else if flags & CREATE == 0 {
            return Err(files.not_found_in(place.folder));
        } else if place.wants_folder {
            return Err(EISDIR);
        } else {
            place.create(files, Kind::File, permissions)?
        };
        if let Some(Device::Descriptor(number)) = device(file) {
            return descriptors::point(
                files,
                descriptor,
                descriptors::target(task, number.into())?,
                false,
            );
        }
        Opening::create(files, file, flags, descriptor)
    })
}

/// Which device `file` is, if it is one.
pub(super) fn device(file: Record) -> Option<Device> {
    (file.kind() == Kind::Device).then(|| {
        let listed = Device::ALL.get(file.get(Field::CONTENTS) as usize);
        listed.map_or(Device::ThreadName, |&(device, _)| device)
    })
}

/// Checks that `file` may be opened with these `flags`, and empties it if they ask for that.
fn prepare_existing(file: Record, flags: u32) -> Result<Record, Failure> {
    let kind = file.kind();
    let reads = flags & ACCESS != WRITE_ONLY;
    let writes = flags & (ACCESS | TRUNCATE) != 0;
    if flags & CREATE != 0 && flags & MUST_BE_NEW != 0 {
        return Err(EEXIST);
    }
    if kind == Kind::Folder && (writes || flags & CREATE != 0) {
        return Err(EISDIR);
    }
    if kind != Kind::Folder && flags & MUST_BE_FOLDER != 0 {
        return Err(ENOTDIR);
    }
    if flags & PATH_ONLY == 0 {
        require(file, if reads { MAY_READ } else { 0 } | if writes { MAY_WRITE } else { 0 })?;
    }
    if kind == Kind::File && flags & TRUNCATE != 0 {
        file.resize(0);
        touch(file);
    }
    Ok(file)
}

/// Makes a file that is in no folder, and goes when it is closed.
fn nameless_file<'a>(
    files: &Files,
    folder: Record<'a>,
    flags: u32,
    permissions: u64,
) -> Result<Record<'a>, Failure> {
    if flags & ACCESS == READ_ONLY {
        return Err(EINVAL);
    }
    if folder.kind() != Kind::Folder {
        return Err(ENOTDIR);
    }
    files.require_changeable(folder)?;
    let file = folder.store.new_record(Kind::File, files.permissions(permissions))?;
    stamp(file);
    Ok(file)
}

pub fn lseek(task: &UserTask, descriptor: u64, offset: u64, origin: u64) -> Answer {
    const START: u32 = 0;
    const HERE: u32 = 1;
    const END: u32 = 2;
    const NEXT_DATA: u32 = 3;
    const NEXT_HOLE: u32 = 4;
    with_files(task, &mut |files| {
        let opening = Opening::of(files, descriptor, ESPIPE)?;
        let size = u64::from(opening.file().get(Field::SIZE));
        let position = match (opening.file().kind(), origin as u32) {
            (Kind::Pipe, _) => return Err(ESPIPE),
            (Kind::Device, _) => 0,
            (_, START) => offset,
            (_, HERE) => offset.wrapping_add(opening.position()),
            (Kind::File, END) => offset.wrapping_add(size),
            // Linux allows a file system to count a whole file as data.
            (Kind::File, NEXT_DATA | NEXT_HOLE) if offset >= size => return Err(ENXIO),
            (Kind::File, NEXT_DATA) => offset,
            (Kind::File, NEXT_HOLE) => size,
            _ => return Err(EINVAL),
        };
        let most =
            if opening.file().kind() == Kind::File { i64::MAX as u64 } else { u32::MAX.into() };
        if position > most {
            return Err(EINVAL);
        }
        opening.set_position(position);
        Ok(position)
    })
}

/// Locks a whole file against its other openings.
pub fn flock(task: &UserTask, descriptor: u64, operation: u64) -> Answer {
    const DO_NOT_WAIT: u32 = 4;
    const UNLOCK: u32 = 8;
    let lock = operation as u32 & !DO_NOT_WAIT;
    if ![SHARED, EXCLUSIVE, UNLOCK].contains(&lock) {
        return Err(EINVAL);
    }
    with_files_or_wait(task, &mut |files| {
        let opening = Opening::of(files, descriptor, NOT_SERVED)?;
        let file = opening.file();
        // As on Linux, a lock that changes its kind is first given up.
        opening.unlock(files);
        if lock == UNLOCK {
            return Ok(0);
        }
        let is_held = |lock| file.get(holders_of(lock)) > 0;
        if is_held(EXCLUSIVE) || lock == EXCLUSIVE && is_held(SHARED) {
            return Err(if operation as u32 & DO_NOT_WAIT != 0 {
                EAGAIN
            } else {
                Failure::MustWait
            });
        }
        file.add(holders_of(lock), 1);
        opening.0.set(LOCK, lock);
        Ok(0)
    })
}

/// Tests or sets a lock on a part of a file, which is described at `address`. Such a lock keeps out only
/// other processes, and no other sees this job's files. So nothing is ever in the way.
pub fn lock_part(files: &Files, opening: Opening, is_test: bool, address: u64) -> Answer {
    const TO_READ: u16 = 0;
    const TO_WRITE: u16 = 1;
    const NONE: u16 = 2;
    let [first_word, ..] = user::fetch::<4>(files.task.space(), address)?;
    match (first_word >> 48) as u16 {
        TO_READ | TO_WRITE if is_test => {
            user::store_bytes(files.task.space(), address, &NONE.to_be_bytes())?
        }
        TO_READ if !opening.may_read() => return Err(EBADF),
        TO_WRITE if !opening.may_write() => return Err(EBADF),
        TO_READ | TO_WRITE | NONE if !is_test => {}
        _ => return Err(EINVAL),
    }
    Ok(0)
}
