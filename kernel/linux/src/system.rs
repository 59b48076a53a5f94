//! What a program can ask about the system that it is on.

use crate::errno::Answer;
use crate::user;
use jobs::UserTask;
use logic::tod;
use supervisor::{clock, cpu};
use zarch::dat::PAGE;

/// Gives the caller's CPU, and its node of storage, of which there is one.
pub fn getcpu(task: &UserTask, cpu: u64, node: u64) -> Answer {
    for (address, value) in [(cpu, cpu::id().address().into()), (node, 0u32)] {
        if address != 0 {
            user::store_bytes(task.space(), address, &value.to_be_bytes())?;
        }
    }
    Ok(0)
}

/// Gives the frames as Linux's memory, and the paging volume as its swap space.
pub fn sysinfo(task: &UserTask, result: u64) -> Answer {
    let paging = paging::paging();
    let bytes = |pages: usize| (pages * PAGE) as u64;
    let mut info = [0; 14];
    info[0] = tod::duration(clock::monotonic()).as_secs(); // uptime
    info[4] = bytes(paging.frames); // totalram
    info[5] = bytes(paging.frames - paging.frames_used); // freeram
    info[8] = bytes(paging.slots); // totalswap
    info[9] = bytes(paging.slots - paging.slots_used); // freeswap
    info[10] = (jobs::count() as u64) << 48; // procs, of 16 bits
    info[13] = 1 << 32; // mem_unit, of 32 bits
    user::store(task.space(), result, info)?;
    Ok(0)
}

/// The release is the oldest that today's C libraries accept.
pub fn uname(task: &UserTask, result: u64) -> Answer {
    const FIELD_BYTES: usize = 65;
    let texts = ["Linux", "vs2mp", "3.2.0", "vs2mp", "s390x", "(none)"];
    let mut fields = [[0; FIELD_BYTES]; 6];
    for (field, text) in fields.iter_mut().zip(texts) {
        field[..text.len()].copy_from_slice(text.as_bytes());
    }
    user::store_bytes(task.space(), result, fields.as_flattened())?;
    Ok(0)
}
