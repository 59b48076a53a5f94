//! The paging volume: the disk at device number 0120, which holds the pages that have no frame.
//!
//! It is a row of page-sized places. The first has the label, and the others are the slots. At
//! each IPL the kernel writes a new *stamp* into the label, and every transfer checks for it. So
//! the kernel notices if the operator puts another file behind the disk, even another paging volume.

use crate::slots::Slot;
use core::cell::UnsafeCell;
use core::ptr::slice_from_raw_parts;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use ios::fba::{Built, Direction, Program, Stamp, Transfer};
use ios::{Attachment, PAGING_VOLUME};
use supervisor::clock;
use upper_logic::disk::{SECTOR, checksum};
use upper_logic::job::VOLUME_LABEL;
use zarch::dat::PAGE;

/// The most pages in one channel program.
pub const BATCH: usize = 32;

const SECTORS_PER_PAGE: u32 = (PAGE / SECTOR) as u32;
/// The label's place, counted as the slots are.
const LABEL: Slot = 0;
/// Where in the label the stamp is.
const STAMP_AT: usize = 16;
/// What every paging volume has, whatever its stamp: the "PAGE" of its label.
const ANY_PAGING_VOLUME: Stamp = Stamp { offset: 6, value: u32::from_be_bytes(*b"PAGE") };

/// One page to be read or written: its slot, and the real address that it goes to or comes from.
#[derive(Clone, Copy)]
pub struct PageTransfer {
    pub slot: Slot,
    pub address: usize,
}

impl PageTransfer {
    /// Fills the unused places of a list.
    pub const NONE: Self = Self { slot: 0, address: 0 };
}

/// The volume's I/O has failed, or the disk no longer has the right volume.
pub struct VolumeFailed;

struct SharedProgram(UnsafeCell<Program<BATCH>>);
// SAFETY: it must have one user at a time. Only `run` uses it, and that is for one task at a time.
unsafe impl Sync for SharedProgram {}

static PROGRAM: SharedProgram = SharedProgram(UnsafeCell::new(Program::EMPTY));
/// The attachment under which the label was read. Under any other, the disk may have another file.
static LABEL_READ_UNDER: AtomicU64 = AtomicU64::new(0);
/// The stamp that this IPL has written.
static STAMP: AtomicU32 = AtomicU32::new(0);

/// Reads or writes up to a batch of pages, and waits until that is done.
///
/// # Safety
/// Only one task at a time may use the volume. The storage that it reads into must be that
/// task's own, and static, since a read goes on even if the task is lost.
pub unsafe fn transfer(direction: Direction, pages: &[PageTransfer]) -> Result<(), VolumeFailed> {
    let stamp = Stamp { offset: STAMP_AT as u16, value: STAMP.load(Acquire) };
    // SAFETY: `run` has the same conditions, which our caller has promised.
    unsafe { run(Some(stamp), direction, pages) }
}

/// As [`transfer`], but on a volume that has `stamp`, or with no stamp on any volume.
///
/// # Safety
/// As for [`transfer`].
unsafe fn run(
    stamp: Option<Stamp>,
    direction: Direction,
    pages: &[PageTransfer],
) -> Result<(), VolumeFailed> {
    PAGING_VOLUME.settle().or(Err(VolumeFailed))?;
    let transfers = pages.iter().map(|page| Transfer {
        sector: page.slot * SECTORS_PER_PAGE,
        data: slice_from_raw_parts(page.address as *const u8, PAGE),
    });
    let attachment = Attachment(LABEL_READ_UNDER.load(Acquire));
    // SAFETY: nothing else may be using the program. Our caller is the volume's one task, and
    // `settle` has just seen the device's last program end.
    let program = unsafe { &mut *PROGRAM.0.get() };
    let Built { start, checking } = program.build(stamp, direction, transfers);
    // SAFETY: the program and its data must stay put. The one is static, and our caller has
    // vouched for the other.
    let outcome =
        unsafe { ios::execute_surely(&PAGING_VOLUME, start, checking, ios::token(), attachment) };
    outcome.or(Err(VolumeFailed))
}

/// Checks that the disk has a paging volume, stamps it, and returns how many slots it has.
/// Otherwise it gives the reason, for the operator. A disk without our label is never written to.
///
/// # Safety
/// As for [`transfer`]. It reads into `buffer`.
pub unsafe fn read_label(buffer: *mut [u8; PAGE]) -> Result<Slot, &'static str> {
    let _ = PAGING_VOLUME.settle(); // so that the attachment is up to date
    LABEL_READ_UNDER.store(PAGING_VOLUME.attachment().0, Release);
    let address = buffer.addr();
    // SAFETY: we must be the volume's one task, and the buffer ours and static, which our caller
    // has promised. The buffer is lent only once the read has ended.
    let read = |slot| unsafe {
        run(None, Direction::Read, &[PageTransfer { slot, address }]).ok()?;
        Some(&mut *buffer)
    };

    // The label is a name, a digit for the format's version, and the number of slots.
    let label = read(LABEL).ok_or("it cannot be read")?;
    let (name, version) = VOLUME_LABEL.split_at(VOLUME_LABEL.len() - 1);
    let rest = label.strip_prefix(name).ok_or("it is not a paging volume")?;
    let rest = rest.strip_prefix(version).ok_or("its format is not one that this kernel knows")?;
    let slots = u32::from_be_bytes([rest[0], rest[1], rest[2], rest[3]]);
    let slots = slots.min(u32::MAX / SECTORS_PER_PAGE - 1); // a sector's number has 32 bits
    read(slots).ok_or("it is shorter than its label says")?;

    // That has overwritten the buffer, so the label is read again to be stamped.
    let stamp = checksum(&clock::hardware().to_be_bytes());
    STAMP.store(stamp, Release);
    let label = read(LABEL).ok_or("it cannot be read")?;
    label[STAMP_AT..STAMP_AT + 4].copy_from_slice(&stamp.to_be_bytes());
    let write = PageTransfer { slot: LABEL, address };
    // SAFETY: we must be the volume's one task, which our caller has promised.
    let written = unsafe { run(Some(ANY_PAGING_VOLUME), Direction::Write, &[write]) };
    written.or(Err("it cannot be written"))?;
    Ok(slots)
}
