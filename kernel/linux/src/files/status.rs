//! `stat`, and the calls that change what it tells: a file's size, permissions and time.

use super::opening::Opening;
use super::path::{CURRENT_FOLDER, Path};
use super::{Files, MAY_WRITE, now, require, touch, with_files};
use crate::descriptors::{self, Target};
use crate::errno::{Answer, EFBIG, EINVAL, EISDIR, EPERM, EROFS, Failure};
use crate::process::USER;
use crate::user;
use jobs::UserTask;
use upper_logic::files::{BLOCK, Field, Kind, LONGEST_NAME, MOST_BYTES, MOST_NAMES, Record, Time};
use upper_logic::link::Stream;

/// What a call is about.
#[derive(Clone, Copy)]
pub enum Subject {
    Path(Path),
    Descriptor(u64),
}

impl Subject {
    /// For a call that takes a folder's descriptor, a path and `flags`. One flag lets an empty path
    /// stand for the descriptor itself.
    pub fn with_flags(
        task: &UserTask,
        from: u64,
        address: u64,
        flags: u64,
    ) -> Result<Self, Failure> {
        const MAY_BE_EMPTY: u64 = 0x1000;
        let is_empty = flags & MAY_BE_EMPTY != 0
            && user::fetch_text(task.space(), address, &mut [0])?.is_empty();
        Ok(if is_empty { Self::Descriptor(from) } else { Self::Path(Path { from, address }) })
    }

    pub fn at(address: u64) -> Self {
        Self::Path(Path::at(address))
    }

    /// Its file. A standard stream is none, and gives the error `for_a_stream`.
    fn file<'a>(self, files: &'a Files, for_a_stream: Failure) -> Result<Record<'a>, Failure> {
        match self {
            Self::Path(path) => files.find(path),
            Self::Descriptor(it) if it as u32 == CURRENT_FOLDER as u32 => {
                Ok(files.provide_store()?.current_folder())
            }
            Self::Descriptor(it) => Ok(Opening::of(files, it, for_a_stream)?.file()),
        }
    }

    /// Does some `work` on its file, which must not be one of the folders that nobody can change.
    fn change(self, task: &UserTask, work: &dyn Fn(Record) -> Result<(), Failure>) -> Answer {
        with_files(task, &mut |files| {
            let file = self.file(files, EPERM)?;
            if file.get(Field::MODE) & Record::READ_ONLY != 0 {
                return Err(EROFS);
            }
            work(file).and(Ok(0))
        })
    }
}

// The doublewords of Linux's `struct stat`.
type Status = [u64; 18];
const DEVICE: usize = 0;
const NUMBER: usize = 1;
const LINKS: usize = 2;
const MODE_AND_USER: usize = 3;
const GROUP: usize = 4;
const SPECIAL_DEVICE: usize = 5;
const SIZE: usize = 6;
/// Each is seconds, and then nanoseconds.
const TIMES: [usize; 3] = [7, 9, 11];
const SECOND: i64 = 1_000_000_000;
const BLOCK_SIZE: usize = 13;
const SECTORS: usize = 14;

pub fn stat(task: &UserTask, subject: Subject, result: u64) -> Answer {
    let store = |mut status: Status| {
        status[MODE_AND_USER] |= USER;
        status[GROUP] = USER << 32;
        status[BLOCK_SIZE] = BLOCK.into();
        user::store(task.space(), result, status)?;
        Ok(0)
    };
    if let Subject::Descriptor(descriptor) = subject
        && let Ok(Target::Stream(stream)) = descriptors::target(task, descriptor)
    {
        return store(status_of_stream(stream));
    }
    with_files(task, &mut |files| store(status_of(subject.file(files, EPERM)?)))
}

/// Describes a stream as a terminal's line, so that glibc writes each line and each prompt at once.
fn status_of_stream(stream: Stream) -> Status {
    const PSEUDO_TERMINAL: u64 = 136 << 8;
    let mut status = [0; _];
    status[NUMBER] = 1 + stream as u64;
    status[LINKS] = 1;
    status[MODE_AND_USER] = (Kind::Device as u64 | 0o620) << 32;
    status[SPECIAL_DEVICE] = PSEUDO_TERMINAL + stream as u64;
    status
}

fn status_of(file: Record) -> Status {
    let get = |field| u64::from(file.get(field));
    let mut status = [0; _];
    status[DEVICE] = 1;
    status[NUMBER] = file.address.into();
    status[LINKS] = 1;
    status[MODE_AND_USER] = u64::from(file.get(Field::MODE) & !Record::READ_ONLY) << 32;
    match file.kind() {
        Kind::File => status[SIZE] = get(Field::SIZE),
        Kind::Folder => {
            status[SIZE] = BLOCK.into();
            status[LINKS] = 2 + get(Field::SIZE);
        }
        _ => {}
    }
    if file.kind() != Kind::Pipe && get(Field::PARENT) == 0 {
        status[LINKS] = 0;
    }
    status[SECTORS] = status[SIZE].next_multiple_of(BLOCK.into()) / 512;
    let changed = file.time(Time::Changed);
    let read = if file.kind() == Kind::Pipe { changed } else { file.time(Time::Read) };
    // A change of its status has no time of its own.
    for (place, time) in TIMES.into_iter().zip([read, changed, changed]) {
        status[place] = time.div_euclid(SECOND) as u64;
        status[place + 1] = time.rem_euclid(SECOND) as u64;
    }
    status
}

