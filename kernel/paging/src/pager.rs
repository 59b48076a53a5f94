//! The pager, which is the one task that moves pages to and from the volume, and how other tasks
//! wait for it.
//!
//! The pager chooses pages under the lock, and does its I/O without it. Then it takes the lock
//! again, and acts only on the pages that are still as it left them. So no page has to be held
//! still for it, and it can be restarted anywhere.

use crate::page::{Page, page_start};
use crate::space::Unfit;
use crate::stealing;
use crate::tables::{ASM, Tables};
use crate::volume::{self, BATCH, PageTransfer, VolumeFailed};
use core::cell::UnsafeCell;
use ios::PAGING_VOLUME;
use ios::fba::Direction;
use logic::dispatch::UnitId;
use logic::name::Name;
use logic::tod;
use supervisor::dispatch::{self, Ecb, Work};
use supervisor::lock::SpinGuard;
use supervisor::{clock, wto};
use zarch::dat::PAGE;
use zarch::key::Bits;

const NAME: Name = Name::new("PAGER");
const PRIORITY: u8 = 13;
/// The most pages that are read at once.
const READS: usize = 8;
/// How soon a task tries again if the list of waiters had no room for it.
const RETRY_TIME: u64 = 2000 * tod::MICROSECOND;

/// What an operation must wait for the pager to provide.
#[derive(Clone, Copy)]
pub enum Need {
    /// Any free frame.
    Frame,
    /// The page that holds this address, which is on the volume.
    Page { space: usize, address: usize },
}

/// Why an attempt at an operation has not succeeded.
pub enum Setback {
    /// It may succeed once the pager has provided this.
    Wait(Need),
    /// It has failed, and the pager cannot help.
    Fail(Unfit),
}

impl From<Need> for Setback {
    fn from(need: Need) -> Self {
        Self::Wait(need)
    }
}

impl From<Unfit> for Setback {
    fn from(why: Unfit) -> Self {
        Self::Fail(why)
    }
}

/// A task that waits for the pager.
#[derive(Clone, Copy)]
pub struct Waiter {
    task: UnitId,
    need: Need,
}

/// The list of waiters. A repair may just empty it, as every task is then woken and asks again.
pub type Waiters = [Option<Waiter>; 32];

/// A page that is being read in.
#[derive(Clone, Copy)]
struct Incoming {
    space: usize,
    address: usize,
    /// A task waits for this very page. Otherwise it is only being read ahead.
    is_awaited: bool,
}

/// Pages are read into these, and are given frames only if they are still wanted afterwards.
struct Buffers(UnsafeCell<[[u8; PAGE]; READS]>);
// SAFETY: they must have one user at a time. That is the pager, and `start_pager` before it exists.
unsafe impl Sync for Buffers {}

static BUFFERS: Buffers = Buffers(UnsafeCell::new([[0; _]; _]));
/// Posted when a task has begun to wait for the pager.
static CALLED: Ecb = Ecb::new();

fn buffer(n: usize) -> *mut [u8; PAGE] {
    BUFFERS.0.get().cast::<[u8; PAGE]>().wrapping_add(n % READS)
}

/// Runs `attempt` under the ASM lock. Each time that it needs something from the pager, this
/// releases the lock, waits, and runs it again from the start.
pub fn retry_with_pager<T>(
    mut attempt: impl FnMut(&mut Tables) -> Result<T, Setback>,
) -> Result<T, Unfit> {
    loop {
        let mut tables = ASM.obtain();
        match attempt(&mut tables) {
            Ok(result) => return Ok(result),
            Err(setback) => overcome(setback, tables)?,
        }
    }
}

/// Releases the ASM lock, and returns when another attempt may succeed. It fails if none could.
#[inline(never)]
fn overcome(setback: Setback, mut tables: SpinGuard<Tables>) -> Result<(), Unfit> {
    let need = match setback {
        // The stacks of tasks that have ended may be enough.
        Setback::Fail(Unfit::Full) | Setback::Wait(Need::Frame)
            if dispatch::lend_spare_stack(&mut *tables) =>
        {
            return Ok(());
        }
        Setback::Fail(why) => return Err(why),
        Setback::Wait(need) => need,
    };
    if tables.volume_has_failed {
        return Err(Unfit::VolumeFailed);
    }
    if tables.pool.slots.count == 0 {
        return Err(Unfit::Full); // With no paging volume, there is no pager.
    }
    let is_listed = add_waiter(&mut tables.waiters, need);
    drop(tables);

    dispatch::post(&CALLED, 0);
    // The pager wakes only the tasks on its list, so any other needs a time limit.
    let until = if is_listed { None } else { Some(clock::steady() + RETRY_TIME) };
    dispatch::await_notification(until);
    Ok(())
}

/// Puts the calling task on the list of waiters. Returns false if that is full.
fn add_waiter(waiters: &mut Waiters, need: Need) -> bool {
    let task = dispatch::current_unit();
    for place in waiters {
        if place.is_none_or(|waiter| waiter.task == task) {
            *place = Some(Waiter { task, need });
            return true;
        }
    }
    false
}

