//! Calls that are not served. Each is named to the user once, as it is often why a program goes wrong.

use crate::notes::{self, NAMED_CALLS, TOLD_OF_CODE, TOLD_OF_FOLDER};
use crate::numbers::*;
use crate::process::Process;
use jobs::{Memo, Stop, UserTask};
use logic::message::Id;

/// Sets the byte at that `place` in the notes, and tells whether this call is the first to do so.
fn is_first_to_note(task: &UserTask, place: usize) -> Result<bool, Stop> {
    let before = task.once(Memo::FirstTime, || {
        let mut before = [0];
        let _turn = Process::of(task).noting.take(task)?;
        notes::fetch(task, place, &mut before)?;
        notes::store(task, place, &[1])?;
        Ok::<_, Stop>(before[0].into())
    })?;
    Ok(before == 0)
}

/// Tells the user that the job has wanted a folder, unless it has said so before.
pub fn ask_for_folder(task: &UserTask) -> Result<(), Stop> {
    if !is_first_to_note(task, TOLD_OF_FOLDER)? {
        return Ok(());
    }
    let text = format_args!(
        "it has no files but those that it makes in /tmp; give it a folder with --dir"
    );
    task.note(Id::NoFolder, &[text])
}

/// Tells the user why the job is refused storage for code, unless it has said so before.
pub fn explain_writable_code(task: &UserTask) -> Result<(), Stop> {
    if is_first_to_note(task, TOLD_OF_CODE)? { task.explain_writable_code() } else { Ok(()) }
}

/// Tells the user that call `number` is not served, unless this job has said so before.
pub fn name_once(task: &UserTask, number: u64) -> Result<(), Stop> {
    // Each call has a byte in the notes. Numbers beyond all calls share the last.
    if !is_first_to_note(task, NAMED_CALLS.start + (number as usize).min(NAMED_CALLS.len() - 1))? {
        return Ok(());
    }

    let mut names = NAMES.as_bytes().split(|&byte| byte == b' ');
    let name = names.nth(number as usize).filter(|name| !name.is_empty());
    let name = name.and_then(|name| str::from_utf8(name).ok()).unwrap_or("unknown");
    // These are served in their usual forms.
    let form = match number {
        CLONE => " for a process",
        FUTEX | FLOCK | FCNTL | IOCTL | PRCTL | MMAP | MREMAP | MADVISE | PRLIMIT64 | SETRLIMIT
        | SETITIMER => " in that form",
        _ => "",
    };
    let text = format_args!("Linux call {number} ({name}) is not served{form}, and gets ENOSYS");
    task.note(Id::CallNotServed, &[text])
}
