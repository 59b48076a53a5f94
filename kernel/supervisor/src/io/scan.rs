//! Matching the devices that the kernel knows with the machine's subchannels.

use super::kind::{self, Kind, Unreachable};
use super::{DEVICES, Device, devices};
use crate::recovery::Step;
use crate::{message_queue, wto, wto_once};
use core::fmt::Write;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::line::Line;
use zarch::channel::{self, Subchannel};

/// In a complex the launcher gives the numbers, and has adapters at others that must not be touched.
static IS_IN_COMPLEX: AtomicBool = AtomicBool::new(false);

/// Looks for each of `devices`, and keeps the list for later scans. For IPL.
pub(crate) fn find_devices(devices: &'static [&'static Device], is_in_complex: bool) {
    DEVICES.call_once(|| devices);
    IS_IN_COMPLEX.store(is_in_complex, Release);
    while channel::take_report().is_some() {}
    take_new_devices();
    message_queue::set_copying(super::display().is_some());
    // What IPL finds is not announced as a change.
    for device in devices {
        announcement(device).mark_done();
    }
}

/// Tells the operator which consoles, reader and printer IPL has taken.
pub(crate) fn announce_devices() {
    let mut line = Line::EMPTY;
    for device in devices().filter(|device| device.kind.may_be_anywhere()) {
        let separator = if line.as_bytes().is_empty() { "" } else { "; " };
        let _ = if device.is_present() {
            write!(line, "{separator}{} {device}", device.kind)
        } else {
            write!(line, "{separator}no {}", device.kind)
        };
    }
    wto!(Ipl, "{line}");
}

/// Finds what has been detached and attached since the last scan.
pub(super) fn scan() {
    for device in devices() {
        let Some(subchannel) = device.subchannel() else { continue };
        // One that has been attached afresh is not enabled.
        let is_as_it_was = |(number, is_enabled)| {
            number == device.number() && (is_enabled || device.is_cut.load(Acquire))
        };
        if !subchannel.describe().is_some_and(is_as_it_was) {
            device.set_subchannel(None);
        }
    }
    // Those that have gone are announced now, as one may be back on the same subchannel.
    announce_changes();
    forget_refusals();
    take_new_devices();
    announce_changes();
}

/// The step of telling the operator of the connection that `device` has now.
fn announcement(device: &Device) -> Step<'_> {
    Step::storing(&device.announced, device.connection())
}

/// Tells of each device that has come or gone, also in a scan that was cut short.
fn announce_changes() {
    // A 3270 that has come gets this news too.
    message_queue::set_copying(super::display().is_some());
    for device in devices() {
        let change = if device.is_present() { "attached" } else { "detached" };
        wto_once!(announcement(device), ChannelReport, "{device} has been {change}");
    }
}

/// Once a device of the wrong kind has left a number, the next one there is news again.
fn forget_refusals() {
    for device in devices().filter(|device| device.refusing.last() != 0) {
        if !numbered_subchannels().any(|(_, number)| number == device.number()) {
            device.refusing.reset();
        }
    }
}

/// Gives a subchannel to each device that lacks one and can be found.
fn take_new_devices() {
    let is_in_complex = IS_IN_COMPLEX.load(Acquire);
    let missing = || {
        devices()
            .filter(|device| !device.is_present())
            .filter(move |device| is_in_complex || device.kind != Kind::OfComplex)
    };
    // First each device is looked for at its own number.
    for (subchannel, number) in numbered_subchannels() {
        for device in missing().filter(|device| device.number() == number && is_free(number)) {
            if is_right_for(device, subchannel) {
                take(device, subchannel, number);
            }
        }
    }
    // One that has never been found then takes the first device of its kind.
    let never_found = || {
        missing().filter(|it| it.kind.may_be_anywhere() && !it.has_been_found() && !is_in_complex)
    };
    for (subchannel, number) in numbered_subchannels().filter(|&(_, number)| is_free(number)) {
        let is_of_its_kind =
            |device: &&Device| identify(subchannel, number).ok() == Some(device.kind);
        if let Some(device) = never_found().find(is_of_its_kind) {
            take(device, subchannel, number);
        }
    }
}

/// The subchannels that have devices, each with its device's number.
fn numbered_subchannels() -> impl Iterator<Item = (Subchannel, u16)> {
    Subchannel::all().filter_map(|subchannel| Some((subchannel, subchannel.describe()?.0)))
}

/// Whether no device of the kernel's is present at `number`.
fn is_free(number: u16) -> bool {
    !devices().any(|device| device.is_present() && device.number() == number)
}

/// Whether what is at the number of `device` is of its kind. If not, the operator is told once.
fn is_right_for(device: &Device, subchannel: Subchannel) -> bool {
    if matches!(device.kind, Kind::OfComplex | Kind::OfLink) {
        return true;
    }
    match identify(subchannel, device.number()) {
        Ok(kind) if kind == device.kind => return true,
        // It may yet be taken for what it is.
        Ok(kind) if kind.may_be_anywhere() => {}
        Ok(_) => {
            let told = device.refusing.step(1);
            wto_once!(told, VolumeRefused, "{device} is left alone: it is not a {}", device.kind)
        }
        Err(Unreachable) => report_unreachable(device.number()),
    }
    false
}

/// Takes `subchannel` from any device that still has it. That device may have been detached a
/// moment ago, and its task must not reach the new one.
fn disown(subchannel: Subchannel) {
    for device in devices().filter(|device| device.subchannel() == Some(subchannel)) {
        device.set_subchannel(None);
    }
}

/// Finds the kind of what is on `subchannel`, which has that device `number`.
fn identify(subchannel: Subchannel, number: u16) -> Result<Kind, Unreachable> {
    disown(subchannel);
    if let Some(kind) = Kind::kept_by(subchannel) {
        return Ok(kind);
    }
    // It has not been asked yet, so it is a new one, of which the operator has not been told.
    for device in devices().filter(|device| device.number() == number) {
        device.refusing.reset();
    }
    kind::ask_and_keep(subchannel)
}

/// Enables `subchannel` and gives it to `device`, or else tells the operator that it cannot.
fn take(device: &Device, subchannel: Subchannel, number: u16) {
    disown(subchannel);
    let is_enabled = subchannel.describe() == Some((number, true));
    if !is_enabled && !subchannel.set_enabled(true) {
        return report_unreachable(number);
    }
    device.set_number(number);
    device.is_cut.store(false, Release);
    device.set_subchannel(Some(subchannel));
}

fn report_unreachable(number: u16) {
    wto!(
        DeviceFailed,
        "{number:04X} is on a subchannel that cannot be enabled; detach it, attach some other device, and attach it again"
    );
}
