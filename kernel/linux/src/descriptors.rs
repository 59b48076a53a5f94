//! Descriptors: the small numbers by which a program names the three standard streams.

use crate::errno::{Answer, EBADF, EINVAL, EMFILE, ENOTTY, Failure, NOT_SERVED};
use crate::process::Process;
use crate::{unserved, user};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use jobs::UserTask;
use upper_logic::link::Stream;
use zarch::dat::PAGE;

/// How many descriptors a process can have.
pub const MOST: usize = 32;

// A descriptor's byte is `CLOSED`, or one more than the number of its stream.
const CLOSED: u8 = 0;
/// This may be added. It means nothing where no program can start another, but is kept.
const CLOSE_ON_EXEC: u8 = 0x80;

pub struct Descriptors([AtomicU8; MOST]);

impl Descriptors {
    pub const fn new() -> Self {
        Self([const { AtomicU8::new(CLOSED) }; _])
    }

    /// Leaves only the first three open.
    pub fn open(&self) {
        for (number, entry) in self.0.iter().enumerate() {
            entry.store(Stream::ALL.get(number).map_or(CLOSED, |&it| byte_for(it, false)), Release);
        }
    }
}

fn byte_for(stream: Stream, closes_on_exec: bool) -> u8 {
    stream as u8 + 1 + if closes_on_exec { CLOSE_ON_EXEC } else { 0 }
}

fn entry(task: &UserTask, descriptor: u64) -> Result<&'static AtomicU8, Failure> {
    Process::of(task).descriptors.0.get(descriptor as u32 as usize).ok_or(EBADF)
}

/// The stream that `descriptor` names.
pub fn stream(task: &UserTask, descriptor: u64) -> Result<Stream, Failure> {
    let byte = entry(task, descriptor)?.load(Acquire) & !CLOSE_ON_EXEC;
    Stream::ALL.get(usize::from(byte).wrapping_sub(1)).copied().ok_or(EBADF)
}

pub fn close(task: &UserTask, descriptor: u64) -> Answer {
    if entry(task, descriptor)?.swap(CLOSED, AcqRel) == CLOSED { Err(EBADF) } else { Ok(0) }
}

/// Gives the stream of `descriptor` another one: the first that is free, from `lowest` on.
pub fn duplicate(task: &UserTask, descriptor: u64, lowest: u64, closes_on_exec: bool) -> Answer {
    let byte = byte_for(stream(task, descriptor)?, closes_on_exec);
    entry(task, lowest).or(Err(EINVAL))?;
    for number in lowest as u32 as u64..MOST as u64 {
        if entry(task, number)?.compare_exchange(CLOSED, byte, AcqRel, Acquire).is_ok() {
            return Ok(number);
        }
    }
    Err(EMFILE)
}

pub fn dup2(task: &UserTask, old: u64, new: u64) -> Answer {
    if old as u32 == new as u32 { stream(task, old).and(Ok(new)) } else { dup3(task, old, new, 0) }
}

pub fn dup3(task: &UserTask, old: u64, new: u64, flags: u64) -> Answer {
    const O_CLOEXEC: u32 = 0o2_000_000;
    if old as u32 == new as u32 || flags as u32 & !O_CLOEXEC != 0 {
        return Err(EINVAL);
    }
    entry(task, new)?.store(byte_for(stream(task, old)?, flags as u32 != 0), Release);
    Ok(new)
}

pub fn fcntl(task: &UserTask, descriptor: u64, command: u64, argument: u64) -> Answer {
    const DUPFD: u32 = 0;
    const GETFD: u32 = 1;
    const SETFD: u32 = 2;
    const GETFL: u32 = 3;
    const SETFL: u32 = 4;
    const DUPFD_CLOEXEC: u32 = 1030;
    /// The one flag that would change what a stream does.
    const O_NONBLOCK: u64 = 0o4000;
    let stream = stream(task, descriptor)?;
    let entry = entry(task, descriptor)?;
    match command as u32 {
        DUPFD => duplicate(task, descriptor, argument, false),
        DUPFD_CLOEXEC => duplicate(task, descriptor, argument, true),
        GETFD => Ok((entry.load(Acquire) & CLOSE_ON_EXEC != 0).into()),
        SETFD => {
            entry.store(byte_for(stream, argument & 1 != 0), Release);
            Ok(0)
        }
        // O_RDONLY is 0, and O_WRONLY is 1.
        GETFL => Ok((stream != Stream::Input).into()),
        SETFL if argument & O_NONBLOCK == 0 => Ok(0),
        _ => Err(NOT_SERVED),
    }
}

/// No stream has a terminal's settings. musl asks for the size of the window, to learn whether to
/// write each line at once. So that is answered wherever a person may be reading.
pub fn ioctl(task: &UserTask, descriptor: u64, request: u64, result: u64) -> Answer {
    const GET_WINDOW_SIZE: u32 = 0x5413;
    const COUNT_INPUT: u32 = 0x541B;
    const SET_NONBLOCKING: u32 = 0x5421;
    let stream = stream(task, descriptor)?;
    let note = jobs::host_note();
    let has_a_person = !note.has_link || note.is_terminal[stream as usize];
    match request as u32 {
        // Zeros say that the size is not known.
        GET_WINDOW_SIZE if has_a_person => user::store(task.space(), result, [0])?,
        COUNT_INPUT if stream == Stream::Input => {
            task.await_input(Some(0))?;
            user::store_bytes(task.space(), result, &(task.input_in_hand() as u32).to_be_bytes())?
        }
        SET_NONBLOCKING => return Err(NOT_SERVED),
        _ => return Err(ENOTTY),
    }
    Ok(0)
}

/// Describes a stream as a terminal's line, so that glibc writes each line and each prompt at once.
pub fn fstat(task: &UserTask, descriptor: u64, result: u64) -> Answer {
    const CHARACTER_DEVICE: u64 = 0o020_620;
    const PSEUDO_TERMINAL: u64 = 136 << 8;
    let number = stream(task, descriptor)? as u64;
    let mut status = [0; 18];
    status[1] = 1 + number; // st_ino
    status[2] = 1; // st_nlink
    status[3] = CHARACTER_DEVICE << 32; // st_mode
    status[5] = PSEUDO_TERMINAL + number; // st_rdev
    status[13] = PAGE as u64; // st_blksize
    user::store(task.space(), result, status)?;
    Ok(0)
}

/// With an empty `path`, this is [`fstat`].
pub fn fstatat(task: &UserTask, descriptor: u64, path: u64, result: u64) -> Answer {
    let mut first_letter = [0];
    user::fetch_bytes(task.space(), path, &mut first_letter)?;
    if first_letter == [0] {
        fstat(task, descriptor, result)
    } else {
        unserved::look_for(task, path)
    }
}
