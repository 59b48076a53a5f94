//! Storage: `brk`, which moves the end of a program's data, and mappings. One of a file is a private copy of it.

use crate::errno::{Answer, EACCES, EEXIST, EFAULT, EINVAL, ENOMEM, EPERM, Failure, NOT_SERVED};
use crate::files::{contents, with_files};
use crate::process::Process;
use crate::threads::Thread;
use crate::{unserved, user};
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use jobs::{KeptBool, KeptU32, Memo, UserTask, Way};
use logic::abend::Abend;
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

// Two of the bits that say what may be done with a mapping.
const WRITE: u64 = 2;
const EXECUTE: u64 = 4;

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
    data_end: KeptU32,
    heap_start: AtomicU32,
    heap_end: AtomicU32,
    /// It has made a mapping that it may share with its children. None can be told from the others.
    has_shared: KeptBool,
    /// All its mappings of files have lain between these two.
    files_start: KeptU32,
    files_end: KeptU32,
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
            data_end: KeptU32::new(0),
            heap_start: AtomicU32::new(0),
            heap_end: AtomicU32::new(0),
            has_shared: KeptBool::new(false),
            files_start: KeptU32::new(0),
            files_end: KeptU32::new(0),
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
        self.files_start.store(u32::MAX, Release);
        self.files_end.store(0, Release);
        space.set_heap(heap);
    }

    /// Copies what can change of it, to or from the checkpoint.
    pub fn carry(&self, way: Way) {
        self.data_end.carry(way);
        self.has_shared.carry(way);
        self.files_start.carry(way);
        self.files_end.carry(way);
    }

    fn heap(&self) -> Range<usize> {
        address_in(&self.heap_start)..address_in(&self.heap_end)
    }

    /// Whether some of `pages` may show a file. The kernel does not know which file, or where in it.
    fn may_show_a_file(&self, pages: &Range<usize>) -> bool {
        address_in(&self.files_start) < pages.end && pages.start < address_in(&self.files_end)
    }
}

/// Whether the program may map, unmap and protect all of `pages`.
fn may_change(task: &UserTask, pages: &Range<usize>) -> bool {
    let layout = layout(task);
    let kernels = address_in(&layout.program_end)..address_in(&layout.data_start);
    let has_kernels = pages.start.max(kernels.start) < pages.end.min(kernels.end);
    let is_mappable = MAPPABLE.start <= pages.start && pages.end <= MAPPABLE.end;
    is_mappable && !has_kernels && !task.file_store().overlaps(pages)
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
    may_change(task, pages) && task.space().count(pages.clone()) == pages.len() / PAGE
}

/// Whether it has none of them.
fn has_none(task: &UserTask, pages: Range<usize>) -> bool {
    task.space().count(pages) == 0
}

/// What Linux's bits for reading, writing and executing come to. Whatever can be read can be executed.
fn permission(protection: u64) -> Result<Permission, Failure> {
    match protection as u32 {
        8.. => Err(EINVAL),
        0 => Ok(Permission::None),
        _ if protection & WRITE != 0 => Ok(Permission::Write),
        _ => Ok(Permission::Read),
    }
}

/// Whether a mapping with this `protection` could hold code that the emulator gets wrong, unseen.
fn hides_code(task: &UserTask, protection: u64) -> bool {
    protection & WRITE != 0 && protection & EXECUTE != 0 && !task.may_have_writable_code()
}

/// Ends the job if `pages`, which have been given this `protection`, have code that the emulator gets wrong.
fn check_code(task: &UserTask, pages: Range<usize>, protection: u64) -> Result<(), Failure> {
    if protection & EXECUTE != 0 && protection & WRITE == 0 {
        task.check_new_code(pages)?;
    }
    Ok(())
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
    let [address, length, protection, flags, descriptor, offset] =
        user::fetch(task.space(), arguments)?;
    if length == 0 || flags & (SHARED | PRIVATE) == 0 || !offset.is_multiple_of(PAGE as u64) {
        return Err(EINVAL);
    }
    if flags & GROWS_DOWN != 0 {
        return Err(NOT_SERVED);
    }
    let permission = permission(protection)?;
    let length = rounded(length)?;
    // The only code on a stack is gcc's for calling a nested function, which is sound.
    if hides_code(task, protection) && flags & FOR_A_STACK == 0 {
        unserved::explain_writable_code(task)?;
        return Err(EACCES);
    }
    if flags & ANONYMOUS != 0 {
        let start = map_zeros(task, address, length, permission, flags)?;
        if flags & FOR_A_STACK != 0 {
            Thread::of(task).new_stack_end.store(start + length as u64, Release);
        }
        return Ok(start);
    }

    let start = with_files(task, &mut |files| {
        let Some(file) = contents::file_to_map(files, descriptor)? else {
            return map_zeros(task, address, length, permission, flags);
        };
        // It would have to show each later write to the file.
        if flags & SHARED != 0 {
            return Err(NOT_SERVED);
        }
        let start = task
            .once(Memo::FirstTime, || map_zeros(task, address, length, Permission::Read, flags))?;
        let pages = start as usize..start as usize + length;
        layout(task).files_start.fetch_min(pages.start as u32, AcqRel);
        layout(task).files_end.fetch_max(pages.end as u32, AcqRel);
        contents::fill_mapping(files, file, offset, pages.clone())?;
        task.space().permit(pages, permission)?;
        Ok(start)
    })?;
    check_code(task, start as usize..start as usize + length, protection)?;
    Ok(start)
}

