//! Storage: `brk`, which moves the end of a program's data, and anonymous mappings.

use crate::descriptors;
use crate::errno::{Answer, EEXIST, EFAULT, EINVAL, ENODEV, ENOMEM, EPERM, Failure, NOT_SERVED};
use crate::process::Process;
use crate::user;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use jobs::UserTask;
use paging::{AddressSpace, Map, Permission};
use upper_logic::job::{COMMON, PROGRAM_ADDRESSES};
use zarch::dat::PAGE;

/// The most that `brk` gives. `malloc` goes on with `mmap` after that.
const DATA_BYTES: usize = 16 << 20;
/// The addresses that a program may map. What lies below them is the kernel's.
const MAPPABLE: Range<usize> = PROGRAM_ADDRESSES.start..COMMON;
/// The first so many threads' stacks are as far apart as Linux's are long. So a frame that would
/// fit on Linux, and is too large here, cannot jump its guard page and land in other storage.
const SPACED_STACKS: usize = 16;
const STACK_SPACING: usize = 8 << 20;

// The flags of `mmap`.
const SHARED: u64 = 0x01;
const PRIVATE: u64 = 0x02;
const FIXED: u64 = 0x10;
const ANONYMOUS: u64 = 0x20;
const GROWS_DOWN: u64 = 0x100;
const FOR_A_STACK: u64 = 0x2_0000;
const FIXED_UNLESS_TAKEN: u64 = 0x10_0000;

/// How a process's addresses are divided up, from the lowest.
pub struct Layout {
    /// Below this is what its file has filled.
    file_end: AtomicU32,
    /// From here to `data_start` are pages of the kernel's, if there are any.
    program_end: AtomicU32,
    /// From here to `heap_start` are the addresses for `brk`. It has those below `data_end`.
    data_start: AtomicU32,
    data_end: AtomicU32,
    heap_start: AtomicU32,
    heap_end: AtomicU32,
    /// It has made a mapping that it may share with its children. None can be told from the others.
    has_shared: AtomicBool,
}

fn address_in(field: &AtomicU32) -> usize {
    field.load(Acquire) as usize
}

impl Layout {
    pub const fn new() -> Self {
        Self {
            file_end: AtomicU32::new(0),
            program_end: AtomicU32::new(0),
            data_start: AtomicU32::new(0),
            data_end: AtomicU32::new(0),
            heap_start: AtomicU32::new(0),
            heap_end: AtomicU32::new(0),
            has_shared: AtomicBool::new(false),
        }
    }

    /// Keeps the start of `free` for `brk`, and leaves the rest for mappings.
    pub fn open(
        &self,
        space: AddressSpace,
        program: &upper_logic::elf::Program,
        free: Range<usize>,
    ) {
        let ends = program.segments().iter().map(|it| it.address + it.file_size);
        let heap = free.end.min(free.start + DATA_BYTES)..free.end;
        self.file_end.store(ends.max().unwrap_or(0) as u32, Release);
        self.program_end.store(program.addresses().end.next_multiple_of(PAGE) as u32, Release);
        self.data_start.store(free.start as u32, Release);
        self.data_end.store(free.start as u32, Release);
        self.heap_start.store(heap.start as u32, Release);
        self.heap_end.store(heap.end as u32, Release);
        self.has_shared.store(false, Release);
        space.set_heap(heap);
    }

    fn heap(&self) -> Range<usize> {
        address_in(&self.heap_start)..address_in(&self.heap_end)
    }

    /// Whether the program may map, unmap and protect all of `pages`.
    fn may_change(&self, pages: &Range<usize>) -> bool {
        let kernels = address_in(&self.program_end)..address_in(&self.data_start);
        let has_kernels = pages.start.max(kernels.start) < pages.end.min(kernels.end);
        MAPPABLE.start <= pages.start && pages.end <= MAPPABLE.end && !has_kernels
    }
}

fn layout(task: &UserTask) -> &'static Layout {
    &Process::of(task).layout
}