/// Describes the one file system, in Linux's `struct statfs`. Storage may run out before it is full.
pub fn statfs(task: &UserTask, subject: Subject, result: u64) -> Answer {
    /// Linux's number for a file system that is in memory.
    const TMPFS: u64 = 0x0102_1994;
    with_files(task, &mut |files| {
        subject.file(files, EINVAL)?;
        let (blocks_left, names_left) = files.store().room_left(task.file_store().size());
        let block = u64::from(BLOCK);
        #[rustfmt::skip]
        user::store(task.space(), result, [
            TMPFS << 32 | block,
            (MOST_BYTES / BLOCK).into(), blocks_left.into(), blocks_left.into(),
            MOST_NAMES.into(), names_left.into(),
            0,                                  // its id
            (LONGEST_NAME as u64) << 32 | block,
            0, 0, 0,                            // its flags, and spare words
        ])?;
        Ok(0)
    })
}

pub fn access(task: &UserTask, path: Path, wanted: u64) -> Answer {
    let wanted = wanted as u32;
    if wanted > 7 {
        return Err(EINVAL);
    }
    with_files(task, &mut |files| {
        let file = files.find(path)?;
        if wanted & MAY_WRITE != 0 && file.get(Field::MODE) & Record::READ_ONLY != 0 {
            return Err(EROFS);
        }
        require(file, wanted).and(Ok(0))
    })
}

/// No file is a link.
pub fn readlink(task: &UserTask, path: Path) -> Answer {
    with_files(task, &mut |files| files.find(path).and(Err(EINVAL)))
}

pub fn truncate(task: &UserTask, subject: Subject, size: u64) -> Answer {
    if (size as i64) < 0 {
        return Err(EINVAL);
    }
    with_files(task, &mut |files| {
        let file = subject.file(files, EINVAL)?;
        match subject {
            Subject::Path(_) if file.kind() == Kind::Folder => return Err(EISDIR),
            _ if file.kind() != Kind::File => return Err(EINVAL),
            Subject::Path(_) => require(file, MAY_WRITE)?,
            Subject::Descriptor(it) if !Opening::of(files, it, EINVAL)?.may_write() => {
                return Err(EINVAL);
            }
            Subject::Descriptor(_) => {}
        }
        file.resize(u32::try_from(size).ok().filter(|&size| size <= MOST_BYTES).ok_or(EFBIG)?);
        touch(file);
        Ok(0)
    })
}

/// A file has no disk to be written to. What a rollback takes back, the program never knows to have written.
pub fn fsync(task: &UserTask, descriptor: u64) -> Answer {
    with_files(task, &mut |files| match Opening::of(files, descriptor, EINVAL)?.file().kind() {
        Kind::File | Kind::Folder => Ok(0),
        _ => Err(EINVAL),
    })
}

pub fn chmod(task: &UserTask, subject: Subject, permissions: u64) -> Answer {
    subject.change(task, &|file| {
        file.set(Field::MODE, file.kind() as u32 | permissions as u32 & Record::PERMISSIONS);
        Ok(())
    })
}

/// Every file is the one user's, who cannot give it away.
pub fn chown(task: &UserTask, subject: Subject, user: u64, group: u64) -> Answer {
    const UNCHANGED: u32 = u32::MAX;
    let is_same = |id: u64| [UNCHANGED, USER as u32].contains(&(id as u32));
    subject.change(task, &|_| if is_same(user) && is_same(group) { Ok(()) } else { Err(EPERM) })
}

/// Sets when a file was last read, and last changed, from the two times at `times`.
pub fn utimensat(task: &UserTask, from: u64, path: u64, times: u64) -> Answer {
    // In place of nanoseconds.
    const NOW: u64 = (1 << 30) - 1;
    const UNCHANGED: u64 = (1 << 30) - 2;
    let given = if times == 0 { [0, NOW, 0, NOW] } else { user::fetch(task.space(), times)? };
    let times = [(Time::Read, given[0], given[1]), (Time::Changed, given[2], given[3])];
    if times.iter().any(|&(_, _, it)| !matches!(it, 0..1_000_000_000 | NOW | UNCHANGED)) {
        return Err(EINVAL);
    }
    let subject = if path == 0 {
        Subject::Descriptor(from)
    } else {
        Subject::Path(Path { from, address: path })
    };
    subject.change(task, &|file| {
        for (which, seconds, nanoseconds) in times {
            let time = match nanoseconds {
                UNCHANGED => continue,
                NOW => now(),
                _ => (seconds as i64).saturating_mul(SECOND).saturating_add(nanoseconds as i64),
            };
            if matches!(which, Time::Changed) || file.kind() != Kind::Pipe {
                file.set_time(which, time);
            }
        }
        Ok(())
    })
}
