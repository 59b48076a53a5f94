//! Robust mutexes: when a thread ends with one locked, the next to want it is told so.
//!
//! The threads library keeps a list of those that a thread holds, in the program's storage. The
//! kernel knows only where that list begins, and walks it at the thread's end.

use crate::errno::{Answer, EINVAL, Failure};
use crate::threads::{self, Thread};
use crate::{futex, user};
use core::sync::atomic::Ordering::{Acquire, Release};
use jobs::UserTask;

/// A list's head has its first entry, the distance from an entry to its mutex's word, and the entry
/// that is just being added or removed.
type Head = [u64; 3];

// The parts of a mutex's word.
const HAS_WAITERS: u32 = 1 << 31;
const OWNER_DIED: u32 = 1 << 30;
const OWNER: u32 = OWNER_DIED - 1;

/// The program may have made a circle of its list. Linux gives up here too.
const MOST_ENTRIES: usize = 2048;

pub fn set_list(task: &UserTask, head: u64, length: u64) -> Answer {
    if length != size_of::<Head>() as u64 {
        return Err(EINVAL);
    }
    Thread::of(task).robust_list.store(head, Release);
    Ok(0)
}

pub fn get_list(task: &UserTask, tid: u64, head: u64, length: u64) -> Answer {
    let (_, thread) = threads::find(task, tid)?;
    user::store(task.space(), length, [size_of::<Head>() as u64])?;
    user::store(task.space(), head, [thread.robust_list.load(Acquire)])?;
    Ok(0)
}

/// For a thread that is ending: gives up each robust mutex that it holds. It stops at a bad address.
pub fn give_up_all(task: &UserTask) -> Result<(), Failure> {
    let head = Thread::of(task).robust_list.load(Acquire);
    if head == 0 {
        return Ok(());
    }
    // The last bit of a link says what kind of mutex it leads to.
    let address_in = |link: u64| link & !1;
    let [first, to_word, changing]: Head = user::fetch(task.space(), head)?;
    let mut entry = address_in(first);
    for _ in 0..MOST_ENTRIES {
        if entry == head {
            break;
        }
        // The link is read first, as the mutex's next owner puts it on a list of its own.
        let [next] = user::fetch(task.space(), entry)?;
        if entry != address_in(changing) {
            give_up(task, entry.wrapping_add(to_word))?;
        }
        entry = address_in(next);
    }
    if changing != 0 {
        give_up(task, address_in(changing).wrapping_add(to_word))?;
    }
    Ok(())
}

/// Marks the mutex whose word is at `address` as left by the dead, if the thread owns it.
fn give_up(task: &UserTask, address: u64) -> Result<(), Failure> {
    let word = futex::word_at(address)?;
    let is_own = |value: u32| u64::from(value & OWNER) == threads::tid(task);
    let leave = |value| if is_own(value) { value & HAS_WAITERS | OWNER_DIED } else { value };
    let before = task.update_word(word as usize, &leave)?;
    if is_own(before) && before & HAS_WAITERS != 0 {
        futex::wake(task, word, 1);
    }
    Ok(())
}
