//! The answers to SWAP, and to VARY for devices, paths and storage.
//!
//! Most of these say what state something is to be in, so they can be carried out again.

use core::fmt;
use core::ops::Range;
use logic::command::Vary;
use logic::cpus::Cpu;
use logic::line::Line;
use logic::message::ReturnCode;
use paging::vary as storage;
use supervisor::answer;
use supervisor::operator::command;
use supervisor::recovery::Progress;

/// Refuses to take `cpu` offline if that would put a device out of reach.
pub fn keep_last_path(cpu: Cpu) -> Option<ReturnCode> {
    let device = ios::reached_only_from(cpu)?;
    Some(answer!(
        Refused,
        LastPath,
        "{cpu} stays online: it has the last path to {device:04X} (modelled)"
    ))
}

pub fn device(number: u16, way: Vary) -> ReturnCode {
    report(format_args!("{number:04X}"), way == Vary::Online, ios::vary_device(number, way))
}

pub fn path(number: u16, from: Option<Cpu>, online: bool) -> ReturnCode {
    let whose =
        from.map_or(Line::EMPTY, |cpu| Line::format(format_args!(" from {cpu} (modelled)")));
    report(format_args!("path {number:04X}{whose}"), online, ios::vary_path(number, from, online))
}

fn report(what: fmt::Arguments<'_>, online: bool, result: Result<(), ios::Refused>) -> ReturnCode {
    match result {
        Ok(()) if online => answer!(Ok, PathOnline, "{what} is online"),
        Ok(()) => answer!(Ok, PathOffline, "{what} is offline"),
        Err(why @ ios::Refused::LastPath) => {
            answer!(Refused, LastPath, "{what} stays online: {why}")
        }
        Err(why @ ios::Refused::NoSuchPath) => {
            answer!(Refused, NoSuchPath, "{what} is not varied: {why}")
        }
        Err(why) => answer!(Refused, DeviceRefused, "{what} is not varied now: {why}"),
    }
}

pub fn swap(from: u16, to: u16) -> ReturnCode {
    static ORDERED: Progress = Progress::new();
    match ios::swap_once(command::step(&ORDERED), from, to) {
        Ok(true) => answer!(
            Ok,
            Swapped,
            "the volume on {from:04X} is now on {to:04X}, and {from:04X} is offline"
        ),
        Ok(false) => {
            answer!(Ok, Swapped, "{from:04X} is offline; its volume can now be moved to {to:04X}")
        }
        Err(why) => answer!(Refused, DeviceRefused, "{from:04X} is not swapped: {why}"),
    }
}

pub fn storage(range: Range<usize>, online: bool) -> ReturnCode {
    let what = Line::format(format_args!("storage {}K-{}K", range.start >> 10, range.end >> 10));
    let result = if online { storage::vary_online(range).map(|()| 0) } else { take_offline(range) };
    match result {
        Ok(_) if online => answer!(Ok, StorageOnline, "{what} is online"),
        Ok(moved) => {
            answer!(Ok, StorageOffline, "{what} is offline; frames moved out of it: {moved}")
        }
        Err(why @ storage::Refused::NotInstalled) => {
            answer!(Refused, BadStorage, "{what} is not varied: {why}")
        }
        Err(why @ storage::Refused::Permanent(_)) => {
            answer!(Refused, PermanentStorage, "{what} stays online: {why}")
        }
        Err(why @ storage::Refused::Needed) => {
            answer!(Refused, StorageNeeded, "{what} stays online: {why}")
        }
    }
}

/// Once it has begun, it ends with all of `range` offline or none, so it is not checked again.
fn take_offline(range: Range<usize>) -> Result<usize, storage::Refused> {
    static CHECKED: Progress = Progress::new();
    if !command::step(&CHECKED).is_done() {
        storage::check(&range)?;
        command::step(&CHECKED).mark_done();
    }
    storage::empty(range)
}
