//! Reading and writing. The layer below carries the bytes of the standard streams, and [`files`] has the rest.
//!
//! A thread keeps its turn for the whole of a call. So no write is torn by another's, whatever its length.

use crate::descriptors::{self, Target};
use crate::errno::{Answer, BROKEN_PIPE, EBADF, ESPIPE, Failure};
use crate::files::opening::Opening;
use crate::files::{self, Files, contents};
use crate::parts::Parts;
use crate::process::Process;
use crate::signals;
use jobs::{Memo, UserTask};
use upper_logic::link::Stream;

/// What `descriptor` named when the call was first made. Another thread may close it.
fn target_at_first(task: &UserTask, descriptor: u64) -> Result<Target, Failure> {
    let word = || Ok::<_, Failure>(descriptors::target(task, descriptor)?.to_word().into());
    Ok(Target::from_word(task.once(Memo::FirstTime, word)? as u32))
}

/// The opening that `descriptor` names, if that is still what it named `at_first`. A call that has
/// waited must not go on with another file, which has got its descriptor meanwhile.
fn same_opening<'a>(
    files: &'a Files,
    descriptor: u64,
    at_first: Target,
) -> Result<Opening<'a>, Failure> {
    let opening = Opening::of(files, descriptor, EBADF)?;
    if Target::Opening(opening.0.address) == at_first { Ok(opening) } else { Err(EBADF) }
}

/// Fills as much of `parts` as it can, from that `offset` in a file or else from where it has got to.
pub fn read(task: &UserTask, descriptor: u64, parts: Parts, offset: Option<u64>) -> Answer {
    match target_at_first(task, descriptor)? {
        target @ Target::Opening(_) => files::with_files_or_wait(task, &mut |files| {
            contents::read(files, same_opening(files, descriptor, target)?, parts, offset)
        }),
        Target::Stream(_) if offset.is_some() => Err(ESPIPE),
        Target::Stream(Stream::Input) => {
            let _turn = Process::of(task).reading.take(task)?;
            // It waits for input only until it has read some.
            parts.move_bytes(task, &mut |area, done| {
                if done > 0 && task.input_in_hand() == 0 { Ok(0) } else { Ok(task.read(area)?) }
            })
        }
        Target::Stream(_) => Err(EBADF),
    }
}

pub fn write(task: &UserTask, descriptor: u64, parts: Parts, offset: Option<u64>) -> Answer {
    match target_at_first(task, descriptor)? {
        target @ Target::Opening(_) => {
            let answer = files::with_files_or_wait(task, &mut |files| {
                contents::write(files, same_opening(files, descriptor, target)?, parts, offset)
            });
            if matches!(answer, Err(Failure::Error(BROKEN_PIPE))) {
                signals::raise_for_broken_pipe(task)?;
            }
            answer
        }
        Target::Stream(_) if offset.is_some() => Err(ESPIPE),
        Target::Stream(Stream::Input) => Err(EBADF),
        Target::Stream(stream) => {
            let _turn = Process::of(task).writing.take(task)?;
            parts.move_bytes(task, &mut |area, _| {
                task.write(stream, area)?;
                Ok(area.length)
            })
        }
    }
}
