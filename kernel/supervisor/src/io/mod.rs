//! Devices, as far as the supervisor needs them: finding them, and waking their drivers.
//!
//! The interruption handler only wakes a device's driver. The status stays in the subchannel
//! until the driver takes it, on whichever CPU, so it cannot die with the CPU that was interrupted.
//! [`Device`] starts channel programs. Waiting for them, disks and queues are in the `ios` crate.

mod device;
mod driver;
mod handshake;
mod kind;
mod scan;
mod task;

pub use device::{Attachment, Device};
pub use driver::{Activity, Fault, MISSING_TIME, clear_is_modelled, mih_is_on, set_mih, token};
pub use handshake::Handshake;
pub use kind::Kind;
pub(crate) use scan::{announce_devices, find_devices};
pub(crate) use task::tick;
pub use task::{look_for_changes, start, start_task};

use zarch::lowcore::Lowcore;

/// The 3215 console, which prints a line at a time.
pub static TYPEWRITER: Device = Device::new(Kind::Typewriter, 0x0009);

/// Every device that this kernel can drive, present or not. IPL gives the list.
static DEVICES: spin::Once<&'static [&'static Device]> = spin::Once::new();

fn devices() -> impl Iterator<Item = &'static Device> {
    DEVICES.get().copied().unwrap_or_default().iter().copied()
}

/// The device that is present at `number`, if the kernel has one there.
pub fn find(number: u16) -> Option<&'static Device> {
    devices().find(|device| device.number() == number && device.is_present())
}

/// The device that has given the I/O interruption just taken.
pub(crate) fn interrupting_device() -> Option<&'static Device> {
    let source = Some(Lowcore::OWN.io_subchannel());
    devices().find(|device| device.subchannel() == source)
}

/// The 3270 terminal, if the machine has one and this kernel can drive it.
pub(crate) fn display() -> Option<&'static Device> {
    devices().find(|device| device.kind == Kind::Display && device.is_present())
}
