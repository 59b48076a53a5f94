//! `poll` and `select`: waiting until a stream or a pipe is ready, or only for a time.
//!
//! Files are always ready. So is output, though a write may then have to wait for the reader.
//! A signal either ends the job or is ignored, so none cuts a wait short.

use crate::descriptors::{self, MOST, Target};
use crate::errno::{Answer, BAD_DESCRIPTOR, EBADF, EINVAL, Failure};
use crate::files::opening::Opening;
use crate::files::{self, pipe};
use crate::time::{self, Unit};
use crate::{signals, user};
use core::time::Duration;
use jobs::{Memo, UserTask};
use logic::tod;
use supervisor::clock;
use upper_logic::files::Kind;
use upper_logic::link::Stream;

// The events of `poll`. The first two have two names each, and the rest are told unasked.
pub const READABLE: u16 = 0x001 | 0x040;
pub const WRITABLE: u16 = 0x004 | 0x100;
pub const BROKEN: u16 = 0x008;
pub const HUNG_UP: u16 = 0x010;
const NOT_OPEN: u16 = 0x020;

/// A thread cannot sleep for both input and a pipe. So it then looks at the pipe this often.
const NAP: Duration = Duration::from_millis(5);

/// One look at all of a call's descriptors, and what it has met that is worth waiting for.
struct Look<'a> {
    task: &'a UserTask,
    wants_input: bool,
    has_pipe: bool,
}

impl Look<'_> {
    /// Which of the events that are `wanted` there are at `descriptor`.
    fn events(&mut self, descriptor: u64, wanted: u16) -> Result<u16, Failure> {
        let task = self.task;
        let events = match descriptors::target(task, descriptor)? {
            Target::Stream(Stream::Input) if wanted & READABLE != 0 => {
                self.wants_input = true;
                if task.await_input(Some(0))? { READABLE } else { 0 }
            }
            Target::Stream(Stream::Input) => 0,
            Target::Stream(_) => WRITABLE,
            Target::Opening(_) => files::with_files(task, &mut |files| {
                let opening = Opening::of(files, descriptor, EBADF)?;
                let is_pipe = opening.file().kind() == Kind::Pipe;
                self.has_pipe |= is_pipe;
                Ok(if is_pipe { pipe::events(opening) } else { READABLE | WRITABLE }.into())
            })? as u16,
        };
        Ok(events & (wanted | BROKEN | HUNG_UP))
    }
}

/// Calls `count_ready` until that finds some descriptor ready, or `until` has come.
fn await_ready(
    task: &UserTask,
    until: Option<u64>,
    count_ready: &mut dyn FnMut(&mut Look) -> Answer,
) -> Answer {
    loop {
        let seen = files::news(task);
        let mut look = Look { task, wants_input: false, has_pipe: false };
        let ready = count_ready(&mut look)?;
        if ready > 0 || until.is_some_and(|until| clock::monotonic() >= until) {
            return Ok(ready);
        }
        if !look.wants_input {
            files::await_news(task, seen, until)?;
        } else if look.has_pipe {
            task.await_input(Some(until.unwrap_or(u64::MAX).min(time::after(NAP))))?;
        } else {
            task.await_input(until)?;
        }
    }
}

pub fn poll(task: &UserTask, table: u64, count: u64, milliseconds: u64) -> Answer {
    // A negative time is no limit.
    let limit = u64::try_from(milliseconds as i32).ok().map(Duration::from_millis);
    let until =
        limit.map(|limit| task.once(Memo::Deadline, || Ok::<_, Failure>(time::after(limit))));
    poll_until(task, table, count, until.transpose()?)
}

pub fn ppoll(task: &UserTask, table: u64, count: u64, limit: u64, mask: u64) -> Answer {
    let until = deadline(task, limit, Unit::Nanoseconds)?;
    signals::with_mask(task, mask, &|| poll_until(task, table, count, until))
}

/// As [`select`]. The address of a mask of signals is at `extra`, if that is not zero.
pub fn pselect(task: &UserTask, count: u64, sets: [u64; 3], limit: u64, extra: u64) -> Answer {
    let [mask] = if extra == 0 { [0] } else { user::fetch(task.space(), extra)? };
    signals::with_mask(task, mask, &|| select(task, count, sets, limit, Unit::Nanoseconds))
}

/// When a wait ends whose length is at `address`. With no address it does not.
fn deadline(task: &UserTask, address: u64, unit: Unit) -> Result<Option<u64>, Failure> {
    let deadline = || time::fetch(task, address, unit).map(time::after);
    (address != 0).then(|| task.once(Memo::Deadline, deadline)).transpose()
}

/// Each entry of the table is a descriptor of 32 bits, the events that are wanted, and those that are found.
fn poll_until(task: &UserTask, table: u64, count: u64, until: Option<u64>) -> Answer {
    let count = u64::from(count as u32);
    if count > MOST as u64 {
        return Err(EINVAL);
    }
    await_ready(task, until, &mut |look| {
        let mut ready = 0;
        for address in (0..count).map(|number| table.wrapping_add(8 * number)) {
            let [entry] = user::fetch(task.space(), address)?;
            let descriptor = entry >> 32;
            let events = match look.events(descriptor, (entry >> 16) as u16) {
                // A negative descriptor marks an entry that is not in use.
                _ if (descriptor as i32) < 0 => 0,
                Err(Failure::Error(BAD_DESCRIPTOR)) => NOT_OPEN,
                other => other?,
            };
            user::store_bytes(task.space(), address + 6, &events.to_be_bytes())?;
            ready += u64::from(events != 0);
        }
        Ok(ready)
    })
}

/// `sets` are the addresses of three sets of descriptors: to read, to write, and for exceptions.
pub fn select(task: &UserTask, count: u64, sets: [u64; 3], limit: u64, unit: Unit) -> Answer {
    /// The events that put a descriptor in each set.
    const EVENTS: [u16; 3] = [READABLE | HUNG_UP | BROKEN, WRITABLE | BROKEN, 0];
    let count = usize::try_from(count as i32).or(Err(EINVAL))?.min(MOST);
    let until = deadline(task, limit, unit)?;
    // A set has a bit for each descriptor, in doublewords.
    let words = count.div_ceil(64);
    let mut found = [[[0; 8]; MOST / 64]; 3];
    let ready = await_ready(task, until, &mut |look| {
        let mut ready = 0;
        for ((set, address), events) in
            found.iter_mut().zip(sets).zip(EVENTS).filter(|((_, it), _)| *it != 0)
        {
            user::fetch_bytes(task.space(), address, set[..words].as_flattened_mut())?;
            for descriptor in 0..64 * words {
                let word = u64::from_be_bytes(set[descriptor / 64]);
                let bit = 1 << (descriptor % 64);
                if word & bit == 0 {
                    continue;
                }
                if descriptor < count && look.events(descriptor as u64, events)? & events != 0 {
                    ready += 1;
                } else {
                    set[descriptor / 64] = (word & !bit).to_be_bytes();
                }
            }
        }
        Ok(ready)
    })?;

    for (set, address) in found.iter().zip(sets).filter(|&(_, address)| address != 0) {
        user::store_bytes(task.space(), address, set[..words].as_flattened())?;
    }
    if let Some(until) = until {
        // The program is told how much of its time is left, if its storage allows that.
        let left = tod::duration(until.saturating_sub(clock::monotonic()));
        let _ = user::store(task.space(), limit, unit.split(left));
    }
    Ok(ready)
}
