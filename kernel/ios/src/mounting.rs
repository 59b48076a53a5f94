//! Which of a unit's paths are good: volumes arriving, leaving and moving between drives.
//!
//! All of this is done by the unit's own task, between requests. The operator only
//! says what is wanted, so each step can be taken again.

use crate::fba::Direction;
use crate::path::{self, Path};
use crate::unit::{self, Unit, Wish};
use core::fmt;
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::disk::{Label, Unusable};
use logic::name::Name;
use supervisor::io::{Attachment, Fault};
use supervisor::lock::{Level, SpinLock};
use supervisor::recovery::Step;
use supervisor::wto_once;

/// Held while a volume is claimed, so that no two units get the same one.
static CLAIMS: SpinLock<()> = SpinLock::repaired_by(Level::IoSynch, (), |()| {});

enum Refusal {
    Device(Fault),
    Volume(Unusable),
    Elsewhere(Name, &'static Unit),
    Another { found: Name, wanted: Name },
    Stale,
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        Self::Device(fault)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Device(why) => why.fmt(f),
            Self::Volume(why) => why.fmt(f),
            Self::Elsewhere(name, unit) => write!(f, "its volume, {name}, is in use on {unit}"),
            Self::Another { found, wanted } => write!(f, "it has a volume {found}, which is not the drive's {wanted}"),
            Self::Stale => f.write_str("it has missed writes, and no good path is left to copy them from; attach it afresh"),
        }
    }
}

/// Brings the unit into line with its devices and with the operator's wishes.
pub fn survey(unit: &'static Unit) {
    if unit.wish() == Wish::Draining {
        let queue = unit.ucb.obtain();
        if unit.owner().is_none() && queue.length() == 0 {
            wto_once!(unit.going_offline(), PathOffline, "{unit} is offline");
        }
    }
    if unit.wish() == Wish::Offline {
        unit.good.iter().for_each(|good| good.store(0, Release));
        return forget_volume_unless_needed(unit);
    }
    if let Some(drive) = unit.moving_to.load(Acquire).checked_sub(1) {
        swap(unit, drive as usize);
    }
    for path in unit.paths() {
        path.device.drive();
        // An earlier life of this task may have left a write running.
        let was_good = unit.good[path.index].load(Acquire) != 0;
        let looked = if was_good { path.device.settle() } else { path.device.look().map(drop) };
        if !was_good || looked.is_ok() && unit.is_good(path) {
            continue;
        }
        give_up(unit, path);
    }
    if !unit.is_ready() {
        forget_volume_unless_needed(unit);
    }
    unit.paths().iter().for_each(|path| examine(unit, path));

    if unit.is_ready() || unit.owner().is_none() {
        return unit.asking_for_volume.reset();
    }
    let what = unit.label().map_or(const { Name::new("PRINTER") }, |label| label.name);
    wto_once!(
        unit.asking_for_volume.step(1),
        Mount,
        "requests wait for {what} on {unit}: attach it or SWAP it, or end them with V {unit},OFFLINE,FORCE"
    );
}

/// Looks whether the unit's volume has been changed with no interruption.
pub fn check_volume(unit: &Unit) {
    if let Some(volume) = unit.label().filter(|_| unit.wish() != Wish::Offline) {
        unit.good_paths().for_each(|(path, known)| path.check_for(volume, known));
    }
}

/// A job must never find another volume under its feet.
fn forget_volume_unless_needed(unit: &'static Unit) {
    if unit.label().is_some() {
        let queue = unit.ucb.obtain();
        if unit.owner().is_none() && queue.length() == 0 {
            unit.set_label(None);
        }
    }
}

/// The operator is told, unless it is the operator's doing.
fn give_up(unit: &Unit, path: &Path) {
    match path.device.is_varied_offline.load(Acquire) {
        true => unit.good[path.index].store(0, Release),
        false => lose(unit, path, Fault::Lost),
    }
}

