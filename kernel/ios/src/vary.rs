//! The operator's commands for devices: VARY, SWAP and their part of D M.

use crate::path::{self, Path};
use crate::unit::{self, Unit, Wish};
use crate::{ADAPTERS, PAGING_VOLUME, READER, SPOOL, start_task_for};
use core::fmt::{self, Write};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use logic::command::Vary;
use logic::cpus::{Cpu, CpuSet};
use logic::line::Line;
use logic::name::Name;
use supervisor::console::copies::DISPLAY;
use supervisor::io::{self, Device, TYPEWRITER};
use supervisor::recovery::{Progress, Step};
use supervisor::{console, cpu, wto};

/// Time enough to copy a whole volume to a path that has missed it.
const SURVEY_TIME: Duration = Duration::from_secs(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    NoSuchDevice,
    NoSuchPath,
    LastPath,
    LastConsole,
    Paging,
    NotUsable,
    NoVolume,
    NotADisk,
    InUse(Name),
    HasVolume(Name),
    /// It goes offline when that job has finished with it.
    Pending(Name),
    StillBusy,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSuchDevice => f.write_str("there is no such device; D M lists them"),
            Self::NoSuchPath => {
                f.write_str("there is no such path to a disk or printer; D M lists them")
            }
            Self::LastPath => f.write_str("it is the last path to the device"),
            Self::LastConsole => f.write_str("it is the last console"),
            Self::Paging => f.write_str("the system pages or spools to it"),
            Self::NotUsable => f.write_str("it has no volume that can be used"),
            Self::NoVolume => f.write_str("it has no volume"),
            Self::NotADisk => {
                f.write_str("SWAP is between two different disk drives, of 0130 to 0133")
            }
            Self::HasVolume(name) => {
                write!(f, "the other drive has volume {name}; vary it offline first")
            }
            Self::InUse(job) => write!(f, "{job} has the other drive"),
            Self::Pending(job) => {
                write!(f, "{job} has it; it goes offline when that job frees it or ends")
            }
            Self::StillBusy => {
                f.write_str("its I/O has not ended; the change is made when it does")
            }
        }
    }
}

/// Has the unit's task look at what is wanted, and waits until it has.
pub(crate) fn consult(unit: &'static Unit) -> Result<(), Refused> {
    let question = unit.ask();
    start_task_for(unit);
    unit.await_answer(question, SURVEY_TIME).then_some(()).ok_or(Refused::StillBusy)
}

/// Has a path examined afresh.
fn restore(path: &Path) {
    io::fault::mend(&path.device);
    path.device.is_varied_offline.store(false, Release);
    path.tried.store(0, Release);
}

pub fn vary_device(number: u16, way: Vary) -> Result<(), Refused> {
    io::look_for_changes();
    let is_not_a_path = |device: &&Device| !path::ALL.iter().any(|path| path.device.is(device));
    let found = io::find(number);
    if let Some(device) = found.filter(is_not_a_path) {
        return vary_other(device, way == Vary::Online);
    }
    let path = path::numbered(number).ok_or(Refused::NoSuchDevice)?;
    let unit = unit::on_drive(path.drive());
    if unit.owner().is_none() && !unit.paths().iter().any(|path| path.device.is_present()) {
        return Err(Refused::NoSuchDevice);
    }
    match way {
        Vary::Online => {
            unit.paths().iter().for_each(restore);
            unit.set_wish(Wish::Online);
            consult(unit)?;
            unit.is_ready().then_some(()).ok_or(Refused::NotUsable)
        }
        Vary::Offline | Vary::Force => {
            let queue = unit.ucb.obtain();
            let user =
                unit.owner().filter(|_| way == Vary::Offline && unit.wish() != Wish::Offline);
            unit.set_wish(if user.is_some() { Wish::Draining } else { Wish::Offline });
            drop(queue);
            consult(unit)?;
            user.map_or(Ok(()), |job| Err(Refused::Pending(job)))
        }
    }
}

fn vary_other(device: &Device, online: bool) -> Result<(), Refused> {
    if !online && (device.is(&PAGING_VOLUME) || device.is(&SPOOL)) {
        return Err(Refused::Paging);
    } else if !online && device.is(&TYPEWRITER) && !console::has_line_mode() {
        return Err(Refused::LastConsole);
    }
    device.note_ready();
    device.is_varied_offline.store(!online, Release);
    device.wake_driver();
    Ok(())
}

/// Varies a whole path, or only one CPU's way to it (modelled).
pub fn vary_path(number: u16, from: Option<Cpu>, online: bool) -> Result<(), Refused> {
    io::look_for_changes();
    let path = path::numbered(number)
        .filter(|path| path.device.is_present())
        .ok_or(Refused::NoSuchPath)?;
    let (unit, device) = (unit::on_drive(path.drive()), &path.device);
    let is_last = unit.is_good(path) && unit.good_paths().count() == 1;
    let is_left_in_reach = |cpu| !device.reach().without(cpu).and(cpu::online()).is_empty();
    if !online && is_last && !from.is_some_and(is_left_in_reach) {
        return Err(Refused::LastPath);
    }
    match (from.map(|cpu| CpuSet::only(cpu).0), online) {
        (Some(bit), true) => _ = device.unreachable_from.fetch_and(!bit, AcqRel),
        (Some(bit), false) => _ = device.unreachable_from.fetch_or(bit, AcqRel),
        (None, true) => restore(path),
        (None, false) => device.take_offline(),
    }
    consult(unit)?;
    device.started_from.store(0, Release);
    if online && from.is_none() && !unit.is_good(path) { Err(Refused::NotUsable) } else { Ok(()) }
}

