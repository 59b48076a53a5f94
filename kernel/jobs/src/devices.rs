//! The services by which a job uses disks and the printer.

use crate::spool;
use crate::task::{Stop, Task};
use core::time::Duration;
use ios::{Allocation, Unavailable};
use logic::abend::Abend;
use logic::disk::BLOCK;
use logic::io::Operation;
use logic::svc::Area;
use supervisor::dispatch;
use zarch::ebcdic;

// ALLOCATE's results, when it gives no handle:
const NOT_READY: u64 = -1_i64 as u64;
const BUSY: u64 = -2_i64 as u64;

/// Returns the volume's blocks times 256, plus a handle.
pub(crate) fn allocate(task: &Task, number: u64, is_conditional: bool) -> Result<u64, Stop> {
    // In a complex the printer is the writer's, and a job must not be able to forge a listing.
    if number == 0x00E && spool::get().is_some() {
        return Ok(NOT_READY);
    }
    loop {
        match u16::try_from(number).or(Err(Unavailable::NotReady)).and_then(ios::allocate) {
            Ok(unit) => {
                let blocks = unit.label().map_or(0, |label| label.blocks);
                return Ok(u64::from(blocks) << 8 | unit.handle() as u64);
            }
            Err(Unavailable::NotReady) => return Ok(NOT_READY),
            Err(Unavailable::Busy) if is_conditional => return Ok(BUSY),
            Err(Unavailable::Busy) => task.may_go_on()?,
        }
        dispatch::sleep(Duration::from_millis(10));
    }
}

pub(crate) fn allocation(handle: u8) -> Result<Allocation, Abend> {
    Allocation::from_handle(handle.into()).ok_or(Abend::BAD_IO)
}

/// EXCP. Returns 0, or the code of a [`logic::io::Trouble`].
#[inline(never)]
pub(crate) fn execute(
    task: &Task,
    handle: u8,
    mut operation: Operation,
    area: Area,
) -> Result<u64, Stop> {
    let (unit, space, mut data) = (allocation(handle)?, task.job.space(), [0; BLOCK]);
    if unit.is_printer() != matches!(operation, Operation::Print { .. }) {
        return Err(Abend::BAD_IO.into());
    }
    let is_read = matches!(operation, Operation::Read { .. });
    match is_read {
        true => space.check_store(area)?,
        false => space.fetch(area.address, &mut data[..area.length])?,
    }
    if let Operation::Print { length } = &mut operation {
        data[*length] = b' '; // A channel command cannot be empty.
        *length = (*length).max(1);
        data[..*length].iter_mut().for_each(|byte| *byte = ebcdic::from_ascii(*byte));
    }
    let outcome = unit.perform_while(operation, &mut data, || task.may_go_on())?;
    if is_read && outcome.is_ok() {
        space.store(area.address, &data)?;
    }
    Ok(outcome.map_or_else(|trouble| trouble as u64, |()| 0))
}
