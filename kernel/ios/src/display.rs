//! The state of the devices, as the operator's D M (display matrix) command and the demos show it.

use crate::devices::DISPLAY;
use crate::path::{self, Path};
use crate::ucb::{self, UCBS, Ucb, Wanted};
use crate::{ADAPTERS, PAGING_VOLUME, READER, SPOOL};
use core::fmt::{Display, Write};
use logic::cpus::CpuSet;
use logic::line::Line;
use supervisor::io::{Device, Kind, TYPEWRITER};
use supervisor::{cpu, wto};

/// Whether requests may now go by the path with this device number.
pub fn is_good(number: u16) -> bool {
    path::numbered(number).is_some_and(|path| ucb::on_drive(path.drive()).is_good(path))
}

/// The CPUs that have started I/O on the path with this device number since it was last varied.
/// They are recorded only while some CPU cannot reach the path.
pub fn started_from(number: u16) -> CpuSet {
    match path::numbered(number) {
        Some(path) => path.device.started_from(),
        None => CpuSet::NONE,
    }
}

/// Writes to the console a line for each device, and for each path to a disk or the printer.
pub fn display() {
    display_device(&TYPEWRITER, &Kind::Typewriter);
    display_device(&DISPLAY, &Kind::Display);
    display_device(&READER, &Kind::Reader);
    display_device(&PAGING_VOLUME, &"paging disk");
    display_device(&SPOOL, &"shared spool");
    for adapter in &ADAPTERS {
        display_device(adapter, &"channel-to-channel adapter");
    }
    for drive in 0..UCBS {
        let ucb = ucb::on_drive(drive);
        if ucb.is_present() || ucb.owner().is_some() {
            display_ucb(ucb);
        }
    }
}

/// Writes the line for a device that has no UCB, if it is present.
fn display_device(device: &Device, what: &dyn Display) {
    if device.is_present() {
        wto!(Devices, "{device} {what}, {}", device.state());
    }
}

fn display_ucb(ucb: &'static Ucb) {
    let what = if ucb.is_printer() { "printer" } else { "disk" };
    let mut line = Line::format(format_args!("{ucb} {what}, "));
    let state = match ucb.wanted() {
        Wanted::Offline => "offline",
        Wanted::Draining => "going offline",
        Wanted::Online if ucb.is_ready() => "online",
        Wanted::Online => "not ready",
    };
    let _ = line.write_str(state);
    if let Some(label) = ucb.label() {
        let _ = write!(line, ", volume {} of {} blocks", label.name, label.blocks);
    }
    if let Some(job) = ucb.owner() {
        let _ = write!(line, ", allocated to {job}; requests: {}", ucb.queue.obtain().length());
    }
    wto!(Devices, "{line}");

    for path in ucb.paths() {
        if path.device.is_present() {
            display_path(ucb, path);
        }
    }
}

fn display_path(ucb: &Ucb, path: &Path) {
    let device = &path.device;
    let state = if ucb.is_good(path) { "online" } else { "offline" };
    match device.reach() {
        CpuSet::ALL => wto!(Devices, "    path {device} {state}"),
        reach => wto!(
            Devices,
            "    path {device} {state}, from {} only (modelled); I/O started on: {}",
            reach.and(cpu::online()).in_words(),
            started_from(device.number())
        ),
    }
}
