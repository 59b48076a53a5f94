//! The machine's devices, each at its usual number.

use crate::path::{self, PATHS};
use logic::spool::MAX_SYSTEMS;
use supervisor::console::copies::DISPLAY;
use supervisor::io::{Device, Kind, TYPEWRITER};

const FIRST_ADAPTER: u16 = 0x0E00;

/// The card reader, by which jobs come in.
pub static READER: Device = Device::new(Kind::Reader, 0x000C);
/// The disk that holds the pages for which there is no frame.
pub static PAGING_VOLUME: Device = Device::new(Kind::Disk, 0x0120);
/// The disk that the systems of a complex share.
pub static SPOOL: Device = Device::new(Kind::OfComplex, 0x0140);

/// Channel-to-channel adapters: from 0E00 those to each system of a complex,
/// and from 0E08 those from each.
pub static ADAPTERS: [Device; 2 * MAX_SYSTEMS] = {
    let mut all = [const { Device::new(Kind::OfComplex, 0) }; _];
    let mut n = 0;
    while n < 2 * MAX_SYSTEMS {
        all[n] = Device::new(Kind::OfComplex, FIRST_ADAPTER + n as u16);
        n += 1;
    }
    all
};

const SINGLE: [&Device; 5] = [&TYPEWRITER, &DISPLAY, &READER, &PAGING_VOLUME, &SPOOL];

/// All of them: those of which there is one, the paths to the disks and the printer, and the adapters.
pub static ALL_DEVICES: [&Device; SINGLE.len() + PATHS + 2 * MAX_SYSTEMS] = {
    let mut all = [&TYPEWRITER; _];
    let mut n = 0;
    while n < all.len() {
        all[n] = match n.checked_sub(SINGLE.len()) {
            None => SINGLE[n],
            Some(index) if index < PATHS => &path::ALL[index].device,
            Some(index) => &ADAPTERS[index - PATHS],
        };
        n += 1;
    }
    all
};
