//! The machine's devices, each at its usual number, and what is done when one comes or goes.

use crate::path::{self, PATHS};
use crate::{server, ucb};
use supervisor::console::copies::DISPLAY;
use supervisor::io::{Device, Kind, TYPEWRITER};
use upper_logic::link;
use upper_logic::spool::MAX_SYSTEMS;

const FIRST_ADAPTER: u16 = 0x0E00;

/// The card reader, by which jobs come in.
pub static READER: Device = Device::new(Kind::Reader, 0x000C);
/// The disk that holds the pages for which there is no frame.
pub static PAGING_VOLUME: Device = Device::new(Kind::Disk, 0x0120);
/// The disk that the systems of a complex share, for jobs and their output.
pub static SPOOL: Device = Device::new(Kind::OfComplex, 0x0140);
/// The reader of the [`link`], by which the input of Linux programs comes from the launcher.
pub static LINK_READER: Device = Device::new(Kind::OfLink, link::READER);
/// Its punch, by which their output goes there.
pub static LINK_PUNCH: Device = Device::new(Kind::OfLink, link::PUNCH);

/// The channel-to-channel adapters, which join the systems of a complex. Those that lead to each
/// system are numbered from 0E00, and those that come from each are numbered from 0E08.
pub static ADAPTERS: [Device; 2 * MAX_SYSTEMS] = {
    let mut all = [const { Device::new(Kind::OfComplex, 0) }; _];
    let mut n = 0;
    while n < 2 * MAX_SYSTEMS {
        all[n] = Device::new(Kind::OfComplex, FIRST_ADAPTER + n as u16);
        n += 1;
    }
    all
};

/// The devices of which a machine has at most one each.
const SINGLE: [&Device; 7] =
    [&TYPEWRITER, &DISPLAY, &READER, &PAGING_VOLUME, &SPOOL, &LINK_READER, &LINK_PUNCH];

/// Every device that the kernel can drive: those of which there is one, then the paths to the
/// disks and the printer, then the adapters.
pub static ALL_DEVICES: [&Device; SINGLE.len() + PATHS + 2 * MAX_SYSTEMS] = {
    const PATHS_START: usize = SINGLE.len();
    const ADAPTERS_START: usize = PATHS_START + PATHS;
    let mut all = [&TYPEWRITER; _];
    let mut n = 0;
    while n < all.len() {
        all[n] = match n {
            0..PATHS_START => SINGLE[n],
            PATHS_START..ADAPTERS_START => &path::ALL[n - PATHS_START].device,
            _ => &ADAPTERS[n - ADAPTERS_START],
        };
        n += 1;
    }
    all
};

/// Acts on the supervisor's scan for devices that have come or gone. It starts a task for each
/// disk or printer that is new, and has the task of every device look at it again.
pub fn after_scan() {
    for ucb in &ucb::ALL {
        // A task that has never answered is yet to mount its first volume. Each is waited for in
        // turn, so that a volume which is on two drives goes to the first.
        if ucb.is_present() && ucb.surveys.answered() == 0 {
            let _ = server::consult(ucb);
        }
    }
    for ucb in &ucb::ALL {
        ucb.wake_task();
    }
    for device in [&READER, &PAGING_VOLUME, &SPOOL, &LINK_READER] {
        device.wake_driver();
    }
}
