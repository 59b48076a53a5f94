//! Page stealing: choosing which pages lose their frames, and taking the frames from them.
//!
//! The hardware keeps two bits for each frame. It turns on the *reference bit* when the frame is
//! used, and the *change bit* when it is stored into. The choice is by the clock algorithm: a hand
//! goes round the frames, turning reference bits off, and takes a page whose bit was off already.

use crate::frames::Occupant;
use crate::page::{Page, Permission};
use crate::resident::purge_translations;
use crate::slots::{NO_SLOT, Slot};
use crate::tables::Tables;
use crate::volume::{BATCH, PageTransfer};
use zarch::dat::PAGE;
use zarch::key::{self, Bits};

impl Tables {
    /// Steals a batch of pages, if fewer frames are free than are `needed`. Those that need no
    /// writing lose their frames at once. It lists the others in `writes`, and returns how many they
    /// are. The caller writes them out, and then calls [`Tables::evict`] for each.
    pub fn begin_stealing(&mut self, needed: usize, writes: &mut [PageTransfer; BATCH]) -> usize {
        if self.pool.free >= needed {
            return 0;
        }
        let wanted = BATCH.min(self.pool.size / 8).max(1);
        let mut victims = [0; BATCH];
        let chosen = self.choose_victims(&mut victims[..wanted]);
        // Until this ends, a job on another CPU may still change those pages. So only then do
        // the change bits mean anything.
        purge_translations();

        let mut count = 0;
        for &frame in &victims[..chosen] {
            let Some(occupant) = self.pool.occupant(frame) else { continue };
            if self.is_surely_saved(frame, occupant) {
                self.evict(frame, occupant.slot);
                continue;
            }
            let slot = match occupant.slot {
                NO_SLOT => self.pool.slots.take(),
                own => Some(own),
            };
            // With no slot to go to, the page stays in its frame.
            let Some(slot) = slot else { continue };
            if let Some(occupant) = self.pool.occupant_mut(frame) {
                occupant.slot = slot;
                occupant.saved = false;
            }
            writes[count] = PageTransfer { slot, address: frame };
            count += 1;
        }
        count
    }

    /// Turns the clock's hand until it has filled `victims` with frames, or has gone round twice.
    /// Marks the page in each as leaving, and returns how many it has found.
    fn choose_victims(&mut self, victims: &mut [usize]) -> usize {
        let round = self.pool.steps_in_a_round();
        let mut count = 0;
        for step in 0..2 * round {
            if step == round && count > 0 {
                break; // a short batch is better than to take pages that are in use
            }
            let frame = self.pool.advance_hand();
            let Some(occupant) = self.pool.occupant(frame) else { continue };
            let was_referenced = key::reset_reference(frame);
            // In the second round any page will do, in case all are in constant use.
            let is_spared = was_referenced && step < round;
            if is_spared || victims[..count].contains(&frame) {
                continue;
            }
            let Some(entry) = self.entry_of(occupant) else { continue };
            Page::Leaving(frame).store(entry);
            victims[count] = frame;
            count += 1;
            if count == victims.len() {
                break;
            }
        }
        count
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
        // SAFETY: nothing may store into the frame. Its page is leaving, `begin_stealing` has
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
