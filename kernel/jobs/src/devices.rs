//! The services by which a job uses disks and the printer.
//!
//! A job first *allocates* a device, which gives it the device to itself and a handle to name it
//! by. Then each EXCP (execute channel program) reads a block, writes one or prints a line.
//!
//! All of that but a read can be seen outside the job, and so is an effect.

use crate::snapshot::Memo;
use crate::spool;
use crate::task::{Stop, UserTask};
use core::sync::atomic::Ordering::{Acquire, Release};
use ios::{Allocation, Unavailable};
use logic::abend::Abend;
use logic::ebcdic;
use logic::tod::MICROSECOND;
use upper_logic::disk::BLOCK;
use upper_logic::io::Operation;
use upper_logic::svc::Area;

// ALLOCATE's results, when it gives no handle:
const NOT_READY: u64 = -1_i64 as u64;
const BUSY: u64 = -2_i64 as u64;

/// How soon a task asks again for a device that another job has.
const NAP: u64 = 10_000 * MICROSECOND;

/// The printer's device number.
const PRINTER: u64 = 0x00E;

/// ALLOCATE. Waits while another job has the device, unless the request is conditional. The result
/// has a handle in its last byte, and the volume's size in blocks above that.
pub(crate) fn allocate(task: &UserTask, number: u64, is_conditional: bool) -> Result<u64, Stop> {
    // In a complex the printer prints the listings, and a job must not be able to forge one.
    if number == PRINTER && spool::get().is_some() {
        return Ok(NOT_READY);
    }
    task.begin_effect()?;
    loop {
        match u16::try_from(number).or(Err(Unavailable::NotReady)).and_then(ios::allocate) {
            Ok(device) => {
                let blocks = device.label().map_or(0, |label| label.blocks);
                return Ok(u64::from(blocks) << 8 | device.handle() as u64);
            }
            Err(Unavailable::NotReady) => return Ok(NOT_READY),
            Err(Unavailable::Busy) if is_conditional => return Ok(BUSY),
            Err(Unavailable::Busy) => task.nap(NAP)?,
        }
    }
}

/// The device that a program's handle names. A bad handle is the program's abend.
fn allocation(handle: u8) -> Result<Allocation, Abend> {
    Allocation::from_handle(handle.into()).ok_or(Abend::BAD_IO)
}

/// Lets other jobs have a device.
pub(crate) fn free(task: &UserTask, handle: u8) -> Result<(), Stop> {
    // A task that has been rolled back to this call may have freed it already.
    task.once(Memo::FirstTime, || allocation(handle).map(|_| 0))?;
    task.begin_effect()?;
    if let Ok(device) = allocation(handle) {
        device.free();
    }
    Ok(())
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
    if task.effect_in_hand().is_some_and(|effect| effect.step(1).is_done()) {
        return Ok(task.record.return_code.load(Acquire).into());
    }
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
    // A request that is still there from an earlier call must not be taken for this one.
    if task.effect_in_hand().is_none() {
        ios::withdraw(task.id());
    }
    let effect = if is_read { None } else { Some(task.begin_effect()?) };
    let outcome = device.request(operation, &mut data, |until| task.wait(until))?;
    let code = outcome.map_or_else(|trouble| trouble as u8, |()| 0);
    // The queue has the outcome until the record has it.
    if let Some(effect) = effect {
        task.record.return_code.store(code, Release);
        effect.step(1).mark_done();
    }
    device.withdraw();
    if is_read && outcome.is_ok() {
        space.store(area.address, &data)?;
    }
    Ok(code.into())
}