/// Starts the pager, if there is a paging volume, and tells the operator how things stand.
/// A caller that has been restarted may call it again.
pub fn start_pager() {
    if !PAGING_VOLUME.is_present() {
        wto!(Paging, "there is no paging volume at 0120, so jobs must fit in real storage");
        return;
    }
    if !dispatch::is_active(NAME) {
        // SAFETY: no other task may use the volume or the buffer. Only the pager would, and we
        // have just seen that it does not exist. The buffer is static.
        let slots = match unsafe { volume::read_label(buffer(0)) } {
            Ok(slots) => slots as usize,
            Err(why) => {
                wto!(PagingFailed, "the disk at 0120 is left alone: {why}");
                return;
            }
        };
        ASM.obtain().pool.slots.set_count(slots);
        let task = Work::task(NAME).job(NAME, PRIORITY).restartable();
        task.schedule(serve).expect("IPL leaves room for the pager");
    }
    wto!(Paging, "the paging volume at 0120 has room for {} pages", crate::paging().slots);
}

/// The pager's body. Each time round, it takes the whole list of waiters, does what it can for
/// them, and wakes them all. Any that still lacks something asks again.
fn serve() {
    loop {
        CALLED.clear();
        let waiters = core::mem::take(&mut ASM.obtain().waiters);
        if waiters.iter().all(Option::is_none) {
            dispatch::wait_once(&CALLED, None);
            continue;
        }
        let outcome = page_out(&waiters).and_then(|()| page_in(&waiters));
        if outcome.is_err() {
            give_up_volume();
        }
        for waiter in waiters.iter().flatten() {
            dispatch::notify(waiter.task);
        }
    }
}

/// Frees some frames, unless there is one for each waiter. Changed pages are written out first.
fn page_out(waiters: &Waiters) -> Result<(), VolumeFailed> {
    let mut writes = [PageTransfer::NONE; BATCH];
    while dispatch::lend_spare_stack(&mut *ASM.obtain()) {}
    let count = stealing::begin(waiters.iter().flatten().count(), &mut writes);
    let writes = &writes[..count];
    if !writes.is_empty() {
        // SAFETY: only one task may use the volume, and this is the pager. A write changes no storage.
        unsafe { volume::transfer(Direction::Write, writes)? };
    }

    for write in writes {
        let mut tables = ASM.obtain();
        let is_evicted = tables.evict(write.address, write.slot);
        tables.pages_out += u64::from(is_evicted);
    }
    Ok(())
}

/// Reads in the pages that tasks wait for and, as far as there are buffers left, those after them.
fn page_in(waiters: &Waiters) -> Result<(), VolumeFailed> {
    let mut pages = [Incoming { space: 0, address: 0, is_awaited: false }; READS];
    let mut reads = [PageTransfer::NONE; READS];
    let mut count = 0;

    // Choose the page of each waiter, then the page after each of those, and so on.
    let tables = ASM.obtain();
    for ahead in 0..READS {
        for waiter in waiters.iter().flatten() {
            let Need::Page { space, address } = waiter.need else { continue };
            let address = page_start(address) + ahead * PAGE;
            if count < READS
                && let Page::Out(slot) = tables.page(space, address)
            {
                pages[count] = Incoming { space, address, is_awaited: ahead == 0 };
                reads[count] = PageTransfer { slot, address: buffer(count).addr() };
                count += 1;
            }
        }
    }
    drop(tables);

    if count > 0 {
        // SAFETY: only one task may use the volume, and it must read into static storage of its
        // own. This is the pager, and those are its buffers.
        unsafe { volume::transfer(Direction::Read, &reads[..count])? };
    }

    // Give a frame to each page that is still in the slot that was read.
    for n in 0..count {
        let mut tables = ASM.obtain();
        let Incoming { space, address, is_awaited } = pages[n];
        let slot = reads[n].slot;
        if tables.page(space, address) != Page::Out(slot) {
            continue;
        }
        // One that was only read ahead is not marked as referenced, so it is the first to go again.
        let bits = if is_awaited { Bits::REFERENCED } else { Bits::empty() };
        // SAFETY: nothing may be storing into the buffer, and the read has ended.
        let contents = unsafe { &*buffer(n) };
        let has_frame = tables.make_resident(space, address, slot, contents, bits).is_ok();
        tables.pages_in += u64::from(has_frame);
    }
    Ok(())
}

/// Stops paging for good. The jobs go on, and one ends only if it needs the pager.
fn give_up_volume() {
    let mut tables = ASM.obtain();
    tables.volume_has_failed = true;
    tables.repair(); // the pages that were leaving keep their frames
    drop(tables);
    wto!(PagingFailed, "the paging volume has failed; a job that needs it gets abend 028");
    dispatch::repair_queues(); // the repair has emptied the list of waiters
}