/// `length` in whole pages.
fn rounded(length: u64) -> Result<usize, Failure> {
    (length as usize).checked_next_multiple_of(PAGE).ok_or(ENOMEM)
}

/// The pages of the `length` bytes at `address`, which must be that of a page.
fn pages_at(address: u64, length: u64) -> Result<Range<usize>, Failure> {
    let start = address as usize;
    if !start.is_multiple_of(PAGE) {
        return Err(EINVAL);
    }
    Ok(start..start.checked_add(rounded(length)?).ok_or(ENOMEM)?)
}

/// Whether the program has all of `pages`.
fn has_all(task: &UserTask, pages: &Range<usize>) -> bool {
    layout(task).may_change(pages) && task.space().count(pages.clone()) == pages.len() / PAGE
}

/// Whether it has none of them.
fn has_none(task: &UserTask, pages: Range<usize>) -> bool {
    task.space().count(pages) == 0
}

/// What Linux's bits for reading, writing and executing come to. Whatever can be read can be executed.
fn permission(task: &UserTask, protection: u64) -> Result<Permission, Failure> {
    const WRITE: u32 = 2;
    const EXECUTE: u64 = 4;
    if protection & EXECUTE != 0 {
        task.note_new_code();
    }
    match protection as u32 {
        8.. => Err(EINVAL),
        0 => Ok(Permission::None),
        bits if bits & WRITE != 0 => Ok(Permission::Write),
        _ => Ok(Permission::Read),
    }
}

/// Moves the end of the data to `wanted` if it can, and returns where that end is.
pub fn brk(task: &UserTask, wanted: u64) -> u64 {
    let layout = layout(task);
    let map = task.space().map();
    let wanted = wanted as usize;
    if (address_in(&layout.data_start)..=layout.heap().start).contains(&wanted) {
        let old_end = address_in(&layout.data_end).next_multiple_of(PAGE);
        let new_end = wanted.next_multiple_of(PAGE);
        let is_moved = if new_end <= old_end {
            map.take(new_end..old_end);
            true
        } else {
            let added = old_end..new_end;
            has_none(task, added.clone()) && map.give(added, Permission::Write).is_ok()
        };
        if is_moved {
            layout.data_end.store(wanted as u32, Release);
        }
    }
    layout.data_end.load(Acquire).into()
}

pub fn mmap(task: &UserTask, arguments: u64) -> Answer {
    // On s390x, this one call has its arguments in storage.
    let [address, length, protection, flags, descriptor, _] = user::fetch(task.space(), arguments)?;
    if flags & ANONYMOUS == 0 {
        return descriptors::stream(task, descriptor).and(Err(ENODEV));
    }
    if length == 0 || flags & (SHARED | PRIVATE) == 0 {
        return Err(EINVAL);
    }
    if flags & GROWS_DOWN != 0 {
        return Err(NOT_SERVED);
    }
    let permission = permission(task, protection)?;
    let length = rounded(length)?;

    let map = task.space().map();
    let start = if flags & (FIXED | FIXED_UNLESS_TAKEN) != 0 {
        make_room(task, &map, pages_at(address, length as u64)?, flags)?
    } else if flags & FOR_A_STACK != 0
        && let Some(start) = spaced_place(task, length)
    {
        start
    } else {
        map.find_room(length)?
    };
    map.give(start..start + length, permission)?;
    if flags & SHARED != 0 {
        layout(task).has_shared.store(true, Release);
    }
    Ok(start as u64)
}

/// Empties `pages` for a mapping at a fixed place, and returns their address.
fn make_room(
    task: &UserTask,
    map: &Map,
    pages: Range<usize>,
    flags: u64,
) -> Result<usize, Failure> {
    if !layout(task).may_change(&pages) {
        return Err(if pages.start < MAPPABLE.start { EPERM } else { ENOMEM });
    }
    if flags & FIXED_UNLESS_TAKEN != 0 && !has_none(task, pages.clone()) {
        return Err(EEXIST);
    }
    map.take(pages.clone());
    Ok(pages.start)
}

