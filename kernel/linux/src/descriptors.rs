//! Descriptors: the small numbers by which a program names a standard stream or an open file.
//!
//! Their table is a page of the job's own, which its program cannot reach. A thread may look at it at
//! any time, but changes it only with its turn at [the files](crate::files).

use crate::errno::{Answer, EBADF, EINVAL, EMFILE, ENOTTY, Failure, NOT_SERVED};
use crate::files::opening::{self, CLOSE_ON_EXEC, NONBLOCKING, Opening};
use crate::files::{Files, with_files};
use crate::process::Process;
use crate::user;
use core::sync::atomic::Ordering::Acquire;
use jobs::{PERSONALITY_PAGES, UserTask};
use paging::AddressSpace;
use upper_logic::files::{Field, Kind};
use upper_logic::link::Stream;
use upper_logic::svc::Fault;
use zarch::dat::PAGE;

/// How many descriptors a process can have.
pub const MOST: usize = PAGE / 4;
const TABLE: usize = PERSONALITY_PAGES.start + PAGE;

// A descriptor's word is `CLOSED`, or else has its target.
const CLOSED: u32 = 0;
/// This may be added. It means nothing where no program can start another, but is kept.
const CLOSES_ON_EXEC: u32 = 1;

/// What a descriptor names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Stream(Stream),
    /// The address of an [`Opening`] in the store.
    Opening(u32),
}

impl Target {
    /// The streams are 2, 4 and 6, which are the addresses of no record.
    pub fn to_word(self) -> u32 {
        match self {
            Self::Stream(stream) => 2 + 2 * stream as u32,
            Self::Opening(address) => address,
        }
    }

    pub fn from_word(word: u32) -> Self {
        match word & !CLOSES_ON_EXEC {
            word @ 2..=6 => Self::Stream(Stream::ALL[word as usize / 2 - 1]),
            address => Self::Opening(address),
        }
    }
}

/// Opens the first three, for a new process.
pub fn open_streams(space: AddressSpace) -> Result<(), Fault> {
    let words = Stream::ALL.map(|stream| Target::Stream(stream).to_word().to_be_bytes());
    space.store_as_kernel(TABLE, words.as_flattened())
}

fn place_of(descriptor: u64) -> Result<usize, Failure> {
    let number = descriptor as u32 as usize;
    if number < MOST { Ok(TABLE + 4 * number) } else { Err(EBADF) }
}

fn word(task: &UserTask, descriptor: u64) -> Result<u32, Failure> {
    let mut bytes = [0; 4];
    task.space().fetch_as_kernel(place_of(descriptor)?, &mut bytes)?;
    Ok(u32::from_be_bytes(bytes))
}

fn set_word(files: &Files, descriptor: u64, word: u32) -> Result<(), Failure> {
    Ok(files.task.space().store_as_kernel(place_of(descriptor)?, &word.to_be_bytes())?)
}

/// What `descriptor` names.
pub fn target(task: &UserTask, descriptor: u64) -> Result<Target, Failure> {
    match word(task, descriptor)? {
        CLOSED => Err(EBADF),
        word => Ok(Target::from_word(word)),
    }
}

/// No new descriptor may be as high as this.
fn limit(task: &UserTask) -> usize {
    Process::of(task).most_descriptors[0].load(Acquire) as usize
}

/// The first descriptor that is closed, from `lowest` on.
pub fn first_free(task: &UserTask, lowest: u64) -> Answer {
    let mut row = [[0; 4]; 32];
    let limit = limit(task);
    for first in (lowest as usize..limit).step_by(row.len()) {
        let row = &mut row[..32.min(limit - first)];
        task.space().fetch_as_kernel(TABLE + 4 * first, row.as_flattened_mut())?;
        if let Some(index) = row.iter().position(|&word| u32::from_be_bytes(word) == CLOSED) {
            return Ok((first + index) as u64);
        }
    }
    Err(EMFILE)
}

/// Has `descriptor` name `target` from now on, and returns it.
pub fn point(files: &Files, descriptor: u64, target: Target, closes_on_exec: bool) -> Answer {
    let old = word(files.task, descriptor)?;
    if let Target::Opening(address) = target {
        files.store().record(address).hold();
    }
    set_word(files, descriptor, target.to_word() | u32::from(closes_on_exec))?;
    if old != CLOSED {
        let_go(files, Target::from_word(old));
    }
    Ok((descriptor as u32).into())
}

/// Closes `descriptor`.
pub fn clear(files: &Files, descriptor: u64) -> Answer {
    let old = target(files.task, descriptor)?;
    set_word(files, descriptor, CLOSED)?;
    let_go(files, old);
    Ok(0)
}

fn let_go(files: &Files, target: Target) {
    if let Target::Opening(address) = target {
        Opening(files.store().record(address)).let_go(files);
    }
}

pub fn close(task: &UserTask, descriptor: u64) -> Answer {
    with_files(task, &mut |files| clear(files, descriptor))
}

