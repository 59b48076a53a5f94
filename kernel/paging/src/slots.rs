//! Which slots of the paging volume are in use. A repair rebuilds this from the page tables.

/// The number of a place for a page on the volume. The first is 1, as the label comes before it.
pub type Slot = u32;

/// Stands for no slot at all.
pub const NO_SLOT: Slot = 0;

/// How many slots one word of the map has bits for.
pub const SLOTS_PER_WORD: usize = u64::BITS as usize;

/// A map of the slots, with a bit for each that is on while it is in use.
pub struct Slots {
    bits: &'static mut [u64],
    /// How many there are. It is zero if there is no paging volume.
    pub count: usize,
    pub used: usize,
    /// The search for a free one starts after this.
    last_taken: usize,
}

impl Slots {
    pub const fn new(bits: &'static mut [u64]) -> Self {
        Self { bits, count: 0, used: 0, last_taken: 0 }
    }

    /// Records how many slots the volume has. Any for which the map has no room are never used.
    pub fn set_count(&mut self, count: usize) {
        self.count = count.min(self.bits.len() * SLOTS_PER_WORD - 1);
    }

    /// Takes the next free slot, going round to the first after the last.
    pub fn take(&mut self) -> Option<Slot> {
        if self.used == self.count {
            return None;
        }
        let slot = self.first_free_from(self.last_taken + 1).or_else(|| self.first_free_from(1))?;
        self.last_taken = slot;
        self.mark_used(slot as Slot);
        Some(slot as Slot)
    }

    /// The lowest free slot that is `first` or higher. It looks at a word of the map at a time.
    fn first_free_from(&self, first: usize) -> Option<usize> {
        let mut slot = first;
        while slot <= self.count {
            let free_from_here = !self.bits[word_of(slot as Slot)] >> (slot % SLOTS_PER_WORD);
            if free_from_here != 0 {
                let free = slot + free_from_here.trailing_zeros() as usize;
                return (free <= self.count).then_some(free);
            }
            slot = (slot + 1).next_multiple_of(SLOTS_PER_WORD);
        }
        None
    }

    /// Records that a free slot is now in use.
    pub fn mark_used(&mut self, slot: Slot) {
        self.bits[word_of(slot)] |= bit_of(slot);
        self.used += 1;
    }

    /// Gives back a slot that was in use.
    pub fn give(&mut self, slot: Slot) {
        self.bits[word_of(slot)] &= !bit_of(slot);
        self.used -= 1;
    }

    /// Marks every slot free.
    pub fn clear(&mut self) {
        self.bits.fill(0);
        self.used = 0;
    }
}

fn word_of(slot: Slot) -> usize {
    slot as usize / SLOTS_PER_WORD
}

fn bit_of(slot: Slot) -> u64 {
    1 << (slot as usize % SLOTS_PER_WORD)
}
