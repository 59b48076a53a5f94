//! The services by which a job uses disks and the printer.
//!
//! A job first *allocates* a device, which gives it the device to itself and a handle to name it
//! by. Then each EXCP (execute channel program) reads a block, writes one or prints a line.

use crate::spool;
use crate::task::{Stop, UserTask};
use core::time::Duration;
use ios::{Allocation, Unavailable};
use logic::abend::Abend;
use logic::ebcdic;
use supervisor::dispatch;
use upper_logic::disk::BLOCK;
use upper_logic::io::Operation;
use upper_logic::svc::Area;

// ALLOCATE's results, when it gives no handle:
const NOT_READY: u64 = -1_i64 as u64;
const BUSY: u64 = -2_i64 as u64;

/// The printer's device number.
const PRINTER: u64 = 0x00E;

/// ALLOCATE. Waits while another job has the device, unless the request is conditional. The result
/// has a handle in its last byte, and the volume's size in blocks above that.
pub(crate) fn allocate(task: &UserTask, number: u64, is_conditional: bool) -> Result<u64, Stop> {
    // In a complex the printer prints the listings, and a job must not be able to forge one.
    if number == PRINTER && spool::get().is_some() {
        return Ok(NOT_READY);
    }
    loop {
        match u16::try_from(number).or(Err(Unavailable::NotReady)).and_then(ios::allocate) {
            Ok(device) => {
                let blocks = device.label().map_or(0, |label| label.blocks);
                return Ok(u64::from(blocks) << 8 | device.handle() as u64);
            }
            Err(Unavailable::NotReady) => return Ok(NOT_READY),
            Err(Unavailable::Busy) if is_conditional => return Ok(BUSY),
            Err(Unavailable::Busy) => task.may_go_on()?,
        }
        dispatch::sleep(Duration::from_millis(10));
    }
}

/// The device that a program's handle names. A bad handle is the program's abend.
pub(crate) fn allocation(handle: u8) -> Result<Allocation, Abend> {
    Allocation::from_handle(handle.into()).ok_or(Abend::BAD_IO)
}

/// EXCP. Returns 0, or the code of a [`upper_logic::io::Trouble`].
///
/// The data passes through a buffer in the kernel, so the job's pages need not stay in storage
/// while the device works.
#[inline(never)]
pub(crate) fn execute(
    task: &UserTask,
    handle: u8,
    mut operation: Operation,
    area: Area,
) -> Result<u64, Stop> {
    let device = allocation(handle)?;
    let space = task.job.space();
    let mut data = [0; BLOCK];
    if device.is_printer() != matches!(operation, Operation::Print { .. }) {
        return Err(Abend::BAD_IO.into());
    }
    let is_read = matches!(operation, Operation::Read { .. });
    if is_read {
        space.check_store(area)?;
    } else {
        space.fetch(area.address, &mut data[..area.length])?;
    }
    if let Operation::Print { length } = &mut operation {
        // A channel command cannot be empty, so an empty line is printed as one blank.
        data[*length] = b' ';
        *length = (*length).max(1);
        for byte in &mut data[..*length] {
            *byte = ebcdic::from_ascii(*byte);
        }
    }
    let outcome = device.perform_while(operation, &mut data, || task.may_go_on())?;
    if is_read && outcome.is_ok() {
        space.store(area.address, &data)?;
    }
    match outcome {
        Ok(()) => Ok(0),
        Err(trouble) => Ok(trouble as u64),
    }
}
