//! Calls that are not served. Each is named to the user once, as it is often why a program goes wrong.

use crate::errno::{Answer, ENOENT, NOT_SERVED};
use crate::notes::{self, NAMED_CALLS};
use crate::numbers::*;
use crate::process::Process;
use crate::user;
use jobs::{Memo, Stop, UserTask};
use logic::message::Id;

/// A C library reads files in these folders if they are there, for settings and for facts about the machine.
const SYSTEM_FOLDERS: [&[u8]; 4] = [b"/proc/", b"/sys/", b"/etc/", b"/usr/"];

/// Answers a call that asks about the file whose name is at `path`.
pub fn look_for(task: &UserTask, path: u64) -> Answer {
    let mut start = [0; 6];
    let start = user::fetch_text(task.space(), path, &mut start)?;
    let is_the_systems = SYSTEM_FOLDERS.iter().any(|folder| start.starts_with(folder));
    Err(if is_the_systems { ENOENT } else { NOT_SERVED })
}

/// Tells the user that call `number` is not served, unless this job has said so before.
pub fn name_once(task: &UserTask, number: u64) -> Result<(), Stop> {
    // Each call has a byte in the notes. Numbers beyond all calls share the last.
    let place = NAMED_CALLS.start + (number as usize).min(NAMED_CALLS.len() - 1);
    let was_named = task.once(Memo::FirstTime, || {
        let mut was_named = [0];
        let _turn = Process::of(task).noting.take(task)?;
        notes::fetch(task, place, &mut was_named)?;
        notes::store(task, place, &[1])?;
        Ok::<_, Stop>(was_named[0].into())
    })?;
    if was_named != 0 {
        return Ok(());
    }

    let mut names = NAMES.as_bytes().split(|&byte| byte == b' ');
    let name = names.nth(number as usize).filter(|name| !name.is_empty());
    let name = name.and_then(|name| str::from_utf8(name).ok()).unwrap_or("unknown");
    // These are served in their usual forms.
    let form = match number {
        CLONE => " for a process",
        NEWFSTATAT => " for a file",
        FUTEX | FCNTL | IOCTL | PRCTL | MMAP | MREMAP | MADVISE | PRLIMIT64 | SETITIMER => {
            " in that form"
        }
        _ => "",
    };
    let text = format_args!("Linux call {number} ({name}) is not served{form}, and gets ENOSYS");
    task.note(Id::CallNotServed, &[text])
}