/// Gives the program `length` bytes of zeros, which are at `address` if the `flags` say so.
fn map_zeros(
    task: &UserTask,
    address: u64,
    length: usize,
    permission: Permission,
    flags: u64,
) -> Answer {
    let map = task.space().map();
    let start = if flags & (FIXED | FIXED_UNLESS_TAKEN) != 0 {
        vacate(task, &map, pages_at(address, length as u64)?, flags)?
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
fn vacate(task: &UserTask, map: &Map, pages: Range<usize>, flags: u64) -> Result<usize, Failure> {
    if !may_change(task, &pages) {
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
    if !may_change(task, &pages) {
        return Err(EINVAL);
    }
    task.space().map().take(pages);
    Ok(0)
}

pub fn mprotect(task: &UserTask, address: u64, length: u64, protection: u64) -> Answer {
    let pages = pages_at(address, length)?;
    let permission = permission(protection)?;
    // glibc maps a thread's stack with no rights, and then gives it those that the program's file asks for.
    let is_stack = pages.end as u64 == Thread::of(task).new_stack_end.load(Acquire);
    if hides_code(task, protection) && !is_stack {
        // An error would not do. A program that took no notice of it could run the code all the same.
        task.explain_writable_code()?;
        return Err(Failure::Stop(Abend::NEW_CODE.into()));
    }
    let map = task.space().map();
    if !pages.is_empty() && !has_all(task, &pages) {
        return Err(ENOMEM);
    }
    task.space().permit(pages.clone(), permission)?;
    drop(map);
    check_code(task, pages, protection)?;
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
    let may_move = flags as u32 == MAY_MOVE;
    let start = task.once(Memo::FirstTime, || {
        Ok::<_, Failure>(resize(task, &pages, new_length, may_move)? as u64)
    })?;
    if start != address {
        move_pages(task, pages, start as usize)?;
    }
    Ok(start)
}

/// Gives `pages` a new length, and returns their new address. If that is another, the addresses
/// to which they are to move are only reserved.
fn resize(
    task: &UserTask,
    pages: &Range<usize>,
    new_length: usize,
    may_move: bool,
) -> Result<usize, Failure> {
    let map = task.space().map();
    if !has_all(task, pages) {
        return Err(EFAULT);
    }
    if new_length <= pages.len() {
        map.take(pages.start + new_length..pages.end);
        return Ok(pages.start);
    }

    if layout(task).may_show_a_file(pages) {
        return Err(ENOMEM);
    }

    // It grows where it is if it can, and still has an absent page after it.
    let permission = task.space().permission(pages.end - PAGE).ok_or(EFAULT)?;
    let heap = layout(task).heap();
    let is_in_heap = heap.contains(&pages.start) && new_length < heap.end - pages.start;
    let start = if is_in_heap && has_none(task, pages.end..pages.start + new_length + PAGE) {
        pages.start
    } else if may_move {
        map.find_room(new_length)?
    } else {
        return Err(ENOMEM);
    };
    let added = start + pages.len()..start + new_length;
    map.give(added.clone(), permission)?;
    if start != pages.start {
        map.give(start..added.start, Permission::None).inspect_err(|_| map.take(added))?;
    }
    Ok(start)
}

/// Moves `pages` to the reserved ones at `target`. It goes a few at a time, as each may leave a copy
/// behind for a rollback. Those that have moved already are passed over.
fn move_pages(task: &UserTask, pages: Range<usize>, target: usize) -> Result<(), Failure> {
    const AT_A_TIME: usize = 16 * PAGE;
    for start in pages.clone().step_by(AT_A_TIME) {
        task.make_room()?;
        let piece = start..pages.end.min(start + AT_A_TIME);
        let moved = task.space().relocate(piece, target + (start - pages.start));
        moved.or(Err(Failure::Stop(Abend::PAGING_FAILED.into())))?;
    }
    task.space().map().take(pages);
    Ok(())
}

pub fn madvise(task: &UserTask, address: u64, length: u64, advice: u64) -> Answer {
    const DONT_NEED: u32 = 4;
    let pages = pages_at(address, length)?;
    let _map = task.space().map();
    if !pages.is_empty() && !has_all(task, &pages) {
        return Err(ENOMEM);
    }
    // Linux makes zeros only of a private, anonymous mapping. It would read a file's pages
    // again, and leave a shared mapping as it is.
    let layout = layout(task);
    let is_private = pages.start >= address_in(&layout.file_end)
        && !layout.has_shared.load(Acquire)
        && !layout.may_show_a_file(&pages);
    match advice as u32 {
        DONT_NEED if is_private => task.space().clear(pages),
        // These are hints about speed, huge pages, dumps and children.
        0..=3 | 8 | 10..=21 => {}
        _ => return Err(NOT_SERVED),
    }
    Ok(0)
}
