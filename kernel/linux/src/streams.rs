//! Reading and writing the standard streams. The layer below carries their bytes.
//!
//! A thread keeps its turn for the whole of a call. So no write is torn by another's, whatever its length.

use crate::errno::{Answer, EBADF, EINVAL, Failure};
use crate::process::Process;
use crate::{descriptors, user};
use jobs::UserTask;
use upper_logic::link::Stream;

/// The most parts that one call may name.
const MOST_PARTS: u64 = 1024;

fn require_input(task: &UserTask, descriptor: u64) -> Result<(), Failure> {
    if descriptors::stream(task, descriptor)? == Stream::Input { Ok(()) } else { Err(EBADF) }
}

fn output_stream(task: &UserTask, descriptor: u64) -> Result<Stream, Failure> {
    Some(descriptors::stream(task, descriptor)?).filter(|&it| it != Stream::Input).ok_or(EBADF)
}

pub fn read(task: &UserTask, descriptor: u64, address: u64, length: u64) -> Answer {
    require_input(task, descriptor)?;
    let _turn = Process::of(task).reading.take(task)?;
    read_part(task, address, length, &mut false)
}

pub fn readv(task: &UserTask, descriptor: u64, table: u64, count: u64) -> Answer {
    require_input(task, descriptor)?;
    let _turn = Process::of(task).reading.take(task)?;
    let mut has_read = false;
    by_part(task, table, count, &mut |address, length| {
        read_part(task, address, length, &mut has_read)
    })
}

/// Fills as much of some storage as it can. A call waits for input only until it `has_read` some.
fn read_part(task: &UserTask, address: u64, length: u64, has_read: &mut bool) -> Answer {
    user::by_page(task, address, length, &mut |area| {
        if *has_read && task.input_in_hand() == 0 {
            return Ok(0);
        }
        *has_read = true;
        Ok(task.read(area)?)
    })
}

pub fn write(task: &UserTask, descriptor: u64, address: u64, length: u64) -> Answer {
    let stream = output_stream(task, descriptor)?;
    let _turn = Process::of(task).writing.take(task)?;
    write_part(task, stream, address, length)
}

pub fn writev(task: &UserTask, descriptor: u64, table: u64, count: u64) -> Answer {
    let stream = output_stream(task, descriptor)?;
    let _turn = Process::of(task).writing.take(task)?;
    by_part(task, table, count, &mut |address, length| write_part(task, stream, address, length))
}

fn write_part(task: &UserTask, stream: Stream, address: u64, length: u64) -> Answer {
    user::by_page(task, address, length, &mut |area| {
        task.write(stream, area)?;
        Ok(area.length)
    })
}

/// Calls `transfer` with the address and the length of each part that a table names, up to one of
/// which it does not move all. Returns how many bytes have been moved.
fn by_part(
    task: &UserTask,
    table: u64,
    count: u64,
    transfer: &mut dyn FnMut(u64, u64) -> Answer,
) -> Answer {
    if count > MOST_PARTS {
        return Err(EINVAL);
    }
    let mut total = 0;
    for n in 0..count {
        let mut length = 0;
        let mut move_part = || {
            let address;
            [address, length] = user::fetch(task.space(), table.wrapping_add(16 * n))?;
            transfer(address, length)
        };
        let moved = match move_part() {
            // What has been moved must be told, so an error after that waits for the next call.
            Err(Failure::Error(_)) if total > 0 => break,
            other => other?,
        };
        total += moved;
        if moved < length {
            break;
        }
    }
    Ok(total)
}
