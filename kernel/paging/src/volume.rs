//! The paging volume: a fixed-block (FBA) disk at device number 0120.

use crate::frames::Slot;
use core::cell::UnsafeCell;
use core::ptr::slice_from_raw_parts;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use ios::fba::{CHECKING_CCWS, Direction, Program, Stamp};
use ios::{Attachment, PAGING_VOLUME};
use logic::disk::checksum;
use logic::job::VOLUME_LABEL;
use supervisor::clock;
use zarch::dat::PAGE;

/// The most pages in one channel program.
pub const BATCH: usize = 32;

const BLOCKS_PER_PAGE: u32 = 8;
/// Where the label has a word that each IPL writes, to know this volume from other paging volumes.
const STAMP_AT: usize = 16;
/// What any paging volume has, and nothing else: the "PAGE" of its label.
const ANY_PAGING_VOLUME: Stamp = Stamp { offset: 6, value: u32::from_be_bytes(*b"PAGE") };

struct Static(UnsafeCell<Program<BATCH>>);
// SAFETY: only `transfer` uses it, which is for one task.
unsafe impl Sync for Static {}

static PROGRAM: Static = Static(UnsafeCell::new(Program::EMPTY));
/// The attachment whose label was read. Any other may be some other file.
static LABELLED: AtomicU64 = AtomicU64::new(0);
static STAMP: AtomicU32 = AtomicU32::new(0);

/// Moves pages between slots and real addresses, and tells whether all went well.
///
/// # Safety
/// For one task at a time. What it reads into must be static and the caller's.
pub unsafe fn transfer(direction: Direction, pages: &[(Slot, usize)]) -> bool {
    let stamp = Stamp { offset: STAMP_AT as u16, value: STAMP.load(Acquire) };
    // SAFETY: the caller's promise.
    unsafe { transfer_if(Some(stamp), direction, pages) }
}

/// As [`transfer`], on the volume with that `stamp`, or else on any.
unsafe fn transfer_if(stamp: Option<Stamp>, direction: Direction, pages: &[(Slot, usize)]) -> bool {
    if PAGING_VOLUME.settle().is_err() {
        return false;
    }
    let transfers = pages.iter().map(|&(slot, address)| {
        (slot * BLOCKS_PER_PAGE, slice_from_raw_parts(address as *const u8, PAGE))
    });
    let checking = if stamp.is_some() { CHECKING_CCWS } else { 0 };
    let labelled = Attachment(LABELLED.load(Acquire));
    // SAFETY: the caller is the one task, and vouches for the data; the channel is idle.
    unsafe {
        let program = (*PROGRAM.0.get()).build(stamp, direction, transfers);
        ios::execute_surely(&PAGING_VOLUME, program, checking, ios::token(), labelled).is_ok()
    }
}

/// Stamps the volume, and tells how many slots it has. Nothing is ever written to one without our label.
///
/// # Safety
/// As for [`transfer`].
pub unsafe fn read_label(buffer: *mut [u8; PAGE]) -> Result<Slot, &'static str> {
    let _ = PAGING_VOLUME.settle();
    LABELLED.store(PAGING_VOLUME.attachment().0, Release);
    // SAFETY: the caller's promise.
    let read = |slot| unsafe {
        transfer_if(None, Direction::Read, &[(slot, buffer.addr())]).then(|| &mut *buffer)
    };
    let page = read(0).ok_or("it cannot be read")?;
    let (name, version) = VOLUME_LABEL.split_at(VOLUME_LABEL.len() - 1);
    let rest = page.strip_prefix(name).ok_or("it is not a paging volume")?;
    let rest = rest.strip_prefix(version).ok_or("its format is not one that this kernel knows")?;
    let slots = u32::from_be_bytes([rest[0], rest[1], rest[2], rest[3]])
        .min(u32::MAX / BLOCKS_PER_PAGE - 1);
    read(slots).ok_or("it is shorter than its label says")?;

    let stamp = checksum(&clock::hardware().to_be_bytes());
    STAMP.store(stamp, Release);
    let page = read(0).ok_or("it cannot be read")?;
    page[STAMP_AT..STAMP_AT + 4].copy_from_slice(&stamp.to_be_bytes());
    // SAFETY: the caller's promise.
    let is_written =
        unsafe { transfer_if(Some(ANY_PAGING_VOLUME), Direction::Write, &[(0, buffer.addr())]) };
    is_written.then_some(slots).ok_or("it cannot be written")
}
