//! Which of a UCB's paths are good, as volumes arrive, leave and move between drives.
//!
//! A path that has come online is *examined*: the label is read by way of it. If that shows the
//! right volume, the path is *accepted*. It is *dropped* when it fails, goes offline or misses a write.
//!
//! All of this is done by the UCB's own task, between requests. The operator's commands only
//! record what is wanted. So a task that has been restarted just compares that with what is
//! there, and takes whatever steps are still needed.

use crate::drives;
use crate::fba::Direction;
use crate::path::{self, NoLabel, Path};
use crate::ucb::{self, Ucb, Wanted};
use core::fmt;
use logic::name::Name;
use supervisor::io::{Attachment, Fault};
use supervisor::lock::{Level, SpinLock};
use supervisor::wto_once;
use upper_logic::disk::{Label, Unusable};

/// Held while a volume is claimed, so that no two UCBs get the same one. It is VS2's IOSYNCH lock.
static CLAIMS: SpinLock<()> = SpinLock::repaired_by(Level::IoSynch, (), |()| {});

/// What an acceptable path leads to.
enum Found {
    Volume(Label),
    Printer,
}

/// Why a path is not accepted.
enum Rejection {
    /// The I/O has failed.
    Device(Fault),
    /// What is on the disk is not a volume that can be used.
    Volume(Unusable),
    /// Another UCB has that volume.
    Elsewhere(Name, &'static Ucb),
    /// This UCB has another volume.
    WrongVolume { found: Name, wanted: Name },
    /// The path has missed writes, and there is no good one to copy them from.
    Stale,
}

impl From<Fault> for Rejection {
    fn from(fault: Fault) -> Self {
        Self::Device(fault)
    }
}

impl From<NoLabel> for Rejection {
    fn from(why: NoLabel) -> Self {
        match why {
            NoLabel::Device(fault) => Self::Device(fault),
            NoLabel::Volume(why) => Self::Volume(why),
        }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Device(why) => why.fmt(f),
            Self::Volume(why) => why.fmt(f),
            Self::Elsewhere(name, ucb) => write!(f, "its volume, {name}, is in use on {ucb}"),
            Self::WrongVolume { found, wanted } => {
                write!(f, "it has a volume {found}, which is not the drive's {wanted}")
            }
            Self::Stale => f.write_str(
                "it has missed writes, and no good path is left to copy them from; attach it afresh",
            ),
        }
    }
}

/// Brings the UCB into line with what the operator wants, and with the state of its paths.
pub fn survey(ucb: &'static Ucb) {
    // First, what the operator wants.
    if ucb.wanted() == Wanted::Draining {
        let queue = ucb.queue.obtain();
        if ucb.owner().is_none() && queue.length() == 0 {
            wto_once!(ucb.going_offline(), PathOffline, "{ucb} is offline");
        }
    }
    if ucb.wanted() == Wanted::Offline {
        ucb.drop_all_paths();
        forget_volume_unless_needed(ucb);
        return;
    }
    if let Some(drive) = ucb.pending_move.destination() {
        move_to_drive(ucb, drive);
    }

    // Then drop the paths that have gone bad, and accept those that are new.
    for path in ucb.paths() {
        drop_if_bad(ucb, path);
    }
    if !ucb.is_ready() {
        forget_volume_unless_needed(ucb);
    }
    for path in ucb.paths() {
        examine(ucb, path);
    }

    // Last, tell the operator if a job is left with no path.
    if ucb.is_ready() || ucb.owner().is_none() {
        ucb.asking_for_volume.reset();
        return;
    }
    let what = ucb.label().map_or(const { Name::new("PRINTER") }, |label| label.name);
    wto_once!(
        ucb.asking_for_volume.step(1),
        Mount,
        "requests wait for {what} on {ucb}: attach it or SWAP it, or end them with V {ucb},OFFLINE,FORCE"
    );
}

/// Looks whether the UCB's volume has been changed with no interruption to tell of it.
/// A path that now has another volume stops being good, and the next [`survey`] drops it.
pub fn check_volume(ucb: &Ucb) {
    if let Some(volume) = ucb.label()
        && ucb.wanted() != Wanted::Offline
    {
        for (path, attachment) in ucb.good_paths() {
            path.check_for(volume, attachment);
        }
    }
}

/// Forgets the UCB's volume, so that it can take another. It does nothing while a job has the UCB
/// or requests are queued, because those must never reach a volume that they were not meant for.
fn forget_volume_unless_needed(ucb: &'static Ucb) {
    if ucb.label().is_some() {
        let queue = ucb.queue.obtain();
        if ucb.owner().is_none() && queue.length() == 0 {
            ucb.set_label(None);
        }
    }
}

/// Takes in a path's latest status, and drops the path if it was accepted but is no longer good.
fn drop_if_bad(ucb: &Ucb, path: &Path) {
    path.device.drive(); // its interruptions are to wake this task
    if !ucb.has_accepted(path) {
        let _ = path.device.look(); // this notices a new medium
        return;
    }
    // If this task has been restarted, a write that it began may still be running.
    let settled = path.device.settle();
    if !ucb.is_good(path) {
        set_aside(ucb, path);
    } else if let Err(why) = settled {
        lose(ucb, path, why);
    }
}

/// Drops a path that has not failed, so that it is examined again as soon as it is online.
/// The operator is told, unless it was the operator who varied it offline.
fn set_aside(ucb: &Ucb, path: &Path) {
    path.forget_examination();
    if path.device.is_varied_offline() {
        ucb.drop_path(path);
    } else {
        lose(ucb, path, Fault::Lost);
    }
}

