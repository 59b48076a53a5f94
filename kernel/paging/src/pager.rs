//! The pager: the one task that steals frames and moves pages to and from the volume.
//!
//! It chooses under the lock, does its I/O without it, and then acts only on
//! pages that are still as it left them. So it pins nothing, and can be
//! restarted anywhere.

use crate::frames::{Slot, Tenant};
use crate::resident::purge_translations;
use crate::space::ASM;
use crate::tables::{Need, Page, Tables, is_read_only};
use crate::volume::{self, BATCH};
use core::cell::UnsafeCell;
use ios::PAGING_VOLUME;
use ios::fba::Direction;
use logic::name::Name;
use supervisor::dispatch::{self, Ecb, Work};
use supervisor::wto;
use zarch::dat::PAGE;
use zarch::key::{self, Bits};

const PRIORITY: u8 = 13;
/// The most pages read at once. After the one that is wanted come its successors.
const READS: usize = 8;

struct Buffers(UnsafeCell<[[u8; PAGE]; READS]>);
// SAFETY: only the pager uses them, and before it the task that starts it.
unsafe impl Sync for Buffers {}

static BUFFERS: Buffers = Buffers(UnsafeCell::new([[0; _]; _]));
static CALLED: Ecb = Ecb::new();

fn buffer(n: usize) -> *mut [u8; PAGE] {
    BUFFERS.0.get().cast::<[u8; PAGE]>().wrapping_add(n % READS)
}

pub(crate) fn call() {
    dispatch::post(&CALLED, 0);
}

/// Starts paging, if there is a volume.
pub fn start_pager() {
    const NAME: Name = Name::new("PAGER");
    if !PAGING_VOLUME.is_present() {
        return wto!(Paging, "there is no paging volume at 0120, so jobs must fit in real storage");
    }
    if !dispatch::is_active(NAME) {
        // SAFETY: the pager does not yet exist.
        let slots = match unsafe { volume::read_label(buffer(0)) } {
            Ok(slots) => slots as usize,
            Err(why) => return wto!(PagingFailed, "the disk at 0120 is left alone: {why}"),
        };
        ASM.obtain().pool.set_slots(slots);
        Work::task(NAME)
            .job(NAME, PRIORITY)
            .restartable()
            .schedule(serve)
            .expect("IPL leaves room for the pager");
    }
    wto!(Paging, "the paging volume at 0120 has room for {} pages", crate::paging().slots);
}

fn serve() {
    loop {
        CALLED.clear();
        let wants = core::mem::take(&mut ASM.obtain().wants);
        if wants.iter().all(Option::is_none) {
            dispatch::wait_once(&CALLED, None);
            continue;
        }
        if !(steal() && read(wants.iter().flatten().map(|&(_, need)| need))) {
            let mut tables = ASM.obtain();
            tables.broken = true;
            tables.repair();
            drop(tables);
            wto!(PagingFailed, "the paging volume has failed; a job that needs it gets abend 028");
            dispatch::wake_everyone();
        }
        wants.into_iter().flatten().for_each(|(unit, _)| dispatch::wake_up(unit));
    }
}

/// Frees some frames if few are free. Returns false if the volume fails.
fn steal() -> bool {
    let (mut writes, mut tables) = ([(0, 0); BATCH], ASM.obtain());
    let count = tables.begin_stealing(&mut writes);
    drop(tables);
    // SAFETY: this is the pager, and the channel only fetches.
    if count > 0 && !unsafe { volume::transfer(Direction::Write, &writes[..count]) } {
        return false;
    }
    let mut tables = ASM.obtain();
    for &(slot, frame) in &writes[..count] {
        tables.pages_out += u64::from(tables.evict(frame, slot));
    }
    true
}

