//! The operator's SWAP command, which moves a disk to another drive while a job is using it.
//! VS2 calls this dynamic device reconfiguration (DDR).
//!
//! The command frees the new drive and orders the move. The UCB's own task then makes it, in
//! `mounting`. The job keeps its UCB, and its requests wait until the volume is found again.

use crate::path::{self, PRINTER};
use crate::server::consult;
use crate::ucb::{self, Ucb, Wanted};
use crate::vary::{Refused, restore};
use supervisor::io;
use supervisor::recovery::{Progress, Step};

/// Moves the disk at device number `from`, with its job and its queue, to the drive at `to`.
/// Returns whether its volume is there already. If not, the operator has yet to move that.
pub fn swap(from: u16, to: u16) -> Result<bool, Refused> {
    swap_once(Progress::new().step(1), from, to)
}

/// As [`swap`], for a caller that may be restarted. Ordering the move marks `step` done.
/// If it is done already, this only waits for the end of that move.
pub fn swap_once(step: Step<'_>, from: u16, to: u16) -> Result<bool, Refused> {
    let (Some(from), Some(to)) = (disk_drive(from), disk_drive(to)) else {
        return Err(Refused::NotADisk);
    };
    if from == to {
        return Err(Refused::NotADisk);
    }
    await_moves()?;
    if !step.is_done() {
        order_move(step, from, to)?;
    }
    Ok(ucb::on_drive(to).is_ready())
}

/// The disk drive that has a path with this device number.
fn disk_drive(number: u16) -> Option<usize> {
    let drive = path::numbered(number)?.drive();
    (drive != PRINTER).then_some(drive)
}

/// Waits until no UCB is on its way to another drive.
fn await_moves() -> Result<(), Refused> {
    for ucb in &ucb::ALL {
        if ucb.pending_move.destination().is_some() {
            consult(ucb)?;
        }
    }
    Ok(())
}

/// Frees drive `to`, tells the UCB on drive `from` to move there, and waits until it has.
fn order_move(step: Step<'_>, from: usize, to: usize) -> Result<(), Refused> {
    io::look_for_changes();
    let moving = ucb::on_drive(from);
    let displaced = ucb::on_drive(to);
    if moving.label().is_none() || moving.wanted() == Wanted::Offline {
        return Err(Refused::NoVolume);
    }

    // The task that has the new drive must let go of it before another task may use its paths.
    take_offline_if_unused(displaced)?;
    consult(displaced)?;
    for path in displaced.paths() {
        restore(path);
    }

    moving.pending_move.order(step, to);
    consult(moving)
}

/// Tells a UCB to go offline, provided that it has neither a job nor a volume.
fn take_offline_if_unused(ucb: &'static Ucb) -> Result<(), Refused> {
    let _queue = ucb.queue.obtain(); // so that it gets neither meanwhile
    if let Some(job) = ucb.owner() {
        return Err(Refused::InUse(job));
    }
    if let Some(label) = ucb.label() {
        return Err(Refused::HasVolume(label.name));
    }
    ucb.set_wanted(Wanted::Offline);
    Ok(())
}