pub fn lose(unit: &Unit, path: &Path, why: Fault) {
    if !path.device.is_online() {
        path.tried.store(0, Release);
    }
    let given_up = Step::storing(&unit.good[path.index], 0);
    match unit.good_paths().find(|(other, _)| other.index != path.index) {
        Some((other, _)) => wto_once!(
            given_up,
            PathLost,
            "path {} is lost: {why}; I/O goes on by the alternate path {} (modelled)",
            path.device,
            other.device
        ),
        None => {
            wto_once!(
                given_up,
                PathLost,
                "path {} is lost: {why}; {unit} has no other",
                path.device
            )
        }
    }
}

/// Every path to the volume that has not `written` the block is now out of date.
pub fn note_write(unit: &Unit, block: u32, written: &[bool]) {
    for path in path::ALL.iter().filter(|path| !written[path.index]) {
        unit.label().inspect(|label| path.note_missed(label.id, block));
        if unit.good[path.index].load(Acquire) != 0 {
            path.tried.store(0, Release);
            give_up(unit, path);
        }
    }
}

/// Takes a path into use, if it is new and has the right volume.
fn examine(unit: &'static Unit, path: &'static Path) {
    let attachment = path.device.attachment();
    if !path.device.is_online() || unit.is_good(path) || path.tried.load(Acquire) == attachment.0 {
        return;
    }
    let admitted = match unit.is_printer() {
        true => path.device.settle().map(|()| None).map_err(Refusal::from),
        false => admit(unit, path, attachment).map(Some),
    };
    let taken = Step::storing(&unit.good[path.index], attachment.0);
    let tried = Step::storing(&path.tried, attachment.0);
    let device = &path.device;
    if admitted.is_err() {
        unit.good[path.index].store(0, Release);
    }
    match admitted {
        Ok(Some(Label { name, blocks, .. })) => {
            wto_once!(taken, Mounted, "{device} has volume {name}, of {blocks} blocks")
        }
        Ok(None) => wto_once!(taken, Mounted, "{device} is a printer"),
        // It was given its medium just now, and is examined again.
        Err(_) if device.attachment() != attachment => return unit.wake_task(),
        Err(why @ Refusal::Elsewhere(..)) => wto_once!(tried, Mounted, "{device} is spare: {why}"),
        Err(why) => wto_once!(tried, VolumeRefused, "{device} is left alone: {why}"),
    }
    tried.mark_done();
}

fn admit(unit: &'static Unit, path: &Path, attachment: Attachment) -> Result<Label, Refusal> {
    // A write that is stuck on the other path could land on top of a newer one.
    if unit.paths().iter().any(|other| other.device.settle() == Err(Fault::Stuck)) {
        return Err(Fault::Stuck.into());
    }
    let label = path.read_label(attachment)?.map_err(Refusal::Volume)?;
    claim(unit, label)?;
    for block in 0..path.stale_blocks(attachment) {
        let (source, known) = unit.good_paths().next().ok_or(Refusal::Stale)?;
        source.transfer(label, Direction::Read, block, known)?;
        source.with_buffer(|from| path.with_buffer(|to| *to = *from))??;
        path.transfer(label, Direction::Write, block, attachment)?;
    }
    path.note_current(label.id);
    Ok(label)
}

fn claim(unit: &'static Unit, label: Label) -> Result<(), Refusal> {
    let (_queue, _claims) = (unit.ucb.obtain(), CLAIMS.obtain());
    match (unit.label(), unit::ALL.iter().find(|other| other.label() == Some(label))) {
        (Some(own), _) if own != label => {
            return Err(Refusal::Another { found: label.name, wanted: own.name });
        }
        (None, Some(other)) => return Err(Refusal::Elsewhere(label.name, other)),
        (None, None) => unit.set_label(Some(label)),
        (Some(_), _) => {}
    }
    Ok(())
}

/// Dynamic device reconfiguration. The unit that has `drive` is offline, and leaves it alone.
fn swap(unit: &'static Unit, drive: usize) {
    if unit.drive() != drive {
        // If the volume is there already, the old drive can make good what it has missed.
        path::of_drive(drive).iter().for_each(|path| examine(unit, path));
        unit.take_drive(drive);
    }
    let old = path::ALL.iter().filter(|path| path.drive() != drive);
    old.for_each(|path| unit.good[path.index].store(0, Release));
    unit.asking_for_volume.reset();
    unit.moving_to.store(0, Release);
}