/// Gives the target of `descriptor` another one: the first that is free, from `lowest` on.
pub fn duplicate(task: &UserTask, descriptor: u64, lowest: u64, closes_on_exec: bool) -> Answer {
    with_files(task, &mut |files| {
        let target = target(task, descriptor)?;
        if lowest as u32 > 0 && lowest as u32 as usize >= limit(task) {
            return Err(EINVAL);
        }
        point(files, first_free(task, (lowest as u32).into())?, target, closes_on_exec)
    })
}

pub fn dup2(task: &UserTask, old: u64, new: u64) -> Answer {
    if old as u32 == new as u32 { target(task, old).and(Ok(new)) } else { dup3(task, old, new, 0) }
}

pub fn dup3(task: &UserTask, old: u64, new: u64, flags: u64) -> Answer {
    if old as u32 == new as u32 || flags as u32 & !CLOSE_ON_EXEC != 0 {
        return Err(EINVAL);
    }
    if new as u32 as usize >= limit(task) {
        return Err(EBADF);
    }
    with_files(task, &mut |files| point(files, new, target(task, old)?, flags as u32 != 0))
}

pub fn fcntl(task: &UserTask, descriptor: u64, command: u64, argument: u64) -> Answer {
    const DUPLICATE: u32 = 0;
    const GET_CLOSE_ON_EXEC: u32 = 1;
    const SET_CLOSE_ON_EXEC: u32 = 2;
    const GET_FLAGS: u32 = 3;
    const SET_FLAGS: u32 = 4;
    const TEST_LOCK: u32 = 5;
    const SET_LOCK: u32 = 6;
    const AWAIT_LOCK: u32 = 7;
    const DUPLICATE_CLOSE_ON_EXEC: u32 = 1030;
    let command = command as u32;
    if matches!(command, DUPLICATE | DUPLICATE_CLOSE_ON_EXEC) {
        return duplicate(task, descriptor, argument, command != DUPLICATE);
    }
    with_files(task, &mut |files| {
        let target = target(task, descriptor)?;
        let opening = || Opening::of(files, descriptor, NOT_SERVED);
        match (command, target) {
            (GET_CLOSE_ON_EXEC, _) => Ok((word(task, descriptor)? & CLOSES_ON_EXEC).into()),
            (SET_CLOSE_ON_EXEC, _) => {
                point(files, descriptor, target, argument & 1 != 0).and(Ok(0))
            }
            (GET_FLAGS, Target::Stream(Stream::Input)) => Ok(opening::READ_ONLY.into()),
            (GET_FLAGS, Target::Stream(_)) => Ok(opening::WRITE_ONLY.into()),
            (GET_FLAGS, _) => Ok(opening()?.flags().into()),
            // Only that one flag would change what a stream does.
            (SET_FLAGS, Target::Stream(_)) if argument as u32 & NONBLOCKING == 0 => Ok(0),
            (SET_FLAGS, _) => {
                opening()?.set_flags(u32::MAX, argument as u32);
                Ok(0)
            }
            (TEST_LOCK | SET_LOCK | AWAIT_LOCK, _) => {
                opening::lock_part(files, opening()?, command == TEST_LOCK, argument)
            }
            _ => Err(NOT_SERVED),
        }
    })
}

/// Nothing has a terminal's settings. musl asks for the size of the window, to learn whether to
/// write each line at once. So that is answered wherever a person may be reading.
pub fn ioctl(task: &UserTask, descriptor: u64, request: u64, argument: u64) -> Answer {
    const GET_WINDOW_SIZE: u32 = 0x5413;
    const COUNT_INPUT: u32 = 0x541B;
    const SET_NONBLOCKING: u32 = 0x5421;
    let has_a_person =
        |stream| !jobs::has_stream_link() || jobs::host_note().is_terminal[stream as usize];
    let tell_count = |count: u32| -> Answer {
        user::store_bytes(task.space(), argument, &count.to_be_bytes())?;
        Ok(0)
    };
    match (request as u32, target(task, descriptor)?) {
        (GET_WINDOW_SIZE, Target::Stream(stream)) if has_a_person(stream) => {
            // Zeros say that the size is not known.
            user::store(task.space(), argument, [0])?;
            Ok(0)
        }
        (COUNT_INPUT, Target::Stream(Stream::Input)) => {
            task.await_input(Some(0))?;
            tell_count(task.input_in_hand() as u32)
        }
        (COUNT_INPUT, _) => with_files(task, &mut |files| {
            let opening = Opening::of(files, descriptor, ENOTTY)?;
            if !matches!(opening.file().kind(), Kind::File | Kind::Pipe) {
                return Err(ENOTTY);
            }
            let size = u64::from(opening.file().get(Field::SIZE));
            tell_count(size.saturating_sub(opening.position()) as u32)
        }),
        (SET_NONBLOCKING, _) => with_files(task, &mut |files| {
            let mut is_on = [0; 4];
            user::fetch_bytes(task.space(), argument, &mut is_on)?;
            let flags = if is_on == [0; 4] { 0 } else { NONBLOCKING };
            Opening::of(files, descriptor, NOT_SERVED)?.set_flags(NONBLOCKING, flags);
            Ok(0)
        }),
        _ => Err(ENOTTY),
    }
}
