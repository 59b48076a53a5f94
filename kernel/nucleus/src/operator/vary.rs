//! The answers to SWAP, and to VARY for devices, paths and storage.
//!
//! Most of these say what state something is to be in, so they can be carried out again.

use core::fmt;
use core::ops::Range;
use logic::command::{DeviceList, Vary};
use logic::cpus::Cpu;
use logic::line::Line;
use logic::message::{Id, ReturnCode};
use paging::vary as storage;
use supervisor::operator::command;
use supervisor::recovery::Progress;
use supervisor::{answer, io, message};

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

/// Varies each device in `list`, with a message for each. A range stands for the devices that the
/// machine has in it. The command counts as refused if any of them is.
pub fn devices(list: DeviceList, way: Vary) -> ReturnCode {
    static REPORTED: Progress = Progress::new();
    static FOUND_ONE: Progress = Progress::new();
    static REFUSED_ONE: Progress = Progress::new();
    io::look_for_changes();
    let is_meant = |&number: &u16| list.names(number) || io::find(number).is_some();
    for number in list.numbers().filter(is_meant) {
        command::step(&FOUND_ONE).mark_done();
        let reported = command::step_for(number, &REPORTED);
        if reported.is_done() {
            continue;
        }
        let result = ios::vary_device(number, way);
        if result.is_err() {
            command::step(&REFUSED_ONE).mark_done();
        }
        let (id, text) = outcome(format_args!("{number:04X}"), way == Vary::Online, result);
        message::write_once(reported, id, format_args!("{text}"));
    }

    if !command::step(&FOUND_ONE).is_done() {
        answer!(Refused, DeviceRefused, "there is no device in that range; D U lists them")
    } else if command::step(&REFUSED_ONE).is_done() {
        ReturnCode::Refused
    } else {
        ReturnCode::Ok
    }
}

pub fn path(number: u16, from: Option<Cpu>, online: bool) -> ReturnCode {
    let whose =
        from.map_or(Line::EMPTY, |cpu| Line::format(format_args!(" from {cpu} (modelled)")));
    report(format_args!("path {number:04X}{whose}"), online, ios::vary_path(number, from, online))
}

fn report(what: fmt::Arguments<'_>, online: bool, result: Result<(), ios::Refused>) -> ReturnCode {
    let code = if result.is_ok() { ReturnCode::Ok } else { ReturnCode::Refused };
    let (id, text) = outcome(what, online, result);
    command::write_answer(code, id, format_args!("{text}"))
}

/// The message that tells how the varying of a device or a path has gone.
fn outcome(what: fmt::Arguments<'_>, online: bool, result: Result<(), ios::Refused>) -> (Id, Line) {
    let message = |id, rest: fmt::Arguments<'_>| (id, Line::format(format_args!("{what} {rest}")));
    match result {
        Ok(()) if online => message(Id::PathOnline, format_args!("is online")),
        Ok(()) => message(Id::PathOffline, format_args!("is offline")),
        Err(why @ ios::Refused::LastPath) => {
            message(Id::LastPath, format_args!("stays online: {why}"))
        }
        Err(why @ ios::Refused::NoSuchPath) => {
            message(Id::NoSuchPath, format_args!("is not varied: {why}"))
        }
        Err(why) => message(Id::DeviceRefused, format_args!("is not varied now: {why}")),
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