/// Drops a path, and tells the operator why, and whether another is left.
pub fn lose(ucb: &Ucb, path: &Path, why: Fault) {
    // It comes back into reach with the same attachment, and is then to be examined.
    if why == Fault::OutOfReach {
        path.forget_examination();
    }
    let dropped = ucb.dropping(path);
    let device = &path.device;
    match ucb.good_paths().find(|(other, _)| other.index != path.index) {
        Some((other, _)) => wto_once!(
            dropped,
            PathLost,
            "path {device} is lost: {why}; I/O goes on by the alternate path {} (modelled)",
            other.device
        ),
        None => wto_once!(dropped, PathLost, "path {device} is lost: {why}; {ucb} has no other"),
    }
}

/// Records that `block` has been written, by the paths whose indexes are true in `written`.
/// Every other path to the volume is now stale, so it is dropped until it has been examined again.
pub fn note_write(ucb: &Ucb, block: u32, written: &[bool]) {
    for path in path::ALL.iter().filter(|path| !written[path.index]) {
        if let Some(label) = ucb.label() {
            path.note_missed(label.id, block);
        }
        if ucb.has_accepted(path) {
            set_aside(ucb, path);
        }
    }
}

/// Accepts or rejects a path that is online and new, and tells the operator which.
fn examine(ucb: &'static Ucb, path: &'static Path) {
    let device = &path.device;
    let attachment = device.attachment();
    if !device.is_online() || ucb.is_good(path) || path.was_examined(attachment) {
        return;
    }

    let verdict = if ucb.is_printer() {
        device.settle().map(|()| Found::Printer).map_err(Rejection::Device)
    } else {
        mount(ucb, path, attachment).map(Found::Volume)
    };
    if verdict.is_ok() {
        retry_stale_paths(ucb);
    } else {
        ucb.drop_path(path);
    }

    let accepted = ucb.accepting(path, attachment);
    let examined = path.examining(attachment);
    match verdict {
        Ok(Found::Volume(Label { name, blocks, .. })) => {
            wto_once!(accepted, Mounted, "{device} has volume {name}, of {blocks} blocks")
        }
        Ok(Found::Printer) => wto_once!(accepted, Mounted, "{device} is a printer"),
        Err(_) if device.attachment() != attachment => {
            // It was given a medium just now. The task goes round again, and examines that.
            ucb.wake_task();
            return;
        }
        // It went out of reach just now, so nothing has been learnt. It is examined when it is back.
        Err(Rejection::Device(Fault::OutOfReach)) => return,
        Err(why @ Rejection::Elsewhere(..)) => {
            wto_once!(examined, Mounted, "{device} is spare: {why}")
        }
        Err(why) => wto_once!(examined, VolumeRefused, "{device} is left alone: {why}"),
    }
    examined.mark_done();
}

/// Has each stale path examined again, as there is about to be a good one to copy from.
fn retry_stale_paths(ucb: &Ucb) {
    for path in ucb.paths() {
        if path.stale_blocks(path.device.attachment()) > 0 {
            path.forget_examination();
            ucb.wake_task();
        }
    }
}

/// Makes a path to a disk fit for use: reads the label, claims that volume for the UCB, and
/// brings the path's cache up to date.
fn mount(ucb: &'static Ucb, path: &Path, attachment: Attachment) -> Result<Label, Rejection> {
    // A write that is stuck on either path could still land, on top of a newer one.
    for any_path in ucb.paths() {
        if any_path.device.settle() == Err(Fault::Stuck) {
            return Err(Rejection::Device(Fault::Stuck));
        }
    }
    let label = path.read_label(attachment)?;
    claim(ucb, label)?;

    // Read each block that may be stale by a good path, and write it by this one.
    for block in 0..path.stale_blocks(attachment) {
        let (source, source_attachment) = ucb.good_paths().next().ok_or(Rejection::Stale)?;
        source.transfer(label, Direction::Read, block, source_attachment)?;
        source.with_buffer(|from| path.with_buffer(|to| *to = *from))??;
        path.transfer(label, Direction::Write, block, attachment)?;
    }
    path.note_current(label.id);
    Ok(label)
}

/// Makes this volume the UCB's, unless the UCB has another volume, or the volume another UCB.
fn claim(ucb: &'static Ucb, label: Label) -> Result<(), Rejection> {
    let _queue = ucb.queue.obtain();
    let _claims = CLAIMS.obtain(); // second, as it has the higher rank
    let own = ucb.label();
    let holder = ucb::ALL.iter().find(|other| other.label() == Some(label));
    match (own, holder) {
        (Some(own), _) if own == label => Ok(()),
        (Some(own), _) => Err(Rejection::WrongVolume { found: label.name, wanted: own.name }),
        (None, Some(holder)) => Err(Rejection::Elsewhere(label.name, holder)),
        (None, None) => {
            ucb.set_label(Some(label));
            Ok(())
        }
    }
}

/// Makes the move that SWAP has ordered. The UCB that has `drive` was taken offline for this, so
/// its task leaves the drive alone.
fn move_to_drive(ucb: &'static Ucb, drive: usize) {
    // A task that has been restarted may have exchanged the drives already.
    if ucb.drive() != drive {
        // The new paths are examined first, while the old ones can still supply the writes that
        // they have missed. That matters if the volume is on the new drive already.
        for path in path::of_drive(drive) {
            examine(ucb, path);
        }
        drives::exchange(ucb.index(), drive);
    }
    for path in path::ALL.iter().filter(|path| path.drive() != drive) {
        ucb.drop_path(path);
    }
    ucb.asking_for_volume.reset();
    ucb.pending_move.clear();
}
