//! Storage: `brk`, which lengthens a program's data, and anonymous mappings, which are GETMAIN.

use crate::errno::{Answer, EINVAL, ENOMEM, Failure};
use crate::process::Process;
use crate::user;
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use jobs::UserTask;
use paging::AddressSpace;

/// The most that `brk` gives. `malloc` goes on with `mmap` after that.
const DATA_BYTES: usize = 16 << 20;

/// The addresses just after the program, which are kept for `brk`.
pub struct Data {
    /// The program has those below this: its *break*.
    end: AtomicU32,
    limit: AtomicU32,
}

impl Data {
    pub const fn new() -> Self {
        Self { end: AtomicU32::new(0), limit: AtomicU32::new(0) }
    }

    /// Takes the start of `heap`, and leaves the rest for mappings.
    pub fn open(&self, space: AddressSpace, heap: Range<usize>) {
        let limit = heap.end.min(heap.start + DATA_BYTES);
        self.end.store(heap.start as u32, Release);
        self.limit.store(limit as u32, Release);
        space.set_heap(limit..heap.end);
    }
}

/// Moves the break up to `wanted` if it can, and returns where it is. It never goes down.
pub fn brk(task: &UserTask, wanted: u64) -> u64 {
    let Data { end, limit } = &Process::of(task).data;
    let now = u64::from(end.load(Acquire));
    if now < wanted
        && wanted <= limit.load(Acquire).into()
        && task.space().give(now as usize..wanted as usize, true).is_ok()
    {
        end.fetch_max(wanted as u32, AcqRel);
    }
    end.load(Acquire).into()
}

/// The pages can be read and written, whatever is asked for. An unmapped page lies on each side
/// of them, which does for the guard page of a thread's stack.
pub fn mmap(task: &UserTask, arguments: u64) -> Answer {
    const AT_A_FIXED_PLACE: u64 = 0x10 | 0x10_0000;
    const ANONYMOUS: u64 = 0x20;
    // On s390x, this one call has its arguments in storage.
    let [_address, length, _protection, flags] = user::fetch(task.space(), arguments)?;
    if flags & (ANONYMOUS | AT_A_FIXED_PLACE) != ANONYMOUS {
        return Err(Failure::NotServed);
    }
    if length == 0 {
        return Err(EINVAL);
    }
    task.space().getmain(length as usize).map(|address| address as u64).or(Err(ENOMEM))
}

/// All of the pages must be mapped.
pub fn munmap(task: &UserTask, address: u64, length: u64) -> Answer {
    let area = user::area(address, length as usize).ok().filter(|_| length > 0).ok_or(EINVAL)?;
    task.space().freemain(area).map(|()| 0).or(Err(EINVAL))
}
