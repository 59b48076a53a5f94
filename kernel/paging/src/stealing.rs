//! Page stealing: choosing which pages lose their frames, and taking the frames from them.
//!
//! The hardware keeps two bits for each frame. It turns on the *reference bit* when the frame is
//! used, and the *change bit* when it is stored into. The choice is by the clock algorithm: a hand
//! goes round the frames, turning reference bits off, and takes a page whose bit was off already.

use crate::frames::Occupant;
use crate::page::{Page, Permission};
use crate::resident::purge_translations;
use crate::slots::{NO_SLOT, Slot};
use crate::tables::{ASM, Tables};
use crate::volume::{BATCH, PageTransfer};
use zarch::dat::PAGE;
use zarch::key::{self, Bits};

/// The hand takes at most so many steps before the ASM lock is released.
const STEPS_AT_A_TIME: usize = 32;

/// Steals a batch of pages, if fewer frames are free than are `needed`. Those that need no
/// writing lose their frames at once. It lists the others in `writes`, and returns how many they
/// are. The caller writes them out, and then calls [`Tables::evict`] for each.
pub fn begin(needed: usize, writes: &mut [PageTransfer; BATCH]) -> usize {
    let tables = ASM.obtain();
    if tables.pool.free >= needed {
        return 0;
    }
    let wanted = BATCH.min(tables.pool.size / 8).max(1);
    let round = tables.pool.steps_in_a_round();
    drop(tables);

    let mut victims = [0; BATCH];
    let victims = &mut victims[..wanted];
    let mut chosen = choose_victims(victims, round, Spare::Referenced);
    // A short batch is better than to take pages that are in use. But all may be in constant use.
    if chosen == 0 {
        chosen = choose_victims(victims, round, Spare::None);
    }
    // Until this ends, a job on another CPU may still change those pages. So only then do
    // the change bits mean anything.
    let tables = ASM.obtain();
    purge_translations();
    drop(tables);

    let mut count = 0;
    for &frame in &victims[..chosen] {
        if let Some(slot) = ASM.obtain().steal(frame) {
            writes[count] = PageTransfer { slot, address: frame };
            count += 1;
        }
    }
    count
}

/// Which pages the hand passes over.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Spare {
    Referenced,
    None,
}

/// Turns the clock's hand until it has filled `victims` with frames, or has taken so many `steps`.
/// Marks the page in each as leaving, and returns how many it has found.
fn choose_victims(victims: &mut [usize], steps: usize, spare: Spare) -> usize {
    let mut count = 0;
    for first in (0..steps).step_by(STEPS_AT_A_TIME) {
        ASM.give_way();
        let mut tables = ASM.obtain();
        for _ in first..steps.min(first + STEPS_AT_A_TIME) {
            let frame = tables.pool.advance_hand();
            let Some(occupant) = tables.pool.occupant(frame) else { continue };
            let was_referenced = key::reset_reference(frame);
            if was_referenced && spare == Spare::Referenced || victims[..count].contains(&frame) {
                continue;
            }
            let Some(entry) = tables.entry_of(occupant) else { continue };
            Page::Leaving(frame).store(entry);
            victims[count] = frame;
            count += 1;
            if count == victims.len() {
                return count;
            }
        }
    }
    count
}

impl Tables {
    /// Takes `frame` from a page that was chosen, if that needs no writing. Otherwise it gives the
    /// slot to write the page to.
    fn steal(&mut self, frame: usize) -> Option<Slot> {
        let occupant = self.pool.occupant(frame)?;
        // The job may have taken the page back, or freed it, since it was chosen.
        if Page::of(self.entry_of(occupant)?) != Page::Leaving(frame) {
            return None;
        }
        if self.is_surely_saved(frame, occupant) {
            self.evict(frame, occupant.slot);
            return None;
        }
        // With no slot to go to, the page stays in its frame.
        let slot = if occupant.slot == NO_SLOT { self.pool.slots.take()? } else { occupant.slot };
        let occupant = self.pool.occupant_mut(frame)?;
        occupant.slot = slot;
        occupant.saved = false;
        Some(slot)
    }

    /// Whether a page that is leaving can lose its frame without being written.
    ///
    /// If the change bit is on, it cannot. But a bit that is off may have been lost, because
    /// Hercules updates a key without an interlock. So that is believed only where it can be
    /// proved: the page is read-only, or it began as zeros and is still all zeros.
    fn is_surely_saved(&self, frame: usize, occupant: Occupant) -> bool {
        if !occupant.saved {
            return false;
        }
        let (_, bits) = key::get(frame);
        if bits.contains(Bits::CHANGED) {
            return false;
        }
        if self.entry_of(occupant).map(Permission::of) == Some(Permission::Read) {
            return true;
        }
        // SAFETY: nothing may store into the frame. Its page is leaving, `begin` has
        // purged the TLBs, and the page can come back only under the lock, which we hold.
        let words = unsafe { &*(frame as *const [u64; PAGE / 8]) };
        occupant.slot == NO_SLOT && words.iter().all(|&word| word == 0)
    }

    /// Frees `frame`, whose page is now in `slot`, or with no slot is all zeros. Returns false,
    /// and does nothing, if the job has meanwhile taken the page back or freed it.
    pub fn evict(&mut self, frame: usize, slot: Slot) -> bool {
        let Some(occupant) = self.pool.occupant(frame) else { return false };
        if occupant.slot != slot {
            return false;
        }
        let Some(entry) = self.entry_of(occupant) else { return false };
        if Page::of(entry) != Page::Leaving(frame) {
            return false;
        }

        let page = if slot == NO_SLOT { Page::Zero } else { Page::Out(slot) };
        page.store(entry);
        // The entry has the slot now, so that must not be freed with the frame.
        if let Some(occupant) = self.pool.occupant_mut(frame) {
            occupant.slot = NO_SLOT;
        }
        self.pool.give(frame);
        true
    }
}
