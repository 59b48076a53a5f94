//! `poll` and `select`: waiting until a stream is ready, or only for a time.
//!
//! Output is always ready, though a write may then have to wait for the reader. So input is all that
//! there is to wait for. A signal either ends the job or is ignored, so none cuts a wait short.

use crate::descriptors::{self, MOST};
use crate::errno::{Answer, EINVAL, Failure};
use crate::time::{self, Unit};
use crate::{signals, user};
use core::time::Duration;
use jobs::UserTask;
use logic::tod;
use supervisor::clock;
use upper_logic::link::Stream;

// The events of `poll`. The first two have two names each.
const READABLE: u16 = 0x001 | 0x040;
const WRITABLE: u16 = 0x004 | 0x100;
const NOT_OPEN: u16 = 0x020;

/// What a call has found out before it waits.
#[derive(Default)]
struct Interest {
    wants_input: bool,
    /// Some descriptor has an answer already.
    has_answer: bool,
}

impl Interest {
    /// Waits as the call must, but no longer than `until`. Tells whether input is ready.
    fn wait(self, task: &UserTask, until: Option<u64>) -> Result<bool, Failure> {
        let until = if self.has_answer { Some(0) } else { until };
        if self.wants_input {
            return Ok(task.await_input(until)?);
        }
        while until.is_none_or(|until| clock::monotonic() < until) {
            task.wait(until)?;
        }
        Ok(false)
    }
}

pub fn poll(task: &UserTask, table: u64, count: u64, milliseconds: u64) -> Answer {
    // A negative time is no limit.
    let limit = u64::try_from(milliseconds as i32).ok().map(Duration::from_millis);
    poll_until(task, table, count, limit.map(time::after))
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
    (address != 0).then(|| time::fetch(task, address, unit).map(time::after)).transpose()
}

/// Each entry of the table is a descriptor of 32 bits, the events that are wanted, and those that are found.
fn poll_until(task: &UserTask, table: u64, count: u64, until: Option<u64>) -> Answer {
    let mut entries = [[0; 8]; MOST];
    let entries = entries.get_mut(..count as u32 as usize).ok_or(EINVAL)?;
    user::fetch_bytes(task.space(), table, entries.as_flattened_mut())?;
    let events_of = |entry: &[u8; 8], has_input: bool| {
        let bits = u64::from_be_bytes(*entry);
        let descriptor = bits >> 32;
        let wanted = (bits >> 16) as u16;
        match descriptors::stream(task, descriptor) {
            Ok(Stream::Input) if has_input => wanted & READABLE,
            Ok(Stream::Input) => 0,
            Ok(_) => wanted & WRITABLE,
            // A negative descriptor marks an entry that is not in use.
            Err(_) if (descriptor as i32) < 0 => 0,
            Err(_) => NOT_OPEN,
        }
    };

    let mut interest = Interest::default();
    for entry in entries.iter() {
        interest.has_answer |= events_of(entry, false) != 0;
        interest.wants_input |= events_of(entry, true) != events_of(entry, false);
    }
    let has_input = interest.wait(task, until)?;

    let mut ready = 0;
    for entry in entries.iter_mut() {
        let events = events_of(entry, has_input);
        entry[6..].copy_from_slice(&events.to_be_bytes());
        ready += u64::from(events != 0);
    }
    user::store_bytes(task.space(), table, entries.as_flattened())?;
    Ok(ready)
}

/// `sets` are the addresses of three sets of descriptors: to read, to write, and for exceptions.
/// Every descriptor that there can be is in a set's first doubleword.
pub fn select(task: &UserTask, count: u64, sets: [u64; 3], limit: u64, unit: Unit) -> Answer {
    let count = u32::try_from(count as i32).or(Err(EINVAL))?.min(u64::BITS);
    let until = deadline(task, limit, unit)?;
    let sets = sets.map(|address| if count == 0 { 0 } else { address });
    let mut wanted = [0; 3];
    for (set, address) in wanted.iter_mut().zip(sets) {
        if address != 0 {
            [*set] = user::fetch(task.space(), address)?;
        }
    }

    let mut inputs = 0;
    let mut outputs = 0;
    for descriptor in 0..count {
        let bit = 1 << descriptor;
        if wanted.iter().any(|set| set & bit != 0) {
            match descriptors::stream(task, descriptor.into())? {
                Stream::Input => inputs |= bit,
                _ => outputs |= bit,
            }
        }
    }
    let readable: u64 = wanted[0] & inputs;
    let writable: u64 = wanted[1] & outputs;
    let interest = Interest { wants_input: readable != 0, has_answer: writable != 0 };
    let readable = if interest.wait(task, until)? { readable } else { 0 };

    for (set, address) in [readable, writable, 0].into_iter().zip(sets) {
        user::store_if_wanted(task.space(), address, [set])?;
    }
    if let Some(until) = until {
        // The program is told how much of its time is left, if its storage allows that.
        let left = tod::duration(until.saturating_sub(clock::monotonic()));
        let _ = user::store(task.space(), limit, unit.split(left));
    }
    Ok((readable.count_ones() + writable.count_ones()).into())
}