/// Moves a unit, with its job and its queue, to another drive. Tells whether its volume is there yet.
pub fn swap(from: u16, to: u16) -> Result<bool, Refused> {
    swap_once(Progress::new().step(1), from, to)
}

/// As [`swap`], but if `step` is done already, only waits for the end of that move.
pub fn swap_once(step: Step<'_>, from: u16, to: u16) -> Result<bool, Refused> {
    let drive =
        |number| path::numbered(number).map(Path::drive).filter(|&drive| drive != path::PRINTER);
    let (from, to) =
        drive(from).zip(drive(to)).filter(|(from, to)| from != to).ok_or(Refused::NotADisk)?;
    await_moves()?;
    if !step.is_done() {
        order_move(step, from, to)?;
    }
    Ok(unit::on_drive(to).is_ready())
}

/// Waits until no unit is on its way to another drive.
fn await_moves() -> Result<(), Refused> {
    unit::ALL.iter().filter(|unit| unit.moving_to.load(Acquire) != 0).try_for_each(consult)
}

/// Clears drive `to`, and tells the task of the unit on drive `from` to move there.
fn order_move(step: Step<'_>, from: usize, to: usize) -> Result<(), Refused> {
    io::look_for_changes();
    let (unit, other) = (unit::on_drive(from), unit::on_drive(to));
    if unit.label().is_none() || unit.wish() == Wish::Offline {
        return Err(Refused::NoVolume);
    }
    {
        let _queue = other.ucb.obtain();
        other.owner().map_or(Ok(()), |job| Err(Refused::InUse(job)))?;
        other.label().map_or(Ok(()), |label| Err(Refused::HasVolume(label.name)))?;
        other.set_wish(Wish::Offline);
    }
    consult(other)?;
    other.paths().iter().for_each(restore);
    step.swap(&unit.moving_to, 0, to as u64 + 1);
    consult(unit)
}

/// A device that would be out of reach without `cpu`.
pub fn reached_only_from(cpu: Cpu) -> Option<u16> {
    let needs_it = |unit: &&Unit| {
        let others = cpu::online().without(cpu);
        !others.is_empty()
            && unit.is_ready()
            && unit.good_paths().all(|(path, _)| path.device.reach().and(others).is_empty())
    };
    unit::ALL.iter().find(needs_it).map(|unit| unit.paths()[0].device.number())
}

/// The CPUs that have started I/O on a path since its reach was last changed, if not all can.
pub fn started_from(number: u16) -> CpuSet {
    CpuSet(path::numbered(number).map_or(0, |path| path.device.started_from.load(Acquire)))
}

/// Whether that path is being used.
pub fn is_good(number: u16) -> bool {
    path::numbered(number).is_some_and(|path| unit::on_drive(path.drive()).is_good(path))
}

pub fn display() {
    let others = [
        (&TYPEWRITER, "3215 console"),
        (&DISPLAY, "3270 console"),
        (&READER, "card reader"),
        (&PAGING_VOLUME, "paging disk"),
        (&SPOOL, "shared spool"),
    ];
    for (device, kind) in
        others.into_iter().chain(ADAPTERS.iter().map(|it| (it, "channel-to-channel adapter")))
    {
        if device.is_present() {
            wto!(Devices, "{device} {kind}, {}", device.state());
        }
    }
    for unit in (0..unit::UNITS).map(unit::on_drive) {
        if unit.paths().iter().any(|path| path.device.is_present()) || unit.owner().is_some() {
            display_unit(unit);
        }
    }
}

fn display_unit(unit: &'static Unit) {
    let mut line = Line::format(format_args!(
        "{unit} {}, ",
        if unit.is_printer() { "printer" } else { "disk" }
    ));
    let _ = line.write_str(match unit.wish() {
        Wish::Offline => "offline",
        Wish::Draining => "going offline",
        Wish::Online if unit.is_ready() => "online",
        Wish::Online => "not ready",
    });
    if let Some(label) = unit.label() {
        let _ = write!(line, ", volume {} of {} blocks", label.name, label.blocks);
    }
    if let Some(job) = unit.owner() {
        let _ = write!(line, ", allocated to {job}; requests: {}", unit.ucb.obtain().length());
    }
    wto!(Devices, "{line}");
    for path in unit.paths().iter().filter(|path| path.device.is_present()) {
        let (device, state) = (&path.device, if unit.is_good(path) { "online" } else { "offline" });
        match device.reach() {
            CpuSet::ALL => wto!(Devices, "    path {device} {state}"),
            reach => wto!(
                Devices,
                "    path {device} {state}, from CPUs {} only (modelled); I/O started on: {}",
                reach.and(cpu::online()),
                started_from(device.number())
            ),
        }
    }
}
