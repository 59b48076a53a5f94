//! The I/O supervisor (IOS): disks and the printer, as jobs use them.
//!
//! `unit` queues the jobs' requests for a device, and that device's `server` task carries them
//! out, by whichever `path` is good. The supervisor's [`Device`] runs each channel program.
#![no_std]

mod devices;
pub mod fba;
mod mounting;
mod path;
mod retry;
mod server;
mod unit;
mod vary;

pub use devices::{ADAPTERS, ALL_DEVICES, PAGING_VOLUME, READER, SPOOL};
pub use retry::execute_surely;
pub use supervisor::io::{Attachment, Device, Fault, token};
pub use unit::{Allocation, Unavailable, allocate, free_all, open, withdraw};
pub use vary::{
    Refused, display, is_good, reached_only_from, started_from, swap, swap_once, vary_device,
    vary_path,
};

use core::sync::atomic::Ordering::Acquire;
use logic::name::Name;
use supervisor::io;
use unit::Unit;

/// Acts on a scan of the devices: mounts the volumes that are new, and has every driver look again.
pub fn after_scan() {
    for unit in &unit::ALL {
        let is_present = unit.paths().iter().any(|path| path.device.is_present());
        // One at a time, so that a volume which is on two drives goes to the first.
        if is_present && unit.answered.load(Acquire) == 0 {
            let _ = vary::consult(unit);
        }
    }
    for unit in &unit::ALL {
        unit.wake_task();
    }
    for device in [&READER, &PAGING_VOLUME, &SPOOL] {
        device.wake_driver();
    }
}

fn start_task_for(unit: &'static Unit) {
    let names = const {
        [
            Name::new("DISK0"),
            Name::new("DISK1"),
            Name::new("DISK2"),
            Name::new("DISK3"),
            Name::new("PRINTER"),
        ]
    };
    io::start_task(names[unit.index()], move || server::serve(unit));
}