/// A place for a thread's stack of `length` bytes, at the top of the heap and with nothing near below it.
fn spaced_place(task: &UserTask, length: usize) -> Option<usize> {
    let heap = layout(task).heap();
    if length > STACK_SPACING / 2 || heap.len() < 2 * SPACED_STACKS * STACK_SPACING {
        return None;
    }
    let ends = (0..SPACED_STACKS).map(|n| heap.end - PAGE - n * STACK_SPACING);
    // A look at one page rules out most places.
    let unused = ends.filter(|&end| task.space().permission(end - PAGE).is_none());
    let mut starts = unused.map(|end| end - length);
    starts.find(|&start| has_none(task, start - PAGE..start + length + PAGE))
}

pub fn munmap(task: &UserTask, address: u64, length: u64) -> Answer {
    let pages = pages_at(address, length).ok().filter(|it| !it.is_empty()).ok_or(EINVAL)?;
    // It is no error to unmap what is not mapped.
    let pages = pages.start.max(MAPPABLE.start)..pages.end.min(MAPPABLE.end);
    if pages.is_empty() {
        return Ok(0);
    }
    if !layout(task).may_change(&pages) {
        return Err(EINVAL);
    }
    task.space().map().take(pages);
    Ok(0)
}

pub fn mprotect(task: &UserTask, address: u64, length: u64, protection: u64) -> Answer {
    let pages = pages_at(address, length)?;
    let permission = permission(task, protection)?;
    let _map = task.space().map();
    if !pages.is_empty() && !has_all(task, &pages) {
        return Err(ENOMEM);
    }
    task.space().permit(pages, permission)?;
    Ok(0)
}

pub fn mremap(task: &UserTask, address: u64, length: u64, new_length: u64, flags: u64) -> Answer {
    const MAY_MOVE: u32 = 1;
    if flags as u32 & !MAY_MOVE != 0 {
        return Err(NOT_SERVED);
    }
    let pages = pages_at(address, length)?;
    let new_length = rounded(new_length)?;
    if pages.is_empty() || new_length == 0 {
        return Err(EINVAL);
    }
    let map = task.space().map();
    if !has_all(task, &pages) {
        return Err(EFAULT);
    }
    if new_length <= pages.len() {
        map.take(pages.start + new_length..pages.end);
        return Ok(address);
    }

    // It grows where it is if it can, and still has an absent page after it.
    let permission = task.space().permission(pages.end - PAGE).ok_or(EFAULT)?;
    let heap = layout(task).heap();
    let is_in_heap = heap.contains(&pages.start) && new_length < heap.end - pages.start;
    let start = if is_in_heap && has_none(task, pages.end..pages.start + new_length + PAGE) {
        pages.start
    } else if flags as u32 == MAY_MOVE {
        map.find_room(new_length)?
    } else {
        return Err(ENOMEM);
    };
    let added = start + pages.len()..start + new_length;
    map.give(added.clone(), permission)?;
    if start != pages.start {
        map.relocate(pages, start).inspect_err(|_| map.take(added))?;
    }
    Ok(start as u64)
}

pub fn madvise(task: &UserTask, address: u64, length: u64, advice: u64) -> Answer {
    const DONT_NEED: u32 = 4;
    let pages = pages_at(address, length)?;
    let _map = task.space().map();
    if !pages.is_empty() && !has_all(task, &pages) {
        return Err(ENOMEM);
    }
    // Linux makes zeros only of a private mapping. It would read the program's pages from its file
    // again, and leave a shared mapping as it is.
    let layout = layout(task);
    let is_private =
        pages.start >= address_in(&layout.file_end) && !layout.has_shared.load(Acquire);
    match advice as u32 {
        DONT_NEED if is_private => task.space().clear(pages),
        // These are hints about speed, huge pages, dumps and children.
        0..=3 | 8 | 10..=21 => {}
        _ => return Err(NOT_SERVED),
    }
    Ok(0)
}
