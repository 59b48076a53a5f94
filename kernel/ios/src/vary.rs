//! The operator's VARY command for devices and paths. To *vary* a thing is to take it out of use,
//! which is *offline*, or to put it back *online*.
//!
//! For a disk or the printer, a command only records what is wanted. It then waits while the
//! UCB's own task brings that about.

use crate::path::{self, Path};
use crate::server::consult;
use crate::ucb::{self, Ucb, Wanted};
use crate::{PAGING_VOLUME, SPOOL};
use core::fmt;
use logic::command::Vary;
use logic::cpus::Cpu;
use logic::name::Name;
use supervisor::io::{self, Device, TYPEWRITER};
use supervisor::{console, cpu};

/// Why a VARY or a SWAP has not been carried out, or not yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    /// The kernel has no device at that number.
    NoSuchDevice,
    /// No path to a disk or the printer is present at that number.
    NoSuchPath,
    /// The device would be left with no good path.
    LastPath,
    /// The operator would be left with no console.
    LastConsole,
    /// It is the paging volume or the spool, which must stay online.
    Paging,
    /// It was varied online, but no volume that can be used was found there.
    NotUsable,
    /// The drive to swap from has no volume, or is offline.
    NoVolume,
    /// The two numbers of a SWAP are not those of two different disk drives.
    NotADisk,
    /// This job has the drive to swap to.
    InUse(Name),
    /// The drive to swap to has a volume, of this name.
    HasVolume(Name),
    /// This job has the device, which goes offline when the job has finished with it.
    Pending(Name),
    /// The device's task has not answered in time. It makes the change when its I/O ends.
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

/// Varies the device with this number. For a disk, the number of either path means the whole disk.
pub fn vary_device(number: u16, way: Vary) -> Result<(), Refused> {
    io::look_for_changes();
    if let Some(device) = io::find(number)
        && !path::ALL.iter().any(|path| path.device.is(device))
    {
        return vary_without_ucb(device, way == Vary::Online);
    }

    let path = path::numbered(number).ok_or(Refused::NoSuchDevice)?;
    let ucb = ucb::on_drive(path.drive());
    // One that has been detached under a job can still be varied, to end that job's requests.
    if ucb.owner().is_none() && !ucb.is_present() {
        return Err(Refused::NoSuchDevice);
    }
    match way {
        Vary::Online => bring_online(ucb),
        Vary::Offline | Vary::Force => take_offline(ucb, way),
    }
}

fn bring_online(ucb: &'static Ucb) -> Result<(), Refused> {
    for path in ucb.paths() {
        restore(path);
    }
    ucb.set_wanted(Wanted::Online);
    consult(ucb)?;
    if ucb.is_ready() { Ok(()) } else { Err(Refused::NotUsable) }
}

/// Takes a UCB offline. If a job has it, that is put off until the job has finished with it,
/// unless `way` is FORCE.
fn take_offline(ucb: &'static Ucb, way: Vary) -> Result<(), Refused> {
    let queue = ucb.queue.obtain(); // so that no job allocates it meanwhile
    let job_to_await =
        ucb.owner().filter(|_| way == Vary::Offline && ucb.wanted() != Wanted::Offline);
    ucb.set_wanted(if job_to_await.is_some() { Wanted::Draining } else { Wanted::Offline });
    drop(queue);

    consult(ucb)?;
    match job_to_await {
        Some(job) => Err(Refused::Pending(job)),
        None => Ok(()),
    }
}

/// Varies a device that jobs do not allocate, such as a console or the card reader.
fn vary_without_ucb(device: &Device, online: bool) -> Result<(), Refused> {
    if !online && (device.is(&PAGING_VOLUME) || device.is(&SPOOL)) {
        return Err(Refused::Paging);
    }
    if !online && device.is(&TYPEWRITER) && !console::has_line_mode() {
        return Err(Refused::LastConsole);
    }
    device.note_ready();
    device.set_varied_offline(!online);
    device.wake_driver();
    Ok(())
}

/// Varies the path with this number. With `from`, it varies only that CPU's way to the path.
/// That is modelled, as in Hercules every CPU reaches every device.
pub fn vary_path(number: u16, from: Option<Cpu>, online: bool) -> Result<(), Refused> {
    io::look_for_changes();
    let path = path::numbered(number)
        .filter(|path| path.device.is_present())
        .ok_or(Refused::NoSuchPath)?;
    let ucb = ucb::on_drive(path.drive());
    let device = &path.device;

    // The last good path must stay in reach of some CPU that is online.
    let is_last = ucb.is_good(path) && ucb.good_paths().count() == 1;
    let is_left_in_reach = |cpu| !device.reach().without(cpu).and(cpu::online()).is_empty();
    if !online && is_last && !from.is_some_and(is_left_in_reach) {
        return Err(Refused::LastPath);
    }

    match from {
        Some(cpu) => device.set_reachable(cpu, online),
        None if online => restore(path),
        None => device.set_varied_offline(true),
    }
    consult(ucb)?;
    device.forget_starts();
    if online && from.is_none() && !ucb.is_good(path) { Err(Refused::NotUsable) } else { Ok(()) }
}

/// Puts a path back online, and has it examined afresh.
pub(crate) fn restore(path: &Path) {
    crate::fault::mend(&path.device); // in case a demo has cut it
    path.device.set_varied_offline(false);
    path.forget_examination();
}

/// The number of a ready disk or printer that no other online CPU reaches, if there is one.
/// Taking `cpu` offline would cut that device off. If `cpu` is the last one online, it gives none.
pub fn reached_only_from(cpu: Cpu) -> Option<u16> {
    for ucb in &ucb::ALL {
        let others = cpu::online().without(cpu);
        if !others.is_empty()
            && ucb.is_ready()
            && ucb.good_paths().all(|(path, _)| path.device.reach().and(others).is_empty())
        {
            return Some(ucb.paths()[0].device.number());
        }
    }
    None
}