fn read(needs: impl Iterator<Item = Need> + Clone) -> bool {
    let tables = ASM.obtain();
    let wanted = needs.filter_map(|need| match need {
        Need::Page { space, address } => Some((space, address & !(PAGE - 1))),
        Need::Frame => None,
    });
    let ahead = (0..READS)
        .flat_map(|n| wanted.clone().map(move |(space, page)| (space, page + n * PAGE, n == 0)));
    let (mut pages, mut reads, mut count) = ([(0, 0, false); READS], [(0, 0); READS], 0);
    for page @ (space, address, _) in ahead {
        if count < READS
            && let Page::Out(slot) = tables.page(space, address)
        {
            (pages[count], reads[count]) = (page, (slot, buffer(count).addr()));
            count += 1;
        }
    }
    drop(tables);
    // SAFETY: this is the pager, and the buffers are its own.
    if count > 0 && !unsafe { volume::transfer(Direction::Read, &reads[..count]) } {
        return false;
    }
    let mut tables = ASM.obtain();
    for (n, ((space, address, is_wanted), (slot, _))) in
        pages.into_iter().zip(reads).take(count).enumerate()
    {
        if tables.page(space, address) == Page::Out(slot) {
            let bits = if is_wanted { Bits::REFERENCED } else { Bits::empty() };
            // SAFETY: the read has ended.
            let settled = tables.settle(space, address, slot, unsafe { &*buffer(n) }, bits);
            tables.pages_in += u64::from(settled.is_ok());
        }
    }
    true
}

impl Tables {
    /// Invalidates pages that have not been referenced since the clock hand last
    /// passed. Frees those that are unchanged, and lists the others for writing.
    fn begin_stealing(&mut self, writes: &mut [(Slot, usize); BATCH]) -> usize {
        let wanted = BATCH.min(self.pool.size / 8).max(1);
        if self.pool.free >= wanted {
            return 0;
        }
        let (mut chosen, mut count) = ([0; BATCH], 0);
        // In the second round any page will do, in case all are in constant use.
        let round = self.pool.steps_in_a_round();
        for step in 0..2 * round {
            let frame = self.pool.advance_hand();
            if let Some(&mut tenant) = self.pool.tenant(frame)
                && (!key::reset_reference(frame) || step >= round)
                && !chosen[..count].contains(&frame)
                && let Some(entry) = self.entry(tenant.space.into(), tenant.address as usize)
            {
                Page::Leaving(frame).store(entry);
                (chosen[count], count) = (frame, count + 1);
                if count == wanted {
                    break;
                }
            }
        }
        // Until this ends, another CPU in the same space may still change the pages.
        purge_translations();
        let mut changed = 0;
        for &frame in &chosen[..count] {
            let Some(&mut tenant) = self.pool.tenant(frame) else { continue };
            if self.is_surely_saved(frame, tenant) {
                self.evict(frame, tenant.slot);
            } else if let Some(slot) =
                Some(tenant.slot).filter(|&slot| slot != 0).or_else(|| self.pool.take_slot())
            {
                self.pool
                    .tenant(frame)
                    .into_iter()
                    .for_each(|tenant| (tenant.slot, tenant.saved) = (slot, false));
                (writes[changed], changed) = ((slot, frame), changed + 1);
            }
        }
        changed
    }

    /// Whether a page that is leaving can be dropped without being written.
    ///
    /// A change bit that is on settles it. One that is off may have been lost, because Hercules
    /// updates a key without an interlock. So that is believed only where it can be proved.
    fn is_surely_saved(&self, frame: usize, tenant: Tenant) -> bool {
        if !tenant.saved || key::get(frame).1.contains(Bits::CHANGED) {
            return false;
        }
        let entry = self.entry(tenant.space.into(), tenant.address as usize);
        // SAFETY: the frame is in the pool, and no CPU can store into it now.
        let is_all_zeros =
            || unsafe { &*(frame as *const [u64; PAGE / 8]) }.iter().all(|&word| word == 0);
        entry.is_some_and(is_read_only) || tenant.slot == 0 && is_all_zeros()
    }

    /// Frees `frame`, if its page is still leaving for `slot`.
    fn evict(&mut self, frame: usize, slot: Slot) -> bool {
        let Some(&mut tenant) = self.pool.tenant(frame).filter(|tenant| tenant.slot == slot) else {
            return false;
        };
        let entry = self.entry(tenant.space.into(), tenant.address as usize);
        let Some(entry) = entry.filter(|entry| Page::of(entry) == Page::Leaving(frame)) else {
            return false;
        };
        if slot == 0 { Page::Zero } else { Page::Out(slot) }.store(entry);
        self.pool.tenant(frame).into_iter().for_each(|tenant| tenant.slot = 0);
        self.pool.give(frame);
        true
    }
}
